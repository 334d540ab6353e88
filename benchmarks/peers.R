# Fit curves with one of R's packages, for peers.py; write its cost and every cell's mean.
# Usage: Rscript peers.R PEER DESIGN FAMILY FOLDER
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
design <- arguments[2]
family <- arguments[3]
cells <- read.csv(file.path(arguments[4], "cells.csv"))
if (design == "nested") cells$group <- paste(cells$subject, cells$group)
groupings <- c("subject", if (design != "two") "group", "curve")
cells[groupings] <- lapply(cells[groupings], factor)
suppressMessages(library(if (peer == "bam") "mgcv" else peer, character.only = TRUE))

with_bam <- function() {
  sizes <- ifelse(groupings == "curve", 5, 8)
  smooths <- sprintf('s(t, %s, bs = "fs", k = %d)', groupings, sizes)
  formula <- reformulate(c("s(t, k = 15)", smooths), "y")
  model <- suppressWarnings(bam(formula, family, cells, discrete = TRUE)) # the BLAS has the threads
  predict(model, cells, type = "response")
}

with_glmmTMB <- function() {
  cells$wide <- splines::bs(cells$t, df = 14)
  cells$narrow <- splines::bs(cells$t, df = 8, intercept = TRUE)
  formula <- reformulate(c("wide", sprintf("rr(0 + narrow | %s, d = 2)", groupings)), "y")
  # A hidden cell stays in the table with no weight, so that the fit holds its prediction.
  cells$weight <- as.numeric(!is.na(cells$y))
  cells$y[is.na(cells$y)] <- 0
  control <- glmmTMBControl(optCtrl = list(iter.max = 1000, eval.max = 1000))
  fitted(glmmTMB(formula, cells, family, weights = weight, control = control, se = FALSE))
}

with_refund <- function() {
  first <- !duplicated(cells$curve)
  values <- matrix(cells$y, sum(first), byrow = TRUE)
  model <- mfpca.face(values, cells$subject[first], twoway = FALSE, knots = 15)
  pmin(pmax(as.vector(t(model$Yhat)), 0.01), 0.99) # it takes 0 and 1 for Gaussian
}

seconds <- system.time(means <- get(paste0("with_", peer))())[["elapsed"]]
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
gigabytes <- as.numeric(gsub("\\D", "", peak)) * 1024 / 1e9
write(c(seconds, gigabytes, means), file.path(arguments[4], "result.txt"), ncolumns = 1)
