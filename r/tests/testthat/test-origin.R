with_rows <- function(fit, pick) {
  for (name in c("beta", "lambda", "r", "delta")) fit[[name]] <- pick(function(each) each[[name]])
  fit$sigsq.eps <- drop(pick(function(each) cbind(each$sigsq.eps)))
  fit$iter <- nrow(fit$r)
  fit
}

test_that("the tables of a fit that was cut down are those of the rows that are left", {
  whole <- grouped()
  rows <- seq(301, 400, by = 5)
  draws <- 61:80
  fit <- with_rows(whole, function(field) field(whole)[rows, , drop = FALSE])
  effect <- function(to, from) h_at(whole, to, from)[draws, ] %*% c(1, -1)
  second <- function(q) effect(replace(at(q), 2, at(0.75)[2]), replace(at(q), 2, at(0.25)[2]))
  expect_equal(numbers(OverallRiskSummaries(fit, qs = 0.7)), moments(effect(at(0.7), at(0.5))))
  expect_equal(numbers(SingVarRiskSummaries(fit)[8, ]), moments(second(0.75)))
  expect_equal(numbers(SingVarIntSummaries(fit)[2, ]), moments(second(0.75) - second(0.25)))
  expect_equal(with(ExtractPIPs(fit), groupPIP * condPIP), colMeans(fit$delta))
  expect_equal(ExtractEsts(fit)$beta[, "mean"], colMeans(fit$beta), ignore_attr = TRUE)
  expect_equal(ComputePostmeanHnew(fit, Znew = sim$Z[1:2, ])$postmean, colMeans(whole$hnew[rows, ]))
  curve <- PredictorResponseUnivar(fit, which.z = 1, ngrid = 2, center = FALSE)
  expect_equal(numbers(curve[1, ]), moments(h_at(whole, replace(at(0.5), 1, at(0)[1]))[draws, ]))
  expect_equal(SamplePred(fit, sel = 2), SamplePred(whole, sel = rows[2]), ignore_attr = TRUE)
  expect_message(fit$fbkmr, "not those that this fit holds")
})

test_that("all of a fit's rows in another order give its own tables, with ties and two values", {
  whole <- awkward()
  fit <- with_rows(whole, function(field) field(whole)[80:1, , drop = FALSE])
  for (table in c(OverallRiskSummaries, SingVarRiskSummaries, SingVarIntSummaries)) {
    expect_equal(quietly(table(fit)), quietly(table(whole)))
  }
})

test_that("draws from another fit, edited draws and edited data are errors", {
  first <- grouped()
  second <- fit_grouped(3, iter = 400)
  joined <- with_rows(first, function(field) rbind(field(first), field(second)))
  for (table in c(ExtractPIPs, ExtractEsts, OverallRiskSummaries, PredictorResponseUnivar, SamplePred)) {
    expect_error(table(joined), "400 of the fit's 800 rows.*kmbayes_combine", class = "fbkmr_data_error")
  }
  edited <- function(name, value) SingVarRiskSummaries(replace(first, name, list(value)))
  expect_error(edited("beta", 2 * first$beta), "were edited")
  expect_error(edited("r", first$r[1:9, ]), "9 in r")
  expect_error(edited("Z", first$Z[60:1, ]), "changed after fitting")
  expect_error(edited("fbkmr", second$fbkmr), "replaced")
  expect_equal(edited("Z", unname(first$Z))$est, SingVarRiskSummaries(first)$est)
})

test_that("a saved fit that records no origin has its tables", {
  fit <- grouped()
  fit$origin <- NULL
  expect_equal(OverallRiskSummaries(fit), OverallRiskSummaries(grouped()))
  expect_equal(fit$data.comps$nlambda, 2)
})
