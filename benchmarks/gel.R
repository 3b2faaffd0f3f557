# Time R's gmm::gel on a CSV file. Prints the best time in seconds, then the estimates.
# Usage: Rscript gel.R FILE TYPE DESIGN REPEATS
suppressMessages(library(gmm))
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[1])
type <- args[2]

if (args[3] == "linear") {
  controls <- paste0("x", 1:8, collapse = " + ")
  equation <- as.formula(paste("y ~", controls, "+ e"))
  instruments <- as.formula(paste("~", controls, "+", paste0("z", 1:11, collapse = " + ")))
  start <- coef(gmm(equation, instruments, data = data, vcov = "MDS"))
  run <- function() gel(equation, instruments, start, type = type, optfct = "nlminb", data = data)
} else {
  x <- as.matrix(data)
  z <- cbind(1, x[, -1])
  moments <- function(theta, x) z * (exp(-0.72 - (x[, 1] + x[, 2]) * theta + 3 * x[, 2]) - 1)
  start <- coef(gmm(moments, x, 3, vcov = "MDS", optfct = "nlminb"))
  run <- function() gel(moments, x, start, type = type, optfct = "nlminb")
}

best <- Inf
for (i in seq_len(as.integer(args[4]))) {
  began <- Sys.time()
  fit <- suppressWarnings(run())
  errors <- sqrt(diag(vcov(fit)))
  best <- min(best, as.numeric(Sys.time() - began, units = "secs"))
}
cat(format(c(best, coef(fit)), digits = 15), "\n")
