# bkmr's views of the draws.

# The rows that `sel` picks, as it would in fit$beta[sel, ].
selected_rows <- function(fit, sel) {
  rows <- if (is.numeric(sel) || is.logical(sel)) tryCatch(seq_len(fit$iter)[sel], error = function(error) NULL)
  if (!length(rows) || anyNA(rows)) fail(sprintf("sel must pick rows from 1 to fit$iter, which is %.0f.", fit$iter))
  rows
}

second_half <- function(fit) seq(fit$iter %/% 2 + 1, fit$iter)

as_profiles <- function(fit, Z) stats::setNames(as.data.frame(unname(Z)), fit$exposures)

# h, or h + X beta, in some draws: a row for each, and a column for each row of Z. One row of X may serve them all.
predicted_rows <- function(fit, origin, Z, X = NULL, draws = origin$rows) {
  distinct <- unique(draws)
  values <- python("h_draws", as_pool(origin, distinct), as_profiles(fit, Z))
  if (!is.null(X)) values <- values + c(tcrossprod(parameter_draws(origin, distinct)$beta, X))
  values[match(draws, distinct), , drop = FALSE]
}

numbered <- function(name, count) if (count == 1) name else paste0(name, seq_len(count))

ExtractPIPs <- function(fit, sel = NULL, z.names = NULL) {
  Z <- begin_table(fit, sel = sel)
  if (!fit$varsel) fail("The fit has no PIPs. Fit it with varsel = TRUE.")
  delta <- parameter_draws(origin_of(fit))$delta
  variable <- exposure_labels(z.names, Z)
  PIP <- colMeans(delta)
  if (is.null(fit[["groups"]])) {
    return(data.frame(variable, PIP))
  }
  group <- unname(fit$groups)
  groupPIP <- stats::ave(PIP, match(group, group), FUN = sum) # a group admits one member at a time
  data.frame(variable, group, groupPIP, condPIP = ifelse(groupPIP > 0, PIP / groupPIP, NA_real_))
}

ExtractEsts <- function(fit, q = c(0.025, 0.25, 0.5, 0.75, 0.975), sel = NULL) {
  begin_table(fit, sel = sel)
  profiles <- Filter(Negate(is.null), list(h = if (fit$est.h) fit$Z, hnew = fit[["Znew"]]))
  estimates <- parameter_estimates(fit, q, profiles)
  estimates$sigsq.eps <- as.data.frame(estimates$sigsq.eps)
  estimates
}

parameter_estimates <- function(fit, q, profiles) {
  check_quantiles(q, "q")
  origin <- origin_of(fit)
  described <- function(draws) c(mean(draws), stats::sd(draws), stats::quantile(draws, q, na.rm = TRUE))
  parameters <- parameter_draws(origin)[c("sigsq.eps", "beta", "lambda", "r")]
  tables <- c(
    lapply(parameters, function(draws) t(apply(draws, 2, described))),
    lapply(profiles, function(Z) python("h_estimates", as_pool(origin), as_profiles(fit, Z), I(q)))
  )
  label <- function(table, name) {
    rows <- if (name %in% c("r", "h", "hnew")) paste0(name, seq_len(nrow(table))) else numbered(name, nrow(table))
    structure(table, dimnames = list(rows, c("mean", "sd", paste0("q_", 100 * q))))
  }
  Map(label, tables, names(tables))
}

ExtractSamps <- function(fit, sel = NULL) {
  begin_table(fit)
  rows <- selected_rows(fit, sel %||% second_half(fit))
  columns <- function(values, name) {
    if (is.null(values)) {
      return(NULL)
    }
    colnames(values) <- numbered(name, ncol(values))
    values[rows, , drop = ncol(values) == 1]
  }
  variance <- fit$sigsq.eps[rows]
  lambda <- unname(columns(fit$lambda, "lambda"))
  Filter(Negate(is.null), list(
    sigsq.eps = variance, sig.eps = sqrt(variance), r = columns(fit$r, "r"), beta = columns(fit$beta, "beta"),
    lambda = lambda, tau = lambda * variance, h = columns(fit[["h.hat"]], "h"), hnew = columns(fit[["hnew"]], "hnew")
  ))
}

ComputePostmeanHnew <- function(fit, y = NULL, Z = NULL, X = NULL, Znew = NULL, sel = NULL, method = "approx") {
  Z <- begin_table(fit, y, Z, X, if (!missing(method)) method, sel)
  python("moments", as_pool(origin_of(fit)), as_profiles(fit, as_new_rows(Znew %||% Z, "Znew", Z)))
}

SamplePred <- function(fit, Znew = NULL, Xnew = NULL, Z = NULL, X = NULL, y = NULL, sel = NULL,
                       type = c("link", "response"), ...) {
  check_no_more(...)
  Z <- begin_table(fit, y, Z, X)
  type <- match.arg(type)
  profiles <- as_new_rows(Znew %||% Z, "Znew", Z)
  covariates <- if (any(fit$X != 0)) as_new_rows(Xnew %||% fit$X, "Xnew", fit$X)
  if (!is.null(covariates) && !nrow(covariates) %in% c(1, nrow(profiles))) {
    fail("Give Xnew one row, or the ", nrow(profiles), " rows that are to be predicted, not ", nrow(covariates), ".")
  }
  rows <- selected_rows(fit, sel %||% thinned(second_half(fit)))
  origin <- origin_of(fit)
  values <- predicted_rows(fit, origin, profiles, covariates, origin$rows[rows])
  structure(
    if (type == "response" && fit$family == "binomial") stats::pnorm(values) else values,
    dimnames = list(paste0("iter", rows), paste0(if (is.null(Znew)) "z" else "znew", seq_len(nrow(profiles)))),
    type = type, family = fit$family
  )
}

predict.fbkmr_kmbayes <- function(object, ptype = c("mean", "sd.fit"), ..., sel = NULL) {
  summarise <- switch(match.arg(ptype), mean = mean, sd.fit = stats::sd)
  # Each different row counts once, where SamplePred's default is a hundred or so.
  sel <- sel %||% which(!duplicated(origin_of(object)$rows))
  unname(apply(SamplePred(object, ..., sel = sel), 2, summarise))
}

# Every tenth row, but no fewer than a hundred.
thinned <- function(rows) {
  tenths <- rows[seq(1, length(rows), by = 10)]
  if (length(tenths) >= 100) tenths else rows[unique(round(seq(1, length(rows), length.out = 100)))]
}

TracePlot <- function(fit, par, comp = 1, sel = NULL, main = "", xlab = "iteration", ylab = "parameter value", ...) {
  begin_table(fit)
  samples <- ExtractSamps(fit, sel)
  check_choice(par, "par", names(samples))
  values <- as.matrix(samples[[par]])
  if (!isTRUE(comp %in% seq_len(ncol(values)))) fail("comp must be from 1 to ", ncol(values), " for ", par, ".")
  values <- values[, comp]
  main <- trimws(sprintf("%s\n%s: mean %.3g", main, numbered(par, NCOL(samples[[par]]))[comp], mean(values)))
  draw <- function(..., type = "l") graphics::plot(values, type = type, main = main, xlab = xlab, ylab = ylab, ...)
  draw(...)
  graphics::abline(h = mean(values), col = "steelblue", lwd = 2)
  invisible()
}
