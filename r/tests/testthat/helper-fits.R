# Three tiny fits, each made once, when a test first asks for it.

# Their programs run so briefly that no optimisation repays its time.
if (!nzchar(Sys.getenv("XLA_FLAGS"))) Sys.setenv(XLA_FLAGS = "--xla_backend_optimization_level=0")

needs_python <- function() {
  tryCatch(python_command(), fbkmr_setup_error = function(error) skip("the Python package is absent"))
}

# Such short chains warn that they have not converged.
briefly <- function(fitter, ...) {
  needs_python()
  suppressMessages(suppressWarnings(fitter(..., warmup = 60, draws = 40, thin = 1, chains = 2, solver = "dense")))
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
h_at <- function(fit, ...) fit$fbkmr$h_draws(as_profiles(fit, rbind(...)))
at <- function(q) apply(sim$Z, 2, quantile, q)
