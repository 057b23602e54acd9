test_that("a formula holds random effects and smooths", {
  data <- transform(cohort[-5, 1:5], class = rep(c("a", "b"), length.out = 59), day.no = 1:59)
  data$born <- as.Date("2001-01-01") + 17 * data$day.no
  formula <- ~ age + (1 + age || factor(zone)) + (1 | zone:class) + s(born, k = 2^2) + s(day.no, bs = "cc", k = 5, period = 7)
  fit <- briefly(fbkmr, data, "iq", c("lead", "zinc"), formula, progress = FALSE)
  expect_equal(
    grep("^(sd|cor)", summary(fit)$parameter, value = TRUE),
    c("sd[zone]", "sd[zone: age]", "sd[zone:class]", "sd[s(born)]", "sd[s(day.no)]")
  )
  expect_equal(fit$predict(data[1:2, ])$estimate, fit$residuals()$fitted[1:2], tolerance = 1e-6)
  expect_error(fbkmr(data, "iq", "lead", ~ age + cluster(zone)), 'psu = "zone"', class = "fbkmr_data_error")
  expect_error(fbkmr(data, "iq", "lead", ~ age + 1 | zone), "outside brackets", class = "fbkmr_data_error")
})
