# bkmrhat's functions for several chains. A list of chains is one run of the sampler, with a fit for each of its chains.

kmbayes_parallel <- function(nchains = 4, ...) {
  check_count(nchains, "nchains", 1)
  check_chain_options(list(...))
  by_chain(kmbayes(..., chains = nchains))
}

check_chain_options <- function(given) {
  if ("chains" %in% names(given)) fail("nchains sets the number of chains. Leave chains out.")
  if (!identical(given[["combine"]] %||% "pooled", "pooled")) {
    fail("Only combine = \"pooled\" has chains over all the rows. Leave combine out, or call kmbayes().")
  }
}

chain_list <- function(fits) structure(fits, class = c("fbkmr_chains", "bkmrfit.list", "list"))

by_chain <- function(fit) {
  runs <- origin_of(fit)$runs
  chain <- chain_of_draw(runs)
  chain_list(lapply(unname(split(seq_along(chain), chain)), function(used) holding(fit, spread(runs, fit$iter, used))))
}

# A list of fits of one model to the same data.
check_chains <- function(fits, name) {
  if (!is.list(fits) || inherits(fits, c("bkmrfit", "fbkmr")) || !length(fits)) {
    fail(name, " must be a list of fits, as from kmbayes_parallel().")
  }
  for (fit in fits) check_fit(fit)
  for (fit in fits[-1]) check_same_model(fits[[1]], fit)
}

check_same_model <- function(first, second) {
  model <- function(fit) {
    c(
      lapply(list(y = fit$y, Z = fit$Z, X = fit$X), as.vector),
      list(
        id = subject_numbers(fit), family = fit$family, varsel = fit$varsel, ztest = sort(unique(fit[["ztest"]])),
        groups = match(fit[["groups"]], fit[["groups"]]),
        control.params = control_priors(fit$control.params, fit$family, fit$varsel)
      )
    )
  }
  same <- mapply(function(a, b) isTRUE(all.equal(a, b)), model(first), model(second))
  if (!all(same)) {
    fail(
      "The fits differ in ", listed(names(same)[!same]), ", so they are not chains of one posterior. ",
      "For imputed data sets, give them all to fbkmr()."
    )
  }
}

# One fit with the draws of all. `rows` picks and orders the fits' rows, laid end to end.
joined <- function(fits, class, rows = TRUE) {
  merged <- merged_origins(lapply(fits, origin_of))
  own <- lapply(merged$used, function(used) unique(row_keys(parameter_draws(merged, used))))
  if (anyDuplicated(unlist(own))) {
    caution("Some of the fits hold the same draws, as after the same set.seed(). A repeat adds no accuracy.", "fit")
  }
  fit <- fits[[1]]
  fit[c("chain", "iters")] <- NULL
  fit <- holding(fit, list(runs = merged$runs, used = unlist(merged$used), rows = unlist(merged$rows)[rows]))
  fit$time2 <- do.call(max, lapply(fits, function(each) each$time2))
  structure(fit, class = c("fbkmr_kmbayes", class, "bkmrfit", "list"))
}

kmbayes_combine <- function(fitkm.list, burnin = NULL, excludeburnin = FALSE, reorder = TRUE) {
  check_chains(fitkm.list, "fitkm.list")
  fits <- unname(unclass(fitkm.list))
  lengths <- vapply(fits, function(fit) fit$iter, 1)
  if (!is.null(burnin)) {
    check_count(burnin, "burnin", 0)
    if (burnin >= min(lengths)) fail("burnin must be less than each chain's iter, which is ", min(lengths), ".")
  }
  chain <- rep(seq_along(fits), lengths)
  iters <- sequence(lengths)
  late <- iters > (burnin %||% ceiling(lengths / 2)[chain])
  rows <- if (as_switch(reorder, "reorder")) order(late) else seq_along(late)
  if (as_switch(excludeburnin, "excludeburnin")) rows <- which(late)
  if (!length(rows)) fail("excludeburnin leaves no row. Give a smaller burnin.")
  fit <- joined(fits, "bkmrplusfit", rows)
  fit[c("chain", "iters")] <- list(chain[rows], iters[rows])
  fit
}

comb_bkmrfits <- kmbayes_combine_lowmem <- comb_bkmrfits_lowmem <- kmbayes_combine

kmbayes_continue <- function(fit, ...) {
  check_fit(fit)
  joined(list(fit, run_again(list(fit), list(...))), "bkmrfit.continued")
}

kmbayes_parallel_continue <- function(fitkm.list, ...) {
  check_chains(fitkm.list, "fitkm.list")
  check_chain_options(list(...))
  more <- by_chain(run_again(fitkm.list, list(..., chains = length(fitkm.list))))
  chain_list(Map(function(fit, next_part) joined(list(fit, next_part), "bkmrfit.continued"), fitkm.list, more))
}

# New chains of the fits' model, with the options of their last run and random numbers of their own.
run_again <- function(fits, given) {
  fit <- fits[[1]]
  given <- split_arguments(given)
  allowed <- c("iter", "verbose", "starting.values", "control.params", RUN_OPTIONS)
  refused <- c(setdiff(names(given$keywords), allowed), if (length(given$arguments)) "an argument without a name")
  if (length(refused)) {
    fail("A continued fit keeps its model, so it cannot take ", listed(refused), ". It takes: ", listed(allowed), ".")
  }
  runs <- merged_origins(lapply(fits, origin_of))$runs
  arguments <- c(
    unclass(fit)[intersect(names(fit), c("y", "Z", "X", "id", "iter", "family", "varsel", "ztest", "groups"))],
    runs[[length(runs)]]$options
  )
  arguments[names(given$keywords)] <- given$keywords
  changed <- fit
  changed$control.params <- utils::modifyList(fit$control.params, as.list(arguments[["control.params"]]))
  changed$control.params <- complete_control(changed$control.params, 1 + !is.null(fit[["id"]]), ncol(fit$Z))
  if (!isTRUE(all.equal(changed$control.params[names(PRIOR_DEFAULTS)], fit$control.params[names(PRIOR_DEFAULTS)]))) {
    fail("A continued fit keeps its priors. To change those in control.params, call kmbayes().")
  }
  arguments$control.params <- changed$control.params
  # A script that repeats its set.seed() must not get the same draws again.
  seeds <- vapply(runs, run_seed, 1)
  arguments$seed <- arguments[["seed"]] %||% setdiff(sample.int(.Machine$integer.max, length(seeds) + 1), seeds)[1]
  more <- suppressMessages(do.call(kmbayes, arguments), classes = "fbkmr_message")
  inform(sprintf("New chains add %d draws to the fit's. iter sets only how many rows they fill.", more$kept))
  more
}

# A table for each chain, one under another.
for_each_chain <- function(table) {
  force(table)
  function(x, ...) {
    check_chains(x, "x")
    tables <- once_each(lapply(seq_along(x), function(chain) cbind(as.data.frame(table(x[[chain]], ...)), chain)))
    do.call(rbind, tables)
  }
}

ExtractPIPs_parallel <- for_each_chain(function(...) ExtractPIPs(...))
OverallRiskSummaries_parallel <- for_each_chain(function(...) OverallRiskSummaries(...))
SingVarRiskSummaries_parallel <- for_each_chain(function(...) SingVarRiskSummaries(...))
PredictorResponseUnivar_parallel <- for_each_chain(function(...) PredictorResponseUnivar(...))
PredictorResponseBivar_parallel <- for_each_chain(function(...) PredictorResponseBivar(...))
SamplePred_parallel <- for_each_chain(function(...) SamplePred(...))
