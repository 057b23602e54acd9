test_that("the draws are where bkmr keeps them, with iter rows", {
  fit <- grouped()
  expect_s3_class(fit, "bkmrfit")
  shapes <- lapply(unclass(fit)[c("beta", "lambda", "r", "delta", "h.hat", "hnew")], dim)
  expect_equal(unname(shapes), lapply(c(2, 2, 3, 3, 60, 2), function(columns) c(400, columns)))
  expect_equal(rle(fit$sigsq.eps)$lengths, rep(5, 80))
  expect_equal(fit$delta == 1, fit$r > 0)
  expect_equal(fit$hnew, fit$h.hat[, 1:2])
  expect_equal(dim(probit()$r), c(30, 2))
})

test_that("the records of bkmr's sampler are NULL", {
  fit <- grouped()
  expect_null(c(fit$acc.r, fit$acc.lambda, fit$acc.rdelta, fit$move.type, fit$ystar))
})

test_that("control.params takes bkmr's printing options, and a value for each exposure", {
  given <- list(
    verbose_freq = 5, verbose_digits = 2, verbose_show_ests = TRUE, r.a = rep(0, 3), r.b = rep(100, 3), mu.r = 1:3,
    sigma.r = 3:1
  )
  expect_identical(fit_grouped(2, iter = 400, control.params = given)$r, grouped()$r)
  control <- complete_control(list(r.prior = "gamma", mu.r = c(2, 2, 2), r.b = 1:3), 1, 3)
  expect_equal(control_priors(control, "gaussian", FALSE)$r, fbkmr_prior("Gamma", mean = 2, sd = 5))
})

test_that("each exposure may have its own prior on r", {
  r <- function(...) briefly(kmbayes, sim$y, sim$Z, sim$X, iter = 80, verbose = FALSE, control.params = list(...))$r
  set.seed(1)
  expect_equal(ceiling(t(r(r.prior = "unif", r.a = 0:2, r.b = 1:3))), matrix(1:3, 3, 80))
  expect_equal(ceiling(1 / t(r(r.a = 0:2, r.b = 1:3))), matrix(1:3, 3, 80))
  expect_lt(max(abs(colMeans(r(r.prior = "gamma", mu.r = 1:3, sigma.r = 0.01)) - 1:3)), 0.02)
})

test_that("a column may be in both Z and X", {
  set.seed(5)
  fit <- briefly(kmbayes, sim$y, sim$Z, cbind(sim$X[, 1], lead = sim$Z[, 1]), iter = 80, verbose = FALSE)
  expect_output(summary(fit), "'lead' is also a covariate")
  expect_lt(mean((predict(fit) - sim$h - 2 * sim$X[, 1])^2), sim$sigsq.true)
})

test_that("every row holds a draw, and none is used more than its share", {
  set.seed(1)
  for (case in 1:50) {
    iter <- sample(60000, 1)
    kept <- sample(60000, 1)
    uses <- tabulate(draw_of_row(seq_len(iter), iter, kept), kept)
    expect_equal(c(sum(uses), max(uses)), c(iter, ceiling(iter / kept)))
  }
})

test_that("the model is bkmr's: the truth is found with no intercept, and groups exclude", {
  fit <- grouped()
  expect_lt(abs(mean(fit$beta[, 1]) - 2), 4 * sd(fit$beta[, 1]))
  expect_gt(cor(colMeans(fit$h.hat), sim$h), 0.8)
  expect_true(all(fit$delta[, 1] + fit$delta[, 3] <= 1))
  expect_true(all(probit()$delta == 1) && all(probit()$beta == 0) && all(probit()$sigsq.eps == 1))
})

test_that("priors are honoured", {
  expect_true(all(probit()$r > 0.2 & probit()$r < 0.3))
  expect_lt(abs(median(probit()$lambda) - 4), 0.05)
  control <- complete_control(list(mu.lambda = c(3, 1), r.prior = "gamma", mu.r = 2, b.p0 = 4, b.sigsq = 7), 2, 3)
  expect_equal(control_priors(control, "gaussian", TRUE), list(
    lambda = fbkmr_prior("Gamma", mean = 3, sd = 10), lambda_subject = fbkmr_prior("Gamma", mean = 1, sd = 10),
    r = fbkmr_prior("Gamma", mean = 2, sd = 5), precision = fbkmr_prior("Gamma", 0.001, 7),
    inclusion = fbkmr_prior("Beta", 1, 4)
  ))
})

test_that("set.seed governs the fit", {
  expect_identical(fit_grouped(2, iter = 400)$r, grouped()$r)
  expect_false(identical(fit_grouped(3, iter = 400)$r, grouped()$r))
})

test_that("the sampler's arguments get one message", {
  needs_python()
  said <- capture_messages(expect_error(
    kmbayes(sim$y, sim$Z,
      iter = 50000, knots = sim$Z[1:5, ], starting.values = list(r = 1), draws = 0,
      control.params = list(r.jump2 = 1, mu.r = 1)
    ),
    "draws = 0"
  ))
  expect_length(said, 1)
  expect_match(said, "iter.*50000.*knots.*starting.values.*r.jump2.*mu.r")
})

test_that("what cannot be honoured is an error", {
  refused <- function(text, y = sim$y, Z = sim$Z, ...) {
    expect_error(kmbayes(y, Z, ...), text, class = "fbkmr_data_error")
  }
  refused("isotropic", rmethod = "equal")
  refused("narrow prior", rmethod = "fixed")
  refused("family must be", family = "poisson")
  refused("0 or 1", family = "binomial")
  refused("has no r.jmp", control.params = list(r.jmp = 1))
  refused("mu.lambda must be one positive", control.params = list(mu.lambda = c(1, 2)))
  refused("r.b must be one positive number, or 3", control.params = list(r.b = 1:2))
  refused("no argument standardize", standardize = TRUE)
  refused("row 4 of column lead", Z = replace(sim$Z, 4, NA))
  refused("column sex", X = data.frame(sex = rep(c("f", "m"), 30)))
  refused("id has 3 rows", id = 1:3)
  refused("one label for each", groups = 1:2)
  refused("ztest leaves out lead", groups = c(1, 1, 2), ztest = 2:3)
  refused("ztest must pick", ztest = 4)
  expect_error(InvestigatePrior(y = sim$y), "sensitivity analysis")
})

test_that("print and summary show the fit", {
  expect_output(print(grouped()), "80 draws.*400 rows")
  expect_output(summary(grouped()), "r_hat.*q_97.5.*lambda2.*groupPIP")
  expect_output(summary(probit()), "binomial.*r2")
})

test_that("SimData has the stated design", {
  set.seed(1)
  data <- SimData(n = 20000, M = 4, Zgen = "corr", sigsq.true = 2, hfun = 2, ind = c(4, 2))
  expect_lt(abs(cor(data$Z)[1, 3] - 0.95), 4 * (1 - 0.95^2) / sqrt(20000))
  expect_lt(abs(var(data$y - data$h - 2 * drop(data$X)) - 2), 4 * 2 * sqrt(2 / 20000))
  expect_equal(data$h, (data$Z[, 4] + data$Z[, 2] + data$Z[, 4] * data$Z[, 2] / 2) / 4)
  binary <- SimData(family = "binomial")
  expect_equal(binary$y, as.numeric(binary$ystar > 0))
  expect_error(SimData(Zgen = "realistic"), "bkmr::SimData")
})
