# These are for the C locale and for UTF-8. .ci/check_r runs them under both.

test_that("text becomes UTF-8 from any encoding, declared or not", {
  declared <- iconv("Hg_\u00b5g", "UTF-8", "latin1")
  found <- as_utf8(c(LEAD, MERCURY, declared, "\u925b", "plain", NA))
  expect_identical(found, c("Pb_\u00b5g", "Hg_\u00b5g", "Hg_\u00b5g", "\u925b", "plain", NA))
})

test_that("exposures whose names are not ASCII have their numbers", {
  fit <- awkward()
  quantiles <- apply(fit$Z, 2, quantile, c(0.25, 0.5, 0.75))
  single <- quietly(SingVarRiskSummaries(fit, q.fixed = 0.5))
  for (j in c(1, 3)) {
    moved <- function(row) replace(quantiles[2, ], j, quantiles[row, j])
    expect_equal(numbers(single[j, ]), moments(h_at(fit, moved(3), moved(1)) %*% c(1, -1)))
  }
  expect_identical(levels(single$variable), colnames(fit$Z))
  expect_false(anyNA(quietly(SingVarIntSummaries(fit, which.z = c("Pb_\u00b5g", MERCURY)))))
  surface <- PredictorResponseBivar(fit, z.pairs = cbind(LEAD, MERCURY), ngrid = 3, verbose = FALSE)
  expect_equal(nrow(PredictorResponseBivarLevels(surface, fit$Z)), 2 * 3 * 3)
  expect_output(summary(fit), "Parameters")
})

test_that("Python's tables have the names as R had them", {
  fit <- awkward()$fbkmr
  expect_identical(fit$pips()$exposure, colnames(awkward()$Z))
  table <- quietly(fit$overall_effect(quantiles = 1, exposures = MERCURY))
  expect_equal(table[[paste0("value[", MERCURY, "]")]], max(sim$Z[, 2]))
})

test_that("a formula keeps such names and texts", {
  formula <- eval(bquote(~ log(.(as.name(LEAD))) + I(.(as.name(MERCURY)) == .(paste0(LEAD, "\"")))))
  expect_identical(formula_text(formula), "log(`Pb_\u00b5g`) + I(`Hg_\u00b5g` == \"Pb_\u00b5g\\\"\")")
})

test_that("folders and files keep names that are not ASCII", {
  skip_on_os(c("windows", "mac")) # whose file systems take only Unicode
  fit <- native()
  for (name in c(LEAD, MERCURY)) {
    folder <- paste0(tempfile(), name)
    dir.create(folder)
    withr::with_dir(folder, {
      fit$save(paste0(name, ".nc"))
      plot(fit, "pips", file = paste0(name, ".png"))
      expect_true(all(file.exists(paste0(name, c(".nc", ".png")))))
      expect_equal(fbkmr_load(paste0(folder, "/", name, ".nc"))$summary(), fit$summary())
    })
  }
  withr::with_dir(tempdir(), {
    fit$save("\u00e9t\u00e9.nc")
    expect_true(file.exists(as_bytes("\u00e9t\u00e9.nc", "UTF-8")))
  })
})
