# bkmr's kmbayes(), as a call of fbkmr().

# The options of fbkmr() that leave the model as it is.
RUN_OPTIONS <- c(
  "subsets", "combine", "robust", "solver", "max_rank", "warmup", "draws", "thin", "chains", "seed", "checkpoint",
  "executor", "device", "precision"
)

kmbayes <- function(y, Z, X = NULL, iter = 1000, family = "gaussian", id = NULL, verbose = TRUE, Znew = NULL,
                    starting.values = NULL, control.params = NULL, varsel = FALSE, groups = NULL, knots = NULL,
                    ztest = NULL, rmethod = "varying", est.h = FALSE, ...) {
  began <- Sys.time()
  check_count(iter, "iter", 1)
  check_choice(family, "family", c("gaussian", "binomial"), " See fbkmr() for other models.")
  est.h <- as_switch(est.h, "est.h")
  varsel <- as_switch(varsel, "varsel") || !is.null(groups) || !is.null(ztest)
  rows <- fitted_rows(y, Z, X, id, family)
  if (!is.null(Znew)) Znew <- as_new_rows(Znew, "Znew", rows$Z)
  if (varsel) ztest <- if (is.null(ztest)) seq_along(rows$exposures) else as_positions(ztest, "ztest", rows$exposures)
  check_rmethod(rmethod, forced = ncol(rows$Z) - length(unique(ztest)))
  control <- complete_control(control.params, lambdas = 1 + !is.null(id), exposures = ncol(rows$Z))
  model <- list(
    rows$frame, rows$outcome, I(rows$exposures), I(rows$covariates),
    family = family, subject = rows$subject, standardize = FALSE, intercept = FALSE,
    selection = if (varsel) I(rows$exposures[unique(ztest)]) else FALSE,
    groups = group_members(groups, rows$exposures, ztest), priors = control_priors(control, family, varsel),
    progress = as_switch(verbose, "verbose")
  )
  options <- run_options(...)
  explain_unused(
    iter = if (!missing(iter)) iter, knots = !is.null(knots), starts = length(starting.values) > 0,
    tuning = intersect(names(control.params), names(TUNING_DEFAULTS)), idle = idle_priors(control, family, varsel),
    printing = intersect(names(control.params), PRINTING)
  )
  # A continued fit runs as this one did, but is other work than its checkpoint holds.
  repeated <- c(options[!names(options) %in% c("seed", "checkpoint", "executor")], verbose = model$progress)
  run <- new_run(do.call(fbkmr, c(model, options)), repeated)

  fit <- Filter(Negate(is.null), list(
    family = family, varsel = varsel, ztest = ztest, groups = groups, est.h = est.h, Znew = Znew,
    y = rows$y, Z = rows$Z, X = rows$X, id = id, control.params = control, starting.values = starting.values,
    exposures = rows$exposures, time1 = began
  ))
  fit <- holding(fit, spread(list(run), iter))
  fit$time2 <- Sys.time()
  structure(fit, class = c("fbkmr_kmbayes", "bkmrfit", "list"))
}

# The data as bkmr keeps it, and as one frame whose names are the user's wherever those are distinct.
fitted_rows <- function(y, Z, X, id, family) {
  y <- as_numbers(y, "y")
  if (ncol(y) != 1) fail("y must be one column, not ", ncol(y), ".")
  if (family == "binomial" && !all(y %in% 0:1)) fail("With family = \"binomial\", y must be 0 or 1.")
  Z <- as_numbers(Z, "Z")
  X <- if (length(X)) as_numbers(X, "X") else matrix(0, nrow(y), 0)
  # A column of zeros is how a bkmr fit records that it has no covariates.
  if (ncol(X) == 1 && all(X == 0)) X <- X[, 0, drop = FALSE]
  sizes <- c(Z = nrow(Z), X = nrow(X), id = if (!is.null(id)) NROW(id))
  odd <- sizes[sizes != nrow(y)]
  if (length(odd)) fail(names(odd)[1], " has ", odd[1], " rows and y has ", nrow(y), ". They must match.")
  if (NCOL(id) > 1 || anyNA(id)) fail("id must be one column without missing values.")
  labels <- make.unique(as_native(c(column_names(Z, "z"), column_names(X, "x"), "y", "id")))
  roles <- split(labels, factor(rep(1:4, c(ncol(Z), ncol(X), 1, 1)), 1:4))
  frame <- stats::setNames(as.data.frame(unname(cbind(Z, X, y))), utils::head(labels, -1))
  if (!is.null(id)) frame[[roles[[4]]]] <- if (is.data.frame(id)) id[[1]] else id
  list(
    y = as.vector(y), Z = Z, X = if (ncol(X)) X else matrix(0, nrow(y), 1), frame = frame,
    exposures = roles[[1]], covariates = roles[[2]], outcome = roles[[3]], subject = if (!is.null(id)) roles[[4]]
  )
}

# rmethod concerns only the exposures that are forced into the model.
check_rmethod <- function(rmethod, forced) {
  check_choice(rmethod, "rmethod", c("varying", "equal", "fixed"))
  if (rmethod == "equal" && forced > 1) {
    fail("rmethod = \"equal\" is not available. fbkmr(kernel = \"isotropic\") fits one r for all, under its own prior.")
  }
  if (rmethod == "fixed" && forced > 0) {
    fail(
      "rmethod = \"fixed\" is not available. To hold every r near one value, give a narrow prior: ",
      "control.params = list(r.prior = \"gamma\", mu.r = 0.5, sigma.r = 0.005)."
    )
  }
}

group_members <- function(groups, exposures, ztest) {
  if (is.null(groups)) {
    return(NULL)
  }
  if (!is.atomic(groups) || length(groups) != length(exposures) || anyNA(groups)) {
    fail("groups needs one label for each of Z's ", length(exposures), " columns, and none missing.")
  }
  forced <- !seq_along(exposures) %in% ztest
  shared <- forced & groups %in% groups[duplicated(groups)]
  if (any(shared)) fail("ztest leaves out ", listed(exposures[shared]), ". Give each such exposure a group of its own.")
  split(exposures[!forced], paste("group", as_native(as.character(groups[!forced]))))
}

run_options <- function(...) {
  given <- split_arguments(list(...))
  unknown <- c(setdiff(names(given$keywords), RUN_OPTIONS), if (length(given$arguments)) "without a name")
  if (length(unknown)) {
    fail(
      "kmbayes() has no argument ", listed(unknown), ". Beside bkmr's own it takes ", listed(RUN_OPTIONS),
      ". fbkmr() has the options that change the model."
    )
  }
  options <- given$keywords
  # bkmr's posterior is that of every row, so no subset may be left out unasked.
  if (identical(options[["combine"]] %||% "pooled", "pooled")) options$robust <- options[["robust"]] %||% FALSE
  options
}

explain_unused <- function(iter, knots, starts, tuning, idle, printing) {
  notes <- c(
    if (!is.null(iter)) {
      sprintf("iter does not set the chains' length: their draws, with no burn-in, are spread over %.0f rows.", iter)
    },
    if (knots) "knots is not needed: any approximation is chosen, and its error checked, for you.",
    if (starts) "starting.values is not needed: the chains start near an optimum.",
    if (length(tuning)) paste0("Proposals adapt during warm-up, in place of ", listed(tuning), "."),
    if (length(idle)) paste0("This model has no use for ", listed(idle), ": check r.prior, varsel and family."),
    if (length(printing)) paste0("Progress has a display of its own, in place of ", listed(printing), ".")
  )
  if (length(notes)) inform(paste(notes, collapse = " "))
}

print.fbkmr_kmbayes <- function(x, digits = 5, ...) {
  cat(
    "A BKMR fit by fbkmrjax, made on ", format(x$time2), " in ", format(x$time2 - x$time1, digits = digits), "\n",
    "Family ", x$family, "; ", nrow(x$Z), " rows; ", ncol(x$Z), " exposures, ", if (x$varsel) "with" else "without",
    " selection\n", x$kept, " draws after warm-up, spread over iter = ", sprintf("%.0f", x$iter), " rows\n",
    sep = ""
  )
  invisible(x)
}

summary.fbkmr_kmbayes <- function(object, q = c(0.025, 0.975), digits = 5, show_ests = TRUE, show_MH = TRUE, ...) {
  check_no_more(...)
  show <- function(title, table) {
    cat("\n", title, "\n", sep = "")
    print(as.data.frame(lapply(table, function(column) if (is.numeric(column)) round(column, digits) else column)))
  }
  runs <- origin_of(object)$runs
  print(object, digits = digits)
  if (as_switch(show_MH, "show_MH")) {
    for (run in runs) {
      title <- paste0("Convergence of the chains", if (length(runs) > 1) " of one run", ":")
      show(title, call_method(run$fbkmr, "summary")[c("parameter", "ess_bulk", "r_hat")])
    }
  }
  if (as_switch(show_ests, "show_ests")) {
    estimates <- parameter_estimates(object, q, list())
    estimates <- do.call(rbind, estimates[c("beta", if (object$family == "gaussian") "sigsq.eps", "r", "lambda")])
    show("Parameters, over all draws:", data.frame(param = rownames(estimates), estimates))
    if (object$varsel) show("Posterior inclusion probabilities:", ExtractPIPs(object))
  }
  warnings <- unique(unlist(lapply(runs, function(run) call_method(run$fbkmr, "diagnostics")$warnings)))
  for (text in warnings) cat("\nWarning: ", as_native(text), "\n", sep = "")
  invisible()
}
