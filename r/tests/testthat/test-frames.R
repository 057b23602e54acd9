test_that("mice's imputations are fitted", {
  gaps <- cohort[c("iq", "lead", "zinc", "age")]
  gaps$age[1:6] <- NA
  imputed <- quietly(mice::mice(gaps, m = 2, maxit = 1, seed = 1, printFlag = FALSE))
  fit_to <- function(data) {
    briefly(fbkmr, data, "iq", c("lead", "zinc"), "age", seed = 1, progress = FALSE)$summary()
  }
  expected <- fit_to(list(mice::complete(imputed, 1), mice::complete(imputed, 2)))
  expect_true("between" %in% names(expected))
  expect_equal(fit_to(imputed), expected)
  for (data in list(mice::complete(imputed, "all"), mice::complete(imputed, "all", include = TRUE))) {
    expect_identical(plain_data(data), plain_data(imputed))
  }
})

test_that("the name of a matrix stands for its columns", {
  frame <- data.frame(iq = sim$y)
  frame$pm <- `colnames<-`(sim$Z[, 1:2], c("ec", "oc"))
  frame$basis <- sim$X
  fit <- briefly(fbkmr, frame, "iq", "pm", ~basis, groups = list(traffic = "pm"), progress = FALSE)
  expect_equal(fit$pips()[c("exposure", "group")], data.frame(exposure = c("pm.ec", "pm.oc"), group = "traffic"))
  expect_equal(fit$predict(frame)$estimate, fit$residuals()$fitted)
  expect_equal(sum(grepl("basis", fit$summary()$parameter)), 2)
  expect_equal(formula_text(expanded(~ sex:pm + log(pm), matrix_columns(frame))), "sex:(pm.ec + pm.oc) + log(pm)")
})

test_that("a matrix in lags stays one exposure", {
  frame <- data.frame(iq = sim$y)
  frame$pm <- unname(sim$Z[, 1:3])
  given <- list(data = frame, exposures = "pm", log = "pm", lags = c(pm = "pm"))
  sent <- with_plain_data(list(arguments = list(), keywords = given))$keywords
  expect_equal(sent[c("exposures", "log", "lags")], list(exposures = "pm", log = "pm", lags = list(pm = paste0("pm.", 1:3))))
})
