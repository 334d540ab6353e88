# Simulates curves.csv and fits lme4 at each point, for tests/test_fui_lme4.py.
# Run `Rscript lme4.R` in this folder. The committed results are from lme4 1.1.31.
library(lme4)
set.seed(1)

d <- expand.grid(trial = 1:5, session = 1:3, id = 1:24)
d <- d[sample(nrow(d), 290), ]  # unbalanced, and in no order
n <- nrow(d)
cell <- (d$id - 1) * 3 + d$session
d$x <- round(rnorm(n, 2), 2)
d$arm <- c("a", "b", "c")[d$id %% 3 + 1]
d$size <- sample(1:8, n, replace = TRUE)
families <- c("gaussian", "binary", "binomial", "poisson")
for (point in 1:4) {
  level <- rnorm(24)
  slope <- 0.3 * level + 0.4 * rnorm(24)
  eta <- -0.5 + 0.3 * d$x + 0.4 * (d$arm == "b") +
    (point != 4) * (0.8 * level[d$id] + slope[d$id] * (d$x - 2) + rnorm(72, sd = 0.6)[cell])
  values <- list(round(rnorm(n, eta), 3), rbinom(n, 1, plogis(eta)),
                 rbinom(n, d$size, plogis(eta)), rpois(n, d$size * exp(eta) / 4))
  missing <- runif(n) < c(0, 0.1, 0.3, 0)[point] | (point == 3 & d$id == 5)
  for (k in 1:4) d[[paste0(families[k], point)]] <- replace(values[[k]], missing, NA)
}
write.csv(d, "curves.csv", row.names = FALSE, quote = FALSE, na = "")

fit_from <- function(formula, family, start) suppressMessages({
  tight <- list(rhoend = 1e-9)
  if (family == "gaussian") {
    lmer(formula, d, start = start, control = lmerControl("bobyqa", optCtrl = tight))
  } else {
    glmer(formula, d, if (family == "poisson") poisson else binomial, start = start,
          control = glmerControl("bobyqa", optCtrl = tight, tolPwrss = 1e-12))
  }
})

# lme4 can stop on a boundary that is not the maximum, so singular fits get two more starts.
best_fit <- function(formula, family) {
  fits <- list(fit_from(formula, family, NULL))
  if (isSingular(fits[[1]])) for (sign in c(-1, 1)) {
    theta <- ifelse(getME(fits[[1]], "lower") == 0, 0.5, 0.3 * sign)
    fits <- c(fits, fit_from(formula, family, list(theta = theta)))
  }
  fits[[which.max(sapply(fits, logLik))]]
}

results <- NULL
for (random in c("(1 + x | id)", "(1 | id/session)", "(1 + x || id)",
                 "(1 + x | id) + (1 | id:session)")) {
  for (family in families) for (point in 1:4) {
    d$y <- d[[paste0(family, point)]]
    left <- switch(family, binomial = "cbind(y, size - y) ~", poisson = "y ~ offset(log(size)) +", "y ~")
    formula <- as.formula(paste(left, "x + arm +", random))
    fit <- best_fit(formula, family)
    parts <- as.data.frame(VarCorr(fit))
    group <- ifelse(grepl("session", parts$grp), "id:session", "id")
    effects <- ifelse(is.na(parts$var2), parts$var1, paste0(parts$var1, ", ", parts$var2))
    labels <- ifelse(parts$grp == "Residual", "noise", paste(gsub("[()]", "", effects), "|", group))
    rows <- which(!is.na(d$y))[1:3]
    values <- c(setNames(fixef(fit), paste("beta", 0:3)), setNames(parts$vcov, labels),
                setNames(fitted(fit)[1:3], paste("fitted", rows - 1)))
    if (family == "gaussian") values <- c(values, setNames(sqrt(diag(vcov(fit))), paste("se", 0:3)))
    results <- rbind(results, data.frame(random, family, point, name = names(values),
                                         value = round(unname(values), 6)))
  }
}
write.csv(results, "lme4.csv", row.names = FALSE)
