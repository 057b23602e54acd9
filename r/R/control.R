# control.params: the priors in it are honoured, and the rest tunes a sampler that is not used.

PRIOR_DEFAULTS <- list(
  mu.lambda = 10, sigma.lambda = 10, a.p0 = 1, b.p0 = 1, a.sigsq = 0.001, b.sigsq = 0.001,
  r.prior = "invunif", mu.r = 5, sigma.r = 5, r.a = 0, r.b = 100
)
TUNING_DEFAULTS <- list(lambda.jump = 10, r.muprop = 1, r.jump = 0.1, r.jump1 = 2, r.jump2 = 0.1)
PRINTING <- c("verbose_freq", "verbose_digits", "verbose_show_ests")
R_PRIOR_PARTS <- c("mu.r", "sigma.r", "r.a", "r.b")

# `lambdas` is 2 with a random intercept, whose values come second.
complete_control <- function(given, lambdas, exposures) {
  control <- c(PRIOR_DEFAULTS, TUNING_DEFAULTS)
  given <- split_arguments(as.list(given))
  known <- c(names(control), PRINTING)
  unknown <- c(setdiff(names(given$keywords), known), if (length(given$arguments)) "entry without a name")
  if (length(unknown)) fail("control.params has no ", listed(unknown), ". It takes: ", listed(known), ".")
  control <- utils::modifyList(control, Filter(Negate(is.null), given$keywords))
  check_choice(control$r.prior, "control.params$r.prior", c("invunif", "unif", "gamma"))
  for (name in setdiff(names(PRIOR_DEFAULTS), "r.prior")) {
    value <- control[[name]]
    most <- if (endsWith(name, ".lambda")) lambdas else if (name %in% R_PRIOR_PARTS) exposures else 1
    sound <- is.numeric(value) && length(value) %in% c(1, most) && all(is.finite(value))
    if (!sound || any(if (name == "r.a") value < 0 else value <= 0)) {
      fail("control.params$", name, " must be one positive number", if (most > 1) paste(", or", most, "of them"), ".")
    }
    control[[name]] <- if (name %in% R_PRIOR_PARTS && all(value == value[1])) value[[1]] else rep_len(value, most)
  }
  if (any(control$r.a >= control$r.b)) fail("control.params$r.a must be less than r.b.")
  control
}

control_priors <- function(control, family, varsel) {
  gamma <- function(mean, sd) fbkmr_prior("Gamma", mean = mean, sd = sd)
  priors <- Map(gamma, control$mu.lambda, control$sigma.lambda)
  names(priors) <- c("lambda", "lambda_subject")[seq_along(priors)]
  priors$r <- switch(control$r.prior,
    invunif = fbkmr_prior("InverseUniform", control$r.a, control$r.b),
    unif = fbkmr_prior("Uniform", control$r.a, control$r.b),
    gamma = gamma(control$mu.r, control$sigma.r)
  )
  if (family == "gaussian") priors$precision <- fbkmr_prior("Gamma", control$a.sigsq, control$b.sigsq)
  if (varsel) priors$inclusion <- fbkmr_prior("Beta", control$a.p0, control$b.p0)
  priors
}

idle_r_parts <- function(control) if (control$r.prior == "gamma") c("r.a", "r.b") else c("mu.r", "sigma.r")

# The priors that were changed although this model has no such part.
idle_priors <- function(control, family, varsel) {
  idle <- c(
    idle_r_parts(control),
    if (family != "gaussian") c("a.sigsq", "b.sigsq"),
    if (!varsel) c("a.p0", "b.p0")
  )
  Filter(function(name) any(control[[name]] != PRIOR_DEFAULTS[[name]]), idle)
}

InvestigatePrior <- function(...) {
  fail(
    "InvestigatePrior() and PlotPriorFits() are not available. For a sensitivity analysis, run kmbayes() under each ",
    "prior in control.params and compare the tables, or call fit$fbkmr$sensitivity(): see ?InvestigatePrior."
  )
}

PlotPriorFits <- InvestigatePrior
