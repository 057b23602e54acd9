# One library's tables on one design, in replicates whose spread is their Monte Carlo error: ten stretches of one chain
# of bkmr's, or five fits of ours. Arguments: library, design, output file.
arguments <- commandArgs(trailingOnly = TRUE)
library(arguments[1], character.only = TRUE)

simulated <- function(seed, ...) {
  set.seed(seed)
  bkmr::SimData(...)
}
model <- switch(arguments[2],
  selection = c(simulated(111, n = 50, M = 4)[c("y", "Z", "X")], varsel = TRUE),
  groups = c(
    simulated(111, n = 80, M = 4, Zgen = "corr", sigsq.true = 1)[c("y", "Z", "X")],
    list(varsel = TRUE, groups = c(1, 2, 1, 3))
  ),
  subjects = with(simulated(5, n = 60, M = 3), list(
    y = y + rep(rnorm(20, sd = 0.7), 3), Z = Z, X = X, id = rep(1:20, 3),
    control.params = list(
      r.prior = "gamma", mu.r = 0.2, sigma.r = 0.2, mu.lambda = c(10, 1), sigma.lambda = c(5, 0.7), a.sigsq = 2,
      b.sigsq = 1, lambda.jump = c(5, 0.7)
    )
  )),
  probit = with(
    simulated(7, n = 80, M = 3, family = "binomial", beta.true = 0.1, hfun = 1),
    list(y = as.numeric(ystar > 2), Z = Z, X = X, family = "binomial")
  )
)

quantities <- function(fit, rows) {
  sel <- rows[seq(1, length(rows), by = 20)]
  exact <- function(table, ...) as.data.frame(table(fit, ..., method = "exact", sel = sel))
  h <- ComputePostmeanHnew(fit, Znew = fit$Z[1:5, ], method = "exact", sel = sel)
  estimates <- do.call(rbind, ExtractEsts(fit, sel = rows)[c("beta", if (fit$family == "gaussian") "sigsq.eps", "lambda")])
  pips <- if (fit$varsel) unlist(ExtractPIPs(fit, sel = rows)[if (is.null(fit$groups)) 2 else 3:4])
  tables <- list(
    overall = exact(OverallRiskSummaries, qs = c(0.25, 0.75)),
    single = exact(SingVarRiskSummaries),
    interactions = exact(SingVarIntSummaries),
    curves = exact(PredictorResponseUnivar, ngrid = 8),
    surface = exact(PredictorResponseBivarPair, ngrid = 5),
    h = data.frame(h$postmean, sqrt(diag(h$postvar))),
    parameters = as.data.frame(estimates[, c("mean", "sd")]),
    pips = data.frame(as.numeric(pips), sqrt(as.numeric(pips * (1 - pips))))
  )
  last_two <- function(table, name) {
    data.frame(table = rep(name, nrow(table)), row = seq_len(nrow(table)), est = rev(table)[[2]], sd = rev(table)[[1]])
  }
  do.call(rbind, Map(last_two, tables, names(tables)))
}

fit_once <- function(seed) {
  set.seed(seed)
  do.call(kmbayes, c(model, iter = 11000, verbose = FALSE))
}
replicates <- suppressMessages(if (arguments[1] == "bkmr") {
  lapply(split(1001:11000, rep(1:10, each = 1000)), quantities, fit = fit_once(1))
} else {
  lapply(1:5, function(seed) quantities(fit_once(seed), 1:11000))
})
write.csv(do.call(rbind, replicates), arguments[3], row.names = FALSE)
