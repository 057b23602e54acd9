# A mediation by causalbkmr's functions on our fits, beside fb.mediate's of the same two models. Each of the replicates
# has new chains, so their spread is the Monte Carlo error.
library(fbkmrjax)
library(causalbkmr)

set.seed(1)
n <- 100
A <- cbind(z1 = rnorm(n), z2 = rnorm(n))
m <- 0.8 * A[, 1] + rnorm(n, sd = 0.5)
y <- 0.5 * A[, 2] + tanh(m) + rnorm(n, sd = 0.5)
a <- apply(A, 2, quantile, 0.75)
astar <- apply(A, 2, quantile, 0.25)
none <- matrix(0) # there is no covariate
sel <- seq(2, 1000, by = 2)

replicate_once <- function(seed) {
  set.seed(seed)
  fit.m <- kmbayes(m, A, verbose = FALSE)
  fit.y <- kmbayes(y, cbind(A, m), verbose = FALSE)
  fit.y.TE <- kmbayes(y, A, verbose = FALSE)
  capture.output({
    # The outcome with the exposures, and the mediator that follows from them, at one profile.
    outcome_at <- function(z) YaMastar.SamplePred(z, z, NULL, NULL, fit.m, fit.y, none, none, sel, seed, 1)
    through_mediator <- outcome_at(a) - outcome_at(astar)
    third_model <- mediation.bkmr(a, astar, NULL, NULL, fit.m, fit.y, fit.y.TE, none, none,
      sel = sel, seed = seed, K = 1
    )
  })
  ours <- fbkmr_call("mediate", data.frame(A, m, y), "y", colnames(A),
    mediator = "m", standardize = FALSE, intercept = FALSE, selection = FALSE, progress = FALSE, seed = seed
  )
  total <- subset(ours$effects(), effect == "total")
  c(
    mediate = total$estimate, YaMastar.SamplePred = mean(through_mediator),
    mediation.bkmr = third_model$est["TE", "mean"], "posterior sd" = total$sd
  )
}
totals <- sapply(1:5, replicate_once)
print(round(cbind(mean = rowMeans(totals), error = apply(totals, 1, sd) / sqrt(ncol(totals))), 4))
gaps <- totals["mediate", ] - totals["YaMastar.SamplePred", ]
stopifnot(abs(mean(gaps)) < 4 * sd(gaps) / sqrt(length(gaps)))
