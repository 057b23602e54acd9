test_that("PIPs, estimates and samples are those of the draws", {
  fit <- grouped()
  pips <- ExtractPIPs(fit)
  expect_equal(pips[1:2], data.frame(variable = colnames(sim$Z), group = c(7, 2, 7)))
  expect_equal(pips$groupPIP * pips$condPIP, colMeans(fit$delta))
  expect_equal(unname(pips[3:4]), unname(fit$fbkmr$pips()[c("group_pip", "conditional_pip")]))
  expect_error(ExtractPIPs(probit()), "varsel = TRUE")

  estimates <- ExtractEsts(fit, q = 0.5)
  expect_named(estimates, c("sigsq.eps", "beta", "lambda", "r", "h", "hnew"))
  beta <- unique(fit$beta[, 2])
  expect_equal(estimates$beta["beta2", ], c(mean = mean(beta), sd = sd(beta), q_50 = median(beta)))

  samples <- ExtractSamps(fit, sel = c(400, 3))
  expect_equal(samples$tau, fit$lambda[c(400, 3), ] * fit$sigsq.eps[c(400, 3)])
  expect_equal(colnames(samples$r), c("r1", "r2", "r3"))
  expect_equal(ExtractSamps(probit())$lambda, probit()$lambda[16:30])
  expect_error(ExtractSamps(fit, sel = 401), "from 1 to fit\\$iter")
})

test_that("the estimates of sigsq.eps are a data frame, which can be indexed as a matrix", {
  variance <- ExtractEsts(grouped())$sigsq.eps
  found <- c(variance$mean, variance[, "mean"], variance["sigsq.eps", "mean"], variance[1, 1])
  expect_equal(found, rep(mean(grouped()$sigsq.eps), 4))
})

test_that("an exposure with two values moves between them, and a message says so", {
  fit <- awkward()
  expect_message(single <- SingVarRiskSummaries(fit, q.fixed = 0.5), "smoker has two values.*0 to 1.*gives 0")
  middle <- apply(fit$Z, 2, median)
  expect_equal(numbers(single[2, ]), moments(h_at(fit, replace(middle, 2, 1), middle) %*% c(1, -1)))
  expect_message(SingVarIntSummaries(fit), "smoker has two values")
  expect_message(suppressWarnings(OverallRiskSummaries(fit, qs = 0.84)), "held at 0 where bkmr")
  expect_no_message(SingVarRiskSummaries(fit, qs.diff = c(0.1, 0.9), q.fixed = 0.5))
})

test_that("a table's warning reaches R once, with bkmr's name for its remedy", {
  said <- capture_warnings(table <- SingVarRiskSummaries(awkward(), which.z = 3, qs.diff = c(0.01, 0.02)))
  expect_match(said, "qs.diff = c\\(", all = FALSE)
  expect_equal(anyDuplicated(said), 0)
  expect_true(all(is.na(table$est)))
})

test_that("a profile outside the data is warned of once, and a grid is not", {
  fit <- grouped()
  far <- replace(at(0.5), 1, 40)
  expect_warning(ComputePostmeanHnew(fit, Znew = far), "outside the fitted data.*lead", class = "fbkmr_fit_warning")
  expect_length(capture_warnings(SamplePred_parallel(chains(), Znew = far, Xnew = c(0, 0))), 1)
  expect_warning(table <- OverallRiskSummaries(fit, qs = c(0.6, 1)), 'attr(table, "outside")', fixed = TRUE)
  expect_equal(nzchar(attr(table, "outside")), c(FALSE, TRUE))
  expect_named(table, c("quantile", "est", "sd"))
  expect_silent(PredictorResponseBivar(fit, ngrid = 3, verbose = FALSE))
})

test_that("a surface holds its third exposure at prob, as bkmr does", {
  fit <- grouped()
  corner <- function(q) moments(h_at(fit, c(at(q)[1], at(0)[2:3])))
  first_cell <- function(surface, ...) numbers(surface(fit, ..., ngrid = 2, min.plot.dist = Inf, center = FALSE)[1, ])
  expect_message(found <- first_cell(PredictorResponseBivarPair, whichz1 = 2, whichz2 = 3, prob = 0.9), "prob = 0.9")
  expect_equal(found, corner(0.9))
  all_pairs <- function(...) {
    first_cell(PredictorResponseBivar, z.pairs = cbind(2, 3), verbose = FALSE, q.fixed = 0.1, ...)
  }
  expect_message(found <- all_pairs(), "held at prob = 0.5")
  expect_equal(found, corner(0.5))
  expect_equal(expect_silent(all_pairs(prob = 0.1)), corner(0.1))
})

test_that("min.plot.dist = NULL masks nothing", {
  expect_false(anyNA(PredictorResponseBivarPair(grouped(), ngrid = 4, min.plot.dist = NULL)))
  expect_false(anyNA(PredictorResponseUnivar(grouped(), ngrid = 4, min.plot.dist = NULL)))
})

test_that("the three summaries are contrasts of h, under the right labels", {
  fit <- grouped()
  overall <- OverallRiskSummaries(fit, qs = c(0.9, 0.3), q.fixed = 0.3)
  expect_equal(overall$quantile, c(0.9, 0.3))
  expect_equal(numbers(overall[1, ]), moments(h_at(fit, at(0.9), at(0.3)) %*% c(1, -1)))

  effect <- function(q) h_at(fit, replace(at(q), 2, at(0.8)[2]), replace(at(q), 2, at(0.1)[2])) %*% c(1, -1)
  single <- SingVarRiskSummaries(fit, which.z = 2:1, qs.diff = c(0.1, 0.8), z.names = c("a", "b", "c"))
  expect_equal(single$variable, factor(rep(c("b", "a"), 3), c("b", "a")))
  expect_equal(single$q.fixed, factor(rep(c(0.25, 0.5, 0.75), each = 2)))
  expect_equal(numbers(single[5, ]), moments(effect(0.75)))

  interactions <- SingVarIntSummaries(fit, qs.diff = c(0.1, 0.8))
  expect_named(interactions, c("variable", "est", "sd"))
  expect_equal(numbers(interactions[2, ]), moments(effect(0.75) - effect(0.25)))
})

test_that("curves and surfaces are h on a grid, centred and masked", {
  fit <- grouped()
  curves <- PredictorResponseUnivar(fit, ngrid = 5, q.fixed = 0.2, center = FALSE)
  expect_named(curves, c("variable", "z", "est", "se"))
  expect_equal(numbers(curves[10, ]), moments(h_at(fit, replace(at(0.2), 2, max(sim$Z[, 2])))))
  centred <- PredictorResponseUnivar(fit, which.z = "lead", ngrid = 5, q.fixed = 0.2)
  expect_equal(centred$est, curves$est[1:5] - mean(curves$est[1:5]))

  pair <- PredictorResponseBivarPair(fit, whichz1 = 3, whichz2 = 1, whichz3 = 2, prob = 0.9, ngrid = 6, center = FALSE)
  far <- apply(pair[1:2], 1, function(cell) min(colSums((t(sim$Z[, c(3, 1)]) - cell)^2)) > 0.5^2)
  expect_equal(is.na(pair$est), far)
  cell <- pair[!far, ][1, ]
  expect_equal(numbers(cell), moments(h_at(fit, c(cell$z2, at(0.9)[2], cell$z1))))
})

test_that("slices of a surface are its nearest lines, either way round", {
  surfaces <- PredictorResponseBivar(grouped(), ngrid = 6, min.plot.dist = Inf, verbose = FALSE)
  expect_equal(dim(surfaces), c(3 * 36, 6))
  slices <- PredictorResponseBivarLevels(surfaces, sim$Z, qs = c(0, 1))
  expect_named(slices, c("variable1", "variable2", "z1", "quantile", "est", "se"))
  expect_equal(nrow(slices), 6 * 2 * 6)
  line <- subset(surfaces, variable1 == "lead" & variable2 == "y" & z1 == max(sim$Z[, 1]))
  slice <- subset(slices, variable1 == "y" & variable2 == "lead" & quantile == 1)
  expect_equal(list(slice$z1, slice$est), list(line$z2, line$est))
  expect_equal(nrow(PredictorResponseBivarLevels(surfaces, sim$Z, both_pairs = FALSE)), 3 * 3 * 6)
})

test_that("predictions share their rows with the other draws", {
  fit <- grouped()
  rows <- c(399, 7, 8)
  expect_equal(SamplePred(fit, sel = rows), fit$h.hat[rows, ] + fit$beta[rows, ] %*% t(sim$X), ignore_attr = TRUE)
  new <- SamplePred(fit, Znew = sim$Z[1:2, 3:1], Xnew = c(0, 1), sel = rows)
  expect_equal(new, fit$hnew[rows, ] + fit$beta[rows, 2], ignore_attr = TRUE)
  expect_equal(dimnames(new), list(c("iter399", "iter7", "iter8"), c("znew1", "znew2")))
  expect_equal(nrow(SamplePred(fit)), 100)
  expect_equal(c(SamplePred(probit(), type = "response")), pnorm(c(SamplePred(probit()))))
  expect_error(SamplePred(fit, Znew = sim$Z[1:2, ]), "Give Xnew")

  h <- unique(fit$hnew)
  expect_equal(ComputePostmeanHnew(fit, Znew = sim$Z[1:2, ]), list(postmean = colMeans(h), postvar = cov(h)))
  expect_equal(dim(ComputePostmeanHnew(fit, Znew = at(0.5))$postvar), c(1, 1))
})

test_that("shortcuts get one message, and other data or arguments an error", {
  fit <- grouped()
  expect_length(capture_messages(OverallRiskSummaries(fit, method = "approx", sel = 1:10)), 1)
  expect_silent(OverallRiskSummaries(fit, sim$y, sim$Z, sim$X, method = "exact"))
  expect_error(OverallRiskSummaries(fit, Z = 2 * sim$Z), "Z differs")
  expect_error(OverallRiskSummaries(fit, qs = 75), "qs must be numbers between")
  expect_error(PredictorResponseUnivar(fit, grid = 3), "Unknown argument: grid")
  expect_error(ExtractPIPs(list()), "kmbayes")
})

test_that("TracePlot draws the chosen parameter", {
  pdf(NULL)
  on.exit(dev.off())
  TracePlot(grouped(), "beta", comp = 2)
  expect_equal(mean(par("usr")[3:4]), mean(range(grouped()$beta[201:400, 2])))
  expect_error(TracePlot(grouped(), "r", comp = 4), "from 1 to 3")
})
