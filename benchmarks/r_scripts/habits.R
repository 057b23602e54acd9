# A script in the habits of bkmr's users: parallel chains, a continued fit, and prefixes. It runs under bkmr and bkmrhat
# as it stands. With the argument "fbkmrjax", the next line switches it.
if (identical(commandArgs(TRUE), "fbkmrjax")) fbkmrjax::replace_bkmr()
library(bkmr)
library(bkmrhat)

set.seed(111)
data <- bkmr::SimData(n = 50, M = 4)
future::plan(future::sequential)
chains <- kmbayes_parallel(
  nchains = 4, y = data$y, Z = data$Z, X = data$X, iter = 1000, varsel = TRUE, verbose = FALSE,
  control.params = list(verbose_freq = 2, r.b = rep(100, 4))
)
diagnosed <- kmbayes_diagnose(chains, warmup = 0)
print(gelman.diag(as.mcmc.list(chains)[, c("beta", "sigsq.eps")]))
print(ExtractPIPs_parallel(chains))
combined <- bkmrhat::kmbayes_combine(chains)
summary(combined)
print(OverallRiskSummaries(combined, qs = c(0.25, 0.75), method = "exact"))
print(cor(predict(combined), data$y))

fit <- bkmr::kmbayes(data$y, data$Z, data$X, iter = 500, verbose = FALSE)
if (!is.null(fit$acc.rdelta)) print(mean(fit$acc.rdelta))
longer <- kmbayes_continue(fit, iter = 1000)
print(longer$iter)
print(HPDinterval(as.mcmc(longer, iterstart = 750)))
print(bkmr::ExtractEsts(longer)$sigsq.eps$mean)
print(bkmr::SingVarRiskSummaries(longer, q.fixed = 0.5))
print(head(bkmr::PredictorResponseBivar(longer, ngrid = 10, min.plot.dist = NULL, verbose = FALSE)))
