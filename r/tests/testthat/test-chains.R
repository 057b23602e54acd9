test_that("parallel chains are the sampler's own, a fit for each", {
  fits <- chains()
  expect_s3_class(fits, "bkmrfit.list")
  posterior <- quietly(fits[[1]]$fbkmr)$to_arviz()$posterior
  for (chain in 1:2) expect_equal(fits[[chain]]$r, unname(posterior$r[chain, , ]))
  expect_error(ExtractPIPs(fits), "kmbayes_combine")
  expect_error(kmbayes_parallel(2, sim$y, sim$Z, chains = 3), "nchains")
})

test_that("the tables by chain are those of each chain's draws", {
  fits <- chains()
  effect <- h_at(fits[[1]], at(0.75), at(0.5)) %*% c(1, -1)
  overall <- OverallRiskSummaries_parallel(fits, qs = 0.75)
  expect_named(overall, c("quantile", "est", "sd", "chain"))
  expect_equal(numbers(overall[2, ]), moments(effect[41:80]))
  expect_equal(ExtractPIPs_parallel(fits)$PIP, c(colMeans(fits[[1]]$delta), colMeans(fits[[2]]$delta)))
  expect_length(capture_messages(single <- SingVarRiskSummaries_parallel(fits, method = "approx")), 1)
  expect_equal(single$chain, rep(1:2, each = 9))
  expect_equal(dim(PredictorResponseUnivar_parallel(fits, ngrid = 2)), c(12, 5))
  expect_equal(dim(PredictorResponseBivar_parallel(fits, ngrid = 2, verbose = FALSE)), c(24, 7))
  expect_equal(dim(SamplePred_parallel(fits, sel = 1:3)), c(6, 61))
})

test_that("combined chains have bkmrhat's order of rows, and the tables of all their draws", {
  fits <- chains()
  fit <- expect_silent(kmbayes_combine(fits))
  expect_s3_class(fit, "bkmrplusfit")
  expect_equal(fit$iters, c(1:20, 1:20, 21:40, 21:40))
  expect_equal(fit$beta[fit$chain == 2, ], fits[[2]]$beta)
  expect_equal(OverallRiskSummaries(fit, qs = 0.75)$est, expect_silent(fit$fbkmr)$overall_effect(0.75)$estimate)
  late <- comb_bkmrfits(fits, burnin = 30, excludeburnin = TRUE)
  expect_equal(late$r, rbind(fits[[1]]$r[31:40, ], fits[[2]]$r[31:40, ]))
  expect_equal(late$iter, 20)
  expect_equal(kmbayes_combine(fits, reorder = FALSE)$iters, rep(1:40, 2))
  expect_warning(kmbayes_combine(fits[c(1, 1)]), "same draws")
  expect_error(kmbayes_combine(list(fits[[1]], grouped())), "differ in id, groups")
})

test_that("a continued fit keeps its rows and gains new draws, even after the same set.seed", {
  first <- grouped()
  set.seed(2)
  fit <- quietly(kmbayes_continue(first, iter = 80))
  expect_s3_class(fit, "bkmrfit.continued")
  expect_equal(c(fit$iter, fit$kept, length(unique(fit$sigsq.eps))), c(480, 160, 160))
  expect_equal(fit$h.hat[1:400, ], first$h.hat)
  expect_true(all(fit$delta[, 1] + fit$delta[, 3] <= 1) && ncol(fit$lambda) == 2)
  expect_equal(ComputePostmeanHnew(fit, Znew = sim$Z[1:2, ])$postvar, cov(unique(fit$hnew)))
  expect_equal(attr(kmbayes_diagnose(fit, print = FALSE), "chains"), 4)
  expect_error(kmbayes_continue(first, varsel = FALSE), "cannot take varsel")
  expect_error(kmbayes_continue(first, control.params = list(b.p0 = 9)), "keeps its priors")

  fits <- quietly(kmbayes_parallel_continue(chains()))
  expect_equal(fits[[2]]$r[1:40, ], chains()[[2]]$r)
  combined <- kmbayes_combine(fits)
  expect_equal(length(unique(combined$sigsq.eps)), 160)
  h <- SamplePred(combined, Znew = rbind(at(0.75), at(0.5)), Xnew = c(0, 0), sel = 1:160)
  expect_equal(numbers(OverallRiskSummaries(combined, qs = 0.75)), moments(h %*% c(1, -1)))
})

test_that("the diagnostics are those of the chains, however many rows they fill", {
  expect_output(table <- kmbayes_diagnose(chains()), "Chains: 2.*Rhat.*Bulk_ESS.*Tail_ESS")
  expect_equal(rownames(table), c("beta1", "beta2", "lambda", "r1", "r2", "r3", "sigsq.eps"))
  for (fit in list(kmbayes_combine(chains()), grouped())) {
    own <- subset(fit$fbkmr$summary(), parameter == "sigma2")
    found <- kmbayes_diag(fit, print = FALSE)["sigsq.eps", ]
    expect_equal(c(found$mean, found$Rhat), c(own$estimate, own$r_hat), tolerance = 1e-3)
    expect_equal(found$Bulk_ESS, own$ess_bulk, tolerance = 0.1)
  }
  late <- kmbayes_diagnose(chains()[[2]], warmup = 10, print = FALSE)
  expect_equal(late["lambda", "Q50"], median(chains()[[2]]$lambda[11:40]))
  expect_true(is.finite(late["lambda", "Rhat"]))
})

test_that("coda gets the rows", {
  fit <- chains()[[2]]
  draws <- coda::as.mcmc(fit, iterstart = 5, thin = 2)
  expect_equal(coda::mcpar(draws), c(5, 39, 2))
  expect_equal(colnames(draws), c("beta1", "beta2", "lambda", paste0("r", 1:3), paste0("delta", 1:3), "sigsq.eps"))
  expect_equal(c(draws[, "r2"]), fit$r[seq(5, 40, 2), 2], ignore_attr = TRUE)
  expect_equal(colnames(as.mcmc(probit())), c("lambda", "r1", "r2"))
  expect_equal(coda::as.mcmc.list(chains(), iterstart = 5, thin = 2)[[2]], draws)
  expect_equal(coda::nchain(as.mcmc.list(chains())), 2)
})

test_that("predict gives each row's posterior mean or sd", {
  fit <- grouped()
  draws <- unique(fit$h.hat + fit$beta %*% t(sim$X))
  expect_equal(predict(fit), colMeans(draws))
  expect_equal(predict(fit, "sd.fit", Znew = sim$Z[1:2, ], Xnew = sim$X[1:2, ]), apply(draws[, 1:2], 2, sd))
  expect_equal(predict(probit(), type = "response"), colMeans(pnorm(probit()$h.hat)))
})
