test_that("options are passed on, and tables come as data frames", {
  fit <- native()
  expect_equal(fit$pips()[c("exposure", "prior")], data.frame(exposure = c("lead", "zinc"), prior = c(1, 0.2)))
  expect_equal(sum(grepl("age|zone", summary(fit)$parameter)), 4)
  expect_equal(fit$overall_effect(quantiles = 0.9)[["value[lead]"]], unname(quantile(cohort$lead[-5], 0.9)))
  residuals <- fit$residuals()
  expect_equal(rownames(residuals), rownames(cohort)[-5])
  expect_equal(residuals$fitted + residuals$residual, cohort$iq[-5])
  expect_equal(fit$predict(cohort[c(9, 2), ])["2", "estimate"], residuals["2", "fitted"])
  expect_equal(dim(fit$to_arviz()$posterior$r), c(2, 40, 2))
  expect_equal(dimnames(fit$to_arviz()$posterior$r)$exposure, c("lead", "zinc"))
  expect_output(print(fit), "zinc")
  expect_output(print(fit), 'plot(fit, "univariate_response"), fit$report("report.html")', fixed = TRUE)
  expect_true("overall_effect" %in% .DollarNames(fit, "over"))
})

test_that("a scenario's change is a list or a named vector", {
  fit <- native()
  rows <- cohort[-5, 1:5]
  capped <- quietly(fit$predict(transform(rows, lead = pmin(lead, 1))))
  table <- quietly(fit$scenario(c(lead = "minimum(lead, 1)"), by = "zone"))
  expect_equal(table$estimate[table$quantity == "after"], as.vector(tapply(capped$estimate, rows$zone, mean)))
  expect_equal(quietly(fit$scenario(change = list(lead = "minimum(lead, 1)"), data = rows, by = "zone")), table)
  expect_error(fit$scenario("minimum(lead, 1)"), "list(lead = ", fixed = TRUE, class = "fbkmr_data_error")
  expect_equal(fit$pair_effects()$both, fit$pips()$pip[2])
})

test_that("files are written relative to R's working directory", {
  fit <- native()
  folder <- tempfile()
  dir.create(folder)
  before <- setwd(folder)
  on.exit(setwd(before))
  fit$save("fit.nc")
  expect_equal(fbkmr_load("fit.nc")$summary(), fit$summary())
  fit$report("report.html", labels = c(lead = "Blood lead"), scenarios = list("Less zinc" = c(zinc = "zinc - 0.1")))
  expect_match(readLines("report.html", warn = FALSE), "Less zinc", all = FALSE)
  expect_match(readLines("report.html", warn = FALSE), "Blood lead", all = FALSE)
  plot(fit, "pips", file = "pips.pdf")
  expect_equal(readChar("pips.pdf", 4), "%PDF")
  pdf("device.pdf")
  plot(fit, "pips")
  dev.off()
  expect_gt(length(grepRaw("/Subtype /Image", readBin("device.pdf", "raw", 1e7))), 0)
})

test_that("errors and warnings are conditions, spelt for R", {
  fit <- native()
  expect_error(fbkmr(cohort, "iq", "lead", "age"), "missing = \"drop\"", class = "fbkmr_data_error")
  expect_error(fbkmr(cohort, "iq", "lead", "notes"), "notes", class = "fbkmr_data_error")
  expect_error(fbkmr(cohort, "iq", "lead", chain = 2), "chains", class = "fbkmr_data_error")
  expect_error(fbkmr(cohort, "iq", "lead", draws = NA), "draws", class = "fbkmr_data_error")
  expect_error(fit$pip(), "pips", class = "fbkmr_data_error")
  expect_error(fit$overall_effect(qs = 0.5), "quantiles", class = "fbkmr_data_error")
  caught <- tryCatch(
    fbkmr(cohort, "iq", "lead", "age", missing = "drop", warmup = 5, draws = 10, progress = FALSE),
    warning = identity
  )
  expect_s3_class(caught, "fbkmr_fit_warning")
})

test_that("a formula is respelt outside its quotes", {
  expect_equal(
    formula_text(~ I(a^2) + as.factor(b) + `c^factor(d)` + I(e == "TRUE") + my.factor(f)),
    "I(a**2) + C(b) + `c^factor(d)` + I(e == \"TRUE\") + my.factor(f)"
  )
})

test_that("columns reach Python and come back as they were", {
  needs_python()
  frame <- data.frame(
    number = c(pi, NA, -Inf), count = c(1L, NA, 3L), flag = c(TRUE, NA, FALSE), text = c("NA", NA, "\u925b\""),
    level = factor(c("b", NA, "a"), c("b", "a", "unused"), ordered = TRUE), row.names = c("p", "q", "r")
  )
  expect_equal(python("echo", frame), frame)
  odd <- data.frame(day = as.Date("2020-02-29"), time = as.POSIXct("2020-06-01 00:30", tz = "Asia/Tokyo"))
  odd$scaled <- matrix(2)
  odd$basis <- matrix(3:4, 1)
  odd$income <- structure(99, na_values = 99, class = c("haven_labelled_spss", "haven_labelled"))
  expect_equal(python("echo", odd), data.frame(
    day = as.POSIXct("2020-02-29", tz = "UTC"), time = as.POSIXct("2020-06-01 00:30", tz = "UTC"),
    scaled = 2, basis.1 = 3L, basis.2 = 4L, income = NA_real_
  ))
})
