# bkmr's three summaries, which are the fit's own effect tables under other names.

# bkmr's longer tables are tibbles, and scripts may lean on that.
long_table <- function(table) {
  row.names(table) <- NULL
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}

in_order <- function(values) factor(values, unique(values))

OverallRiskSummaries <- function(fit, y = NULL, Z = NULL, X = NULL, qs = seq(0.25, 0.75, by = 0.05), q.fixed = 0.5,
                                 method = "approx", sel = NULL) {
  begin_table(fit, y, Z, X, if (!missing(method)) method, sel)
  check_quantiles(qs, "qs")
  check_quantiles(q.fixed, "q.fixed", 1)
  table <- call_method(fit$fbkmr, "overall_effect", quantiles = I(qs), reference = q.fixed)
  data.frame(quantile = table$quantile, est = table$estimate, sd = table$sd)
}

SingVarRiskSummaries <- function(fit, y = NULL, Z = NULL, X = NULL, which.z = 1:ncol(Z), qs.diff = c(0.25, 0.75),
                                 q.fixed = c(0.25, 0.5, 0.75), method = "approx", sel = NULL, z.names = colnames(Z),
                                 ...) {
  check_no_more(...)
  Z <- begin_table(fit, y, Z, X, if (!missing(method)) method, sel)
  check_quantiles(qs.diff, "qs.diff", 2)
  check_quantiles(q.fixed, "q.fixed")
  chosen <- as_positions(which.z, "which.z", column_names(Z, "z"))
  table <- call_method(fit$fbkmr, "single_exposure_effects", change = qs.diff, others = I(unique(q.fixed)))
  at_quantile <- function(q) {
    cbind(q.fixed = q, chosen_effects(table[table$others == q, ], fit, chosen, exposure_labels(z.names, Z, chosen)))
  }
  table <- do.call(rbind, lapply(unname(q.fixed), at_quantile))
  table$q.fixed <- factor(table$q.fixed)
  structure(long_table(table), qs.diff = qs.diff)
}

SingVarIntSummaries <- function(fit, y = NULL, Z = NULL, X = NULL, which.z = 1:ncol(Z), qs.diff = c(0.25, 0.75),
                                qs.fixed = c(0.25, 0.75), method = "approx", sel = NULL, z.names = colnames(Z), ...) {
  check_no_more(...)
  Z <- begin_table(fit, y, Z, X, if (!missing(method)) method, sel)
  check_quantiles(qs.diff, "qs.diff", 2)
  check_quantiles(qs.fixed, "qs.fixed", 2)
  chosen <- as_positions(which.z, "which.z", column_names(Z, "z"))
  table <- call_method(fit$fbkmr, "interaction_effects", change = qs.diff, others = qs.fixed)
  long_table(chosen_effects(table, fit, chosen, exposure_labels(z.names, Z, chosen)))
}

chosen_effects <- function(table, fit, chosen, labels) {
  rows <- match(fit$exposures[chosen], table$exposure)
  data.frame(variable = in_order(labels), est = table$estimate[rows], sd = table$sd[rows])
}
