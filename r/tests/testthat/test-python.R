test_that("a missing Python package gets one line on how to install it", {
  before <- options(fbkmrjax.python = file.path(tempdir(), "absent"))
  on.exit(options(before))
  expect_error(kmbayes(sim$y, sim$Z), "^[^\n]*pip install[^\n]*$", class = "fbkmr_setup_error")
})

test_that("starting Python leaves R's random numbers alone, and a fit outlives it", {
  table <- OverallRiskSummaries(grouped())
  server()$kill()
  set.seed(1)
  seed <- .Random.seed
  expect_equal(OverallRiskSummaries(grouped()), table)
  expect_identical(.Random.seed, seed)
})

test_that("a new R process opens a saved fit, shows progress, and stops Python at an interrupt", {
  skip_on_os("windows")
  files <- replicate(3, tempfile())
  saveRDS(grouped(), files[1])
  writeLines(con = files[3], c(
    "library(fbkmrjax)",
    "files <- commandArgs(TRUE)",
    "fit <- readRDS(files[1])",
    "table <- OverallRiskSummaries(fit)",
    "python <- fbkmrjax:::server()",
    "ending <- tryCatch(kmbayes(fit$y, fit$Z, warmup = 1e7), interrupt = function(signal) 'interrupted')",
    "saveRDS(list(table = table, ending = ending, status = python$get_exit_status()), files[2])"
  ))
  child <- processx::process$new(file.path(R.home("bin"), "Rscript"), files[c(3, 1, 2)], stderr = "|")
  on.exit(child$kill())
  shown <- ""
  deadline <- Sys.time() + 300
  while (!grepl("[0-9]%", shown) && child$is_alive() && Sys.time() < deadline) {
    child$poll_io(200)
    shown <- paste0(shown, child$read_error())
  }
  expect_match(shown, "[0-9]%")
  child$interrupt()
  child$wait(60000)
  expect_equal(readRDS(files[2]), list(table = OverallRiskSummaries(grouped()), ending = "interrupted", status = 0))
})

test_that("forks before and after a table end cleanly", {
  skip_on_os("windows")
  left <- in_new_r(grouped(), {
    fork <- function() parallel::mclapply(1:2, identity, mc.cores = 2)
    fork()
    OverallRiskSummaries(given)
    fork()
    states <- function() vapply(ps::ps_children(ps::ps_handle()), function(child) try(ps::ps_status(child), TRUE), "")
    for (wait in 1:100) if (length(states()) > 1) Sys.sleep(0.1)
    states()
  })
  expect_length(left, 1) # Python
  expect_no_match(attr(left, "said"), "unable to terminate")
})
