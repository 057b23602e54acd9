# The chains as coda sees them, and bkmrhat's table of their convergence.

# The parameters that vary in this model, side by side under bkmrhat's names.
named_columns <- function(fit, parameters) {
  absent <- c(if (all(fit$X == 0)) "beta", if (!fit$varsel) "delta", if (fit$family != "gaussian") "sigsq.eps")
  parameters <- lapply(parameters[setdiff(names(parameters), absent)], as.matrix)
  labels <- Map(function(values, name) numbered(name, ncol(values)), parameters, names(parameters))
  `colnames<-`(do.call(cbind, parameters), unlist(labels, use.names = FALSE))
}

# The sampler's own chains behind some fits: each draw once and in order, less those in a fit's first `warmup` rows.
true_chains <- function(fits, warmup = 0) {
  merged <- merged_origins(lapply(fits, origin_of))
  chain <- chain_of_draw(merged$runs)
  later <- function(used, rows) {
    if (warmup >= length(rows)) fail("warmup must be less than fit$iter, which is ", length(rows), ".")
    if (warmup) rows[-seq_len(warmup)] else used
  }
  draws <- sort(unique(unlist(Map(later, merged$used, merged$rows))))
  lapply(unname(split(draws, chain[draws])), parameter_draws, origin = merged)
}

convergence_table <- function(fits, warmup = 0, probs = 0.5) {
  chains <- lapply(true_chains(fits, warmup), function(chain) named_columns(fits[[1]], chain[names(chain) != "delta"]))
  # Where chains differ in length, each gives its last draws; one that warmup has cut to a stub gives none.
  sizes <- vapply(chains, nrow, 1)
  long <- if (warmup) sizes >= max(sizes) / 2 else sizes > 0
  size <- min(sizes[long])
  if (size < 8) fail("A chain has only ", size, " different draws, which are too few to diagnose.")
  table <- python("diagnose", lapply(chains[long], function(chain) unname(utils::tail(chain, size))), I(probs))
  structure(table, row.names = colnames(chains[[1]]), chains = sum(long), iter = size, warmup = 0)
}

kmbayes_diagnose <- function(kmobj, warmup = 0, probs = c(0.025, 0.25, 0.5, 0.75, 0.975), digits_summary = 2,
                             print = TRUE, ...) {
  check_no_more(...)
  fits <- if (inherits(kmobj, "bkmrfit")) list(kmobj) else kmobj
  check_chains(fits, "kmobj")
  check_count(warmup, "warmup", 0)
  check_count(digits_summary, "digits_summary", 0)
  check_quantiles(probs, "probs")
  table <- convergence_table(fits, warmup, probs)
  if (as_switch(print, "print")) {
    cat("Chains: ", attr(table, "chains"), ", each with ", attr(table, "iter"), " draws after warm-up\n\n", sep = "")
    shown <- round(table[c("Q5", "Q50", "Q95", "mean", "sd")], digits_summary)
    base::print(cbind(shown, Rhat = round(table$Rhat, 3), table[c("Bulk_ESS", "Tail_ESS")]))
  }
  invisible(table)
}

kmbayes_diag <- kmbayes_diagnose

needs <- function(package, purpose) {
  if (!requireNamespace(package, quietly = TRUE)) {
    fail(purpose, " needs the package ", package, ". Run install.packages(\"", package, "\").", kind = "setup")
  }
}

# bkmrhat attaches coda, so its scripts call these two without a library(coda).
as.mcmc <- function(x, ...) {
  needs("coda", "as.mcmc()")
  coda::as.mcmc(x, ...)
}

as.mcmc.list <- function(x, ...) {
  needs("coda", "as.mcmc.list()")
  if (!inherits(x, "bkmrfit.list")) coda::as.mcmc.list(x, ...) else coda::mcmc.list(lapply(x, coda::as.mcmc, ...))
}

fit_as_mcmc <- function(x, iterstart = 1, thin = 1, ...) {
  check_no_more(...)
  check_count(iterstart, "iterstart", 1)
  check_count(thin, "thin", 1)
  if (iterstart > x$iter) fail("iterstart must be at most fit$iter, which is ", x$iter, ".")
  rows <- seq(iterstart, x$iter, by = thin)
  values <- named_columns(x, unclass(x)[c(if (x$est.h) "h.hat", PARAMETERS)])
  coda::mcmc(`rownames<-`(values[rows, , drop = FALSE], as.integer(rows)), start = iterstart, thin = thin)
}

chains_as_mcmc <- function(x, ...) as.mcmc.list(x, ...)
