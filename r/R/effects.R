# bkmr's three summaries, which are the fit's own effect tables under other names.

# bkmr's longer tables are tibbles, and scripts may lean on that.
long_table <- function(table) {
  row.names(table) <- NULL
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}

in_order <- function(values) factor(values, unique(values))

# One of the fit's effect tables. `as_bkmr` has bkmr's names for its arguments, which its warnings may suggest.
effect_table <- function(fit, name, keywords, as_bkmr) {
  own <- c(paste(names(keywords), "="), "The table's column 'outside'")
  spelt <- c(paste(as_bkmr, "="), "attr(table, \"outside\")")
  respell <- function(heard) {
    text <- heard$message
    for (k in seq_along(own)) text <- gsub(own[k], spelt[k], text, fixed = TRUE, useBytes = TRUE)
    caution(text, "fit")
    invokeRestart("muffleWarning")
  }
  withCallingHandlers(python("effects", as_pool(origin_of(fit)), name, keywords), fbkmr_fit_warning = respell)
}

# An exposure with two values goes from one to the other, and is never held between them. bkmr takes its quantiles.
note_two_values <- function(Z, labels = column_names(Z, "z"), moved = NULL, held = numeric()) {
  for (j in which(apply(Z, 2, function(z) length(unique(z)) == 2))) {
    ends <- range(Z[, j])
    at <- function(qs) unname(stats::quantile(Z[, j], qs))
    if (length(unique(moved)) == 2 && !setequal(at(moved), ends)) {
      inform(
        labels[j], " has two values, so it moves from ", paste(ends[order(moved)], collapse = " to "),
        ". bkmr moves it between its quantiles, from ", paste(at(moved), collapse = " to "),
        if (diff(at(moved)) == 0) ", which gives 0", "."
      )
    }
    if (!all(at(held) %in% ends)) {
      inform(labels[j], " has two values, so it is held at ", ends[1], " where bkmr holds it between them.")
    }
  }
}

OverallRiskSummaries <- function(fit, y = NULL, Z = NULL, X = NULL, qs = seq(0.25, 0.75, by = 0.05), q.fixed = 0.5,
                                 method = "approx", sel = NULL) {
  Z <- begin_table(fit, y, Z, X, if (!missing(method)) method, sel)
  check_quantiles(qs, "qs")
  check_quantiles(q.fixed, "q.fixed", 1)
  note_two_values(Z, held = c(qs, q.fixed))
  table <- effect_table(fit, "overall_effect", list(quantiles = I(qs), reference = q.fixed), c("qs", "q.fixed"))
  in_bkmr_columns(table["quantile"], table)
}

SingVarRiskSummaries <- function(fit, y = NULL, Z = NULL, X = NULL, which.z = 1:ncol(Z), qs.diff = c(0.25, 0.75),
                                 q.fixed = c(0.25, 0.5, 0.75), method = "approx", sel = NULL, z.names = colnames(Z),
                                 ...) {
  check_no_more(...)
  Z <- begin_table(fit, y, Z, X, if (!missing(method)) method, sel)
  check_quantiles(qs.diff, "qs.diff", 2)
  check_quantiles(q.fixed, "q.fixed")
  chosen <- as_positions(which.z, "which.z", column_names(Z, "z"))
  note_two_values(Z[, chosen, drop = FALSE], column_names(Z, "z")[chosen], moved = qs.diff)
  note_two_values(Z, held = q.fixed)
  keywords <- list(change = qs.diff, others = I(unique(q.fixed)))
  table <- effect_table(fit, "single_exposure_effects", keywords, c("qs.diff", "q.fixed"))
  at_quantile <- function(q) chosen_rows(table[table$others == q, ], fit, chosen)
  labels <- data.frame(
    q.fixed = factor(rep(unname(q.fixed), each = length(chosen))),
    variable = in_order(exposure_labels(z.names, Z, chosen))
  )
  structure(long_table(in_bkmr_columns(labels, do.call(rbind, lapply(q.fixed, at_quantile)))), qs.diff = qs.diff)
}

SingVarIntSummaries <- function(fit, y = NULL, Z = NULL, X = NULL, which.z = 1:ncol(Z), qs.diff = c(0.25, 0.75),
                                qs.fixed = c(0.25, 0.75), method = "approx", sel = NULL, z.names = colnames(Z), ...) {
  check_no_more(...)
  Z <- begin_table(fit, y, Z, X, if (!missing(method)) method, sel)
  check_quantiles(qs.diff, "qs.diff", 2)
  check_quantiles(qs.fixed, "qs.fixed", 2)
  chosen <- as_positions(which.z, "which.z", column_names(Z, "z"))
  once_each(for (qs in list(qs.diff, qs.fixed)) note_two_values(Z, moved = qs))
  keywords <- list(change = qs.diff, others = qs.fixed)
  table <- effect_table(fit, "interaction_effects", keywords, c("qs.diff", "qs.fixed"))
  labels <- data.frame(variable = in_order(exposure_labels(z.names, Z, chosen)))
  long_table(in_bkmr_columns(labels, chosen_rows(table, fit, chosen)))
}

chosen_rows <- function(table, fit, chosen) table[match(as_utf8(fit$exposures[chosen]), as_utf8(table$exposure)), ]

# Scripts bind such tables together, so which estimates lie outside the data is an attribute, and no column.
in_bkmr_columns <- function(labels, table) {
  structure(data.frame(labels, est = table$estimate, sd = table$sd), outside = table[["outside"]])
}
