# Fit one functional Cox model with mgcv, for cox_mgcv.py.
# Usage: Rscript cox_mgcv.R FOLDER MODEL REPEATS
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
data <- read.csv(file.path(folder, "subjects.csv"))
curves <- as.matrix(read.csv(file.path(folder, "curves.csv"), header = FALSE))
n_points <- ncol(curves)
data$s <- matrix((seq_len(n_points) - 1) / n_points, nrow(curves), n_points, byrow = TRUE)
data$width <- matrix(1 / n_points, nrow(curves), n_points)

if (arguments[2] == "additive") {
  data$x <- apply(curves, 2, function(column) ecdf(column)(column))
  formula <- permth_exm ~ age + gender +
    ti(x, s, by = width, bs = c("cr", "cc"), k = c(10, 10), mc = c(TRUE, FALSE))
} else {
  data$weighted <- curves * data$width
  formula <- permth_exm ~ age + gender + s(s, by = weighted, bs = "cc", k = 10)
}

seconds <- Inf
for (repeat_number in seq_len(as.integer(arguments[3]))) {
  timing <- system.time(
    fit <- gam(formula, cox.ph(), data, weights = mortstat, knots = list(s = c(0, 1)))
  )
  seconds <- min(seconds, timing[["elapsed"]])
}
predicted <- predict(fit, type = "terms")
agreement <- survival::concordance(
  survival::Surv(data$permth_exm, data$mortstat) ~ rowSums(predicted), reverse = TRUE
)
result <- data.frame(term = predicted[, 3], concordance = agreement$concordance, seconds = seconds)
write.csv(result, file.path(folder, "mgcv.csv"), row.names = FALSE)
