# Tiny fits, each made once, when a test first asks for it.

# Their programs run so briefly that no optimisation repays its time.
if (!nzchar(Sys.getenv("XLA_FLAGS"))) Sys.setenv(XLA_FLAGS = "--xla_backend_optimization_level=0")

needs_python <- function() {
  tryCatch(python_command(), fbkmr_setup_error = function(error) skip("the Python package is absent"))
}

# Such short chains warn that they have not converged.
briefly <- function(fitter, ..., chains = 2) {
  needs_python()
  short <- list(warmup = 60, draws = 40, thin = 1, solver = "dense")
  short$chains <- chains
  quietly(do.call(fitter, c(list(...), short)))
}

quietly <- function(code) suppressMessages(suppressWarnings(code))

# bkmr and the packages built on it are not among the suggested packages.
needs_peer <- function(package) if (!nzchar(system.file(package = package))) skip("a peer is absent")

# The value of `code` in an R of its own, where `given` is at hand. What that R printed is the attribute "said".
in_new_r <- function(given, code) {
  files <- replicate(3, tempfile())
  saveRDS(list(given = given, code = substitute(code)), files[1])
  writeLines(con = files[3], c(
    "library(fbkmrjax)",
    "files <- commandArgs(TRUE)",
    "invisible(list2env(readRDS(files[1]), globalenv()))",
    "saveRDS(eval(code), files[2])"
  ))
  withr::local_envvar(PROCESSX_NOTIFY_OLD_SIGCHLD = NA)
  run <- processx::run(file.path(R.home("bin"), "Rscript"), files[c(3, 1, 2)], error_on_status = FALSE)
  if (run$status != 0) stop(run$stderr)
  structure(readRDS(files[2]), said = run$stderr)
}

once <- function(make) {
  made <- NULL
  function() made <<- made %||% make()
}

set.seed(1)
sim <- SimData(n = 60, M = 3)
colnames(sim$Z) <- c("lead", "PM2.5 (\u00b5g)", "y")
sim$X <- cbind(sim$X, rnorm(60))

fit_grouped <- function(seed, ...) {
  set.seed(seed)
  briefly(kmbayes, sim$y, sim$Z, sim$X, id = rep(1:30, 2), groups = c(7, 2, 7), verbose = FALSE, ...)
}
grouped <- once(function() fit_grouped(2, iter = 400, est.h = TRUE, Znew = sim$Z[1:2, ]))

probit <- once(function() {
  set.seed(3)
  briefly(kmbayes, as.numeric(sim$h > 2), unname(sim$Z[, 1:2]),
    iter = 30, family = "binomial", verbose = FALSE,
    control.params = list(r.prior = "unif", r.a = 0.2, r.b = 0.3, mu.lambda = 4, sigma.lambda = 0.01)
  )
})

# Lead's name has UTF-8 bytes and mercury's Latin-1, and R is told of neither. Both quartiles of smoker are 0, and a
# fifth of mercury is at its detection limit.
as_bytes <- function(text, encoding) rawToChar(iconv(text, "UTF-8", encoding, toRaw = TRUE)[[1]])
LEAD <- as_bytes("Pb_\u00b5g", "UTF-8")
MERCURY <- as_bytes("Hg_\u00b5g", "latin1")
awkward <- once(function() {
  Z <- cbind(sim$Z[, 1], rep(c(0, 0, 0, 0, 0, 1), 10), pmax(sim$Z[, 2], at(0.2)[2]))
  colnames(Z) <- c(LEAD, "smoker", MERCURY)
  set.seed(6)
  briefly(kmbayes, sim$y, Z, sim$X, iter = 80, verbose = FALSE)
})

chains <- once(function() {
  set.seed(7)
  briefly(kmbayes_parallel, 2, sim$y, sim$Z, sim$X, iter = 40, varsel = TRUE, verbose = FALSE, chains = NULL)
})

cohort <- data.frame(iq = sim$y, lead = exp(sim$Z[, 1]), zinc = sim$Z[, 2], age = sim$X[, 1], zone = rep(1:3, 20))
cohort$age[5] <- NA
cohort$notes <- as.list(1:60)

native <- once(function() {
  set.seed(4)
  briefly(fbkmr, cohort, "iq", c("lead", "zinc"), ~ age + I(age^2) + factor(zone),
    log = "lead", selection = "zinc", missing = "drop", progress = FALSE,
    priors = list(inclusion = fbkmr_prior("Beta", 1, 4))
  )
})

# Draws of h (draws, rows), by a path that shares nothing with the tables under test.
h_at <- function(fit, ...) quietly(fit$fbkmr$h_draws(as_profiles(fit, rbind(...))))
at <- function(q) apply(sim$Z, 2, quantile, q)
moments <- function(draws) c(mean(draws), sd(draws))
numbers <- function(row) unname(unlist(row[intersect(c("est", "sd", "se"), names(row))]))
