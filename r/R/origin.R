# Which of Python's draws a fit from kmbayes() holds. Python has each draw's h, and R has only its parameters.
#
# fit$origin lists the `runs` of the sampler behind the fit. Their draws are numbered end to end: the tables average
# over those in `used`, and `rows` has the one in each row of the fit's matrices.

PARAMETERS <- c("beta", "lambda", "r", "delta", "sigsq.eps")

# Which of the `kept` draws fills a row. Repeats stand side by side, as in a chain that stays put: an ESS computed from
# the rows then counts no draw twice, and an evenly thinned `sel` takes as many different draws as it can.
draw_of_row <- function(rows, iter, kept) ((rows - 1) * kept) %/% iter + 1

new_run <- function(inner, options = list()) {
  draws <- python("draws", inner)
  list(fbkmr = inner, values = draws[PARAMETERS], chains = draws$chains, options = options)
}

run_sizes <- function(runs) vapply(runs, function(run) nrow(run$values$r), 1)
run_keys <- function(runs) vapply(runs, function(run) .subset2(run$fbkmr, "key"), "")

# These draws of the runs, spread over `iter` rows.
spread <- function(runs, iter, used = seq_len(sum(run_sizes(runs)))) {
  list(runs = runs, used = used, rows = used[draw_of_row(seq_len(iter), iter, length(used))])
}

parameter_draws <- function(origin, draws = origin$used) {
  sapply(PARAMETERS, simplify = FALSE, function(name) {
    do.call(rbind, lapply(origin$runs, function(run) run$values[[name]]))[draws, , drop = FALSE]
  })
}

# The chain of each of the runs' draws, numbered across the runs.
chain_of_draw <- function(runs) {
  chains <- vapply(runs, function(run) run$chains, 1)
  rep(seq_len(sum(chains)), rep(run_sizes(runs) / chains, chains))
}

# A few sums that change with any value or with the rows' order, so that the fit need not hold its data twice.
data_sums <- function(fit) {
  values <- cbind(fit$y, fit$Z, fit$X, if (!is.null(fit[["id"]])) subject_numbers(fit))
  unname(drop(crossprod(values, 2 + sin(seq_len(nrow(values))))))
}

# The fit, with the draws of `origin` in place of its own.
holding <- function(fit, origin) {
  fit[PARAMETERS] <- parameter_draws(origin, origin$rows)
  fit$sigsq.eps <- drop(fit$sigsq.eps)
  fit[c("iter", "kept", "fbkmr")] <- list(as.numeric(length(origin$rows)), length(origin$used), origin$runs[[1]]$fbkmr)
  if (fit$est.h) fit$h.hat <- predicted_rows(fit, origin, fit$Z)
  if (!is.null(fit[["Znew"]])) fit$hnew <- predicted_rows(fit, origin, fit$Znew)
  origin$runs[[1]]$fbkmr$file <- NULL # saveRDS would write it twice
  fit$origin <- c(origin[c("runs", "used", "rows")], list(sums = data_sums(fit)))
  fit
}

# The origin of the draws that the fit holds now, whatever the script has done to it.
origin_of <- function(fit) {
  inner <- fit[["fbkmr"]]
  origin <- fit[["origin"]] %||% first_origin(fit)
  if (!identical(run_keys(origin$runs)[1], .subset2(inner, "key"))) fail("fit$fbkmr was replaced. Fit again.")
  origin$runs[[1]]$fbkmr <- inner
  sums <- tryCatch(data_sums(fit), condition = function(problem) NULL)
  if (length(sums) != length(origin$sums) || !isTRUE(all(abs(sums - origin$sums) <= 1e-9 * abs(origin$sums)))) {
    fail("The fit's y, Z, X or id was changed after fitting, so its draws are not of that data. Fit the new data.")
  }
  held <- lapply(unclass(fit)[PARAMETERS], function(values) unname(as.matrix(values %||% numeric())))
  counts <- vapply(held, nrow, 1)
  if (any(counts != fit$iter)) {
    fail(
      "The fit was edited: iter is ", fit$iter, ", but its rows number ", listed(paste(counts, "in", PARAMETERS)),
      ". Keep the same rows of each, and set fit$iter to their count."
    )
  }
  if (!identical(held, parameter_draws(origin, origin$rows))) {
    known <- parameter_draws(origin, seq_len(sum(run_sizes(origin$runs))))
    origin$used <- origin$rows <- match(row_keys(held), row_keys(known))
    if (anyNA(origin$rows)) {
      fail(
        sum(is.na(origin$rows)), " of the fit's ", fit$iter, " rows were edited or come from another fit, so h is not ",
        "known for them. Join fits with fbkmrjax::kmbayes_combine(list(fit1, fit2))."
      )
    }
  }
  origin
}

# For a saved fit that is older than fit$origin.
first_origin <- function(fit) c(spread(list(new_run(fit[["fbkmr"]])), fit$iter), list(sums = data_sums(fit)))

row_keys <- function(parameters) {
  values <- do.call(cbind, parameters)
  do.call(paste, unname(split(sprintf("%a", values + 0), col(values))))
}

is_whole_run <- function(origin, draws = origin$used) {
  length(origin$runs) == 1 && length(draws) == run_sizes(origin$runs) && all(draws == seq_along(draws))
}

# Some of the draws, for Python.
as_pool <- function(origin, draws = origin$used) {
  fits <- lapply(origin$runs, function(run) run$fbkmr)
  structure(list(fits = fits, chosen = if (!is_whole_run(origin, draws)) I(draws - 1)), class = "fbkmr_pool")
}

# Several origins' draws under one numbering. Chains of one run share it.
merged_origins <- function(origins) {
  runs <- do.call(c, lapply(origins, function(origin) origin$runs))
  runs <- runs[!duplicated(run_keys(runs))]
  starts <- cumsum(run_sizes(runs)) - run_sizes(runs)
  renumbered <- function(origin, field) {
    sizes <- run_sizes(origin$runs)
    (rep(starts[match(run_keys(origin$runs), run_keys(runs))], sizes) + sequence(sizes))[origin[[field]]]
  }
  list(runs = runs, used = lapply(origins, renumbered, "used"), rows = lapply(origins, renumbered, "rows"))
}
