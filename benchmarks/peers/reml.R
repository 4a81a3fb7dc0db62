# REML by TMB, in a folder that holds reml.cpp and what r_peer.py wrote. It prints its seconds, then G and R.
# Compiling, A-inverse and standard errors are left out of the time.
suppressMessages({ library(TMB); library(Matrix) })
stopifnot(compile("reml.cpp", "-O2", framework = "TMBad") == 0)
dyn.load(dynlib("reml"))
a_inverse <- as(readMM("a_inverse.mtx"), "generalMatrix")

seconds <- system.time({
  records <- read.csv("records.csv")
  y <- as.matrix(records[grep("^t[0-9]+$", names(records))])
  known <- !is.na(y)
  x <- bdiag(lapply(seq_len(ncol(y)), function(t) {
    own <- sparse.model.matrix(~ 0 + group + sex, records) * known[, t]
    drop0(own[, colSums(own) > 0])
  }))
  spread <- sapply(seq_len(ncol(y)), function(t) sd(y[, t] - ave(y[, t], records$group, FUN = function(v) mean(v, na.rm = TRUE)), na.rm = TRUE))
  y <- sweep(replace(y, !known, 0), 2, spread, "/")
  key <- drop(known %*% 2^seq_len(ncol(y)))
  start <- function(share) diag(log(share) / 2, ncol(y))[upper.tri(diag(ncol(y)), diag = TRUE)]
  model <- MakeADFun(
    list(y = y, x = x, animal = records$animal, pattern = match(key, unique(key)) - 1,
         recorded = known[!duplicated(key), , drop = FALSE] * 1, a_inverse = a_inverse),
    list(genetic = start(1 / 3), residual = start(2 / 3), b = numeric(ncol(x)), u = matrix(0, nrow(a_inverse), ncol(y))),
    random = c("b", "u"), DLL = "reml", silent = TRUE
  )
  best <- nlminb(model$par, model$fn, model$gr)
})[["elapsed"]]

stopifnot(best$convergence == 0)
elements <- lapply(model$report()[c("g", "r")], function(m) (m * outer(spread, spread))[lower.tri(m, diag = TRUE)])
cat("\n", format(c(seconds, unlist(elements)), digits = 12), "\n")
