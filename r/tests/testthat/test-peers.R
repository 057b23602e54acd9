# Beside bkmr, bkmrhat and causalbkmr. A test that runs one of them is skipped where it is absent.

test_that("the fields that bkmr's functions read give the fit's own h", {
  for (fit in list(grouped(), probit())) {
    outcome <- fit$ystar %||% matrix(fit$y, fit$iter, 60, byrow = TRUE)
    parts <- fit$data.comps
    errors <- vapply(which(!duplicated(fit$h.hat)), function(row) {
      prior <- fit$lambda[row, 1] * exp(-as.matrix(dist(t(t(fit$Z) * sqrt(fit$r[row, ]))))^2)
      gain <- prior %*% solve(diag(60) + prior + parts$crossTT * fit$lambda[row, parts$nlambda])
      error <- fit$h.hat[row, ] - gain %*% (outcome[row, ] - fit$X %*% fit$beta[row, ])
      sum(error) / sqrt(fit$sigsq.eps[row] * sum(prior - gain %*% prior))
    }, 1)
    # Given the rest of its draw, h is normal about this mean, so the errors are standard normal.
    expect_lt(abs(mean(errors)), 4 / sqrt(length(errors)))
    expect_lt(abs(log(sd(errors))), 4 / sqrt(2 * length(errors)))
  }
  expect_equal(grouped()$data.comps$crossTT, kronecker(matrix(1, 2, 2), diag(30)))
  expect_equal(probit()$ystar > 0, matrix(probit()$y == 1, 30, 60, byrow = TRUE))
})

test_that("replace_bkmr() redirects a script's prefixes, and no others", {
  replace_bkmr()
  on.exit(replace_bkmr(FALSE))
  in_script <- function(code) eval(substitute(code), globalenv())
  expect_identical(in_script(bkmr::kmbayes), kmbayes)
  expect_identical(in_script(compiler::cmpfun(function() bkmrhat:::kmbayes_combine)()), kmbayes_combine)
  expect_identical(in_script(stats::sd), sd)
  expect_error(in_script(stats::kmbayes), "not an exported object")
  replace_bkmr(FALSE)
  expect_identical(in_script(`::`), base::`::`)
})

test_that("a package that masks ours is reported, or put behind them", {
  source <- file.path(tempfile(), "bkmrhat")
  dir.create(file.path(source, "R"), recursive = TRUE)
  writeLines(c("Package: bkmrhat", "Version: 0.1"), file.path(source, "DESCRIPTION"))
  writeLines("export(kmbayes_parallel)", file.path(source, "NAMESPACE"))
  writeLines("kmbayes_parallel <- function() 'theirs'", file.path(source, "R", "stand_in.R"))
  dir.create(shelf <- tempfile())
  processx::run(file.path(R.home("bin"), "R"), c("CMD", "INSTALL", "--no-test-load", "-l", shelf, source))
  found <- in_new_r(shelf, {
    library(bkmrhat, lib.loc = given)
    refusal <- tryCatch(ExtractPIPs(structure(list(), class = "bkmrfit")), error = conditionMessage)
    detach("package:bkmrhat")
    replace_bkmr()
    library(bkmrhat, lib.loc = given)
    c(refusal, environmentName(environment(kmbayes_parallel)))
  })
  note <- "bkmrhat masks 1 of fbkmrjax's functions, such as kmbayes_parallel.*replace_bkmr"
  expect_match(attr(found, "said"), note)
  expect_match(found[1], note)
  expect_equal(found[[2]], "fbkmrjax")
})

test_that("bkmr's own functions read our fits, and agree with ours", {
  needs_peer("bkmr")
  for (fit in list(grouped(), probit())) {
    rows <- which(!duplicated(fit$h.hat))
    set.seed(1)
    gaps <- rowMeans(bkmr::SamplePred(fit, sel = rows) - SamplePred(fit, sel = rows))
    expect_lt(abs(mean(gaps)), 4 * sd(gaps) / sqrt(length(rows)))
    expect_false(anyNA(bkmr::OverallRiskSummaries(fit)))
  }
  expect_equal(bkmr::ExtractPIPs(grouped(), sel = 1:400), ExtractPIPs(grouped()), ignore_attr = TRUE)
})

test_that("bkmrhat's tables have our names and values", {
  needs_peer("bkmrhat")
  capture.output(theirs <- quietly(bkmrhat::kmbayes_diagnose(chains(), warmup = 0)))
  ours <- kmbayes_diagnose(chains(), print = FALSE)
  expect_equal(dimnames(ours), dimnames(theirs))
  for (column in c("mean", "sd", "Q95", "2.5%")) expect_equal(ours[[column]], theirs[[column]], ignore_attr = TRUE)
  expect_equal(ours["beta1", "Rhat"], as.data.frame(theirs)["beta1", "Rhat"], tolerance = 1e-3)
  expect_equal(ExtractPIPs(bkmrhat::kmbayes_combine(chains())), ExtractPIPs(kmbayes_combine(chains())))
})

test_that("causalbkmr's mediation runs on our fits, and its total effect is ours", {
  needs_peer("causalbkmr")
  set.seed(8)
  A <- sim$Z[, 1:2]
  m <- A[, 1] + rnorm(60, sd = 0.5)
  fit_to <- function(y, Z) briefly(kmbayes, y, Z, sim$X, iter = 80, verbose = FALSE)
  fits <- list(m = fit_to(m, A), y = fit_to(sim$y + m, cbind(A, m)), total = fit_to(sim$y + m, A))
  shared <- list(a = at(0.75)[1:2], astar = at(0.25)[1:2], e.y = NULL, sel = 1:80, seed = 1)
  run <- function(analysis, ...) {
    capture.output(result <- do.call(analysis, c(shared, list(...))))
    result
  }
  x <- t(colMeans(sim$X))
  total <- run(causalbkmr::TE.bkmr, fit.y.TE = fits$total, X.predict.Y = x)
  ours <- OverallRiskSummaries(fits$total, qs = 0.75, q.fixed = 0.25)
  expect_lt(abs(total$est[1, "mean"] - ours$est), 4 * ours$sd * sqrt(2 / 80))
  expect_false(anyNA(run(causalbkmr::CDE.bkmr, fit.y = fits$y)$est))
  parts <- run(causalbkmr::mediation.bkmr,
    fit.m = fits$m, fit.y = fits$y, fit.y.TE = fits$total, X.predict.M = x, X.predict.Y = x, K = 2
  )
  expect_false(anyNA(parts$est))
})
