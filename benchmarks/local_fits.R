# Fits lme4 to each bin's totals in a CSV file, and prints the mean seconds a bin.
suppressMessages(library(lme4))
totals <- read.csv(commandArgs(TRUE)[1])
seconds <- sapply(split(totals, totals$centre), function(bin) {
  system.time(suppressWarnings(suppressMessages(
    glmer(cbind(active, 31 - active) ~ (1 | subject) + (1 | curve), bin, binomial)
  )))[["elapsed"]]
})
cat(mean(seconds))
