# Checks of the arguments of bkmr's functions. Each names the argument as the script spells it.

check_text <- function(value, name) {
  if (!is.character(value) || length(value) != 1 || is.na(value)) fail(name, " must be one piece of text.")
}

check_choice <- function(value, name, choices, remedy = "") {
  if (!is.character(value) || length(value) != 1 || !value %in% choices) {
    fail(name, " must be one of ", listed(dQuote(choices, FALSE)), ".", remedy)
  }
}

as_switch <- function(value, name) {
  if (!(is.logical(value) || is.numeric(value)) || length(value) != 1 || !value %in% 0:1) {
    fail(name, " must be TRUE or FALSE.")
  }
  as.logical(value)
}

check_count <- function(value, name, least) {
  if (!is.numeric(value) || length(value) != 1 || !is.finite(value) || value < least || value != round(value)) {
    fail(name, " must be a whole number, ", least, " or more.")
  }
}

check_quantiles <- function(values, name, count = NULL) {
  sized <- if (is.null(count)) length(values) > 0 else length(values) == count
  if (!is.numeric(values) || !sized || anyNA(values) || any(values < 0 | values > 1)) {
    wanted <- if (is.null(count)) "numbers" else c("one number", "two numbers")[count]
    fail(name, " must be ", wanted, " between 0 and 1 (0.75 for the 75th percentile).")
  }
}

check_no_more <- function(...) {
  if (...length()) {
    labels <- names(list(...)) %||% character(...length())
    fail("Unknown argument: ", listed(replace(labels, !nzchar(labels), "one without a name")), ".")
  }
}

# Columns by number, by name, or as TRUE and FALSE.
as_positions <- function(which, name, labels) {
  if (is.factor(which)) which <- as.character(which)
  if (is.logical(which) && length(which) == length(labels) && !anyNA(which)) which <- which(which)
  positions <- if (is.numeric(which)) match(which, seq_along(labels))
  if (is.character(which)) positions <- match(as_utf8(which), as_utf8(labels))
  if (!length(positions) || anyNA(positions)) {
    fail(name, " must pick columns of Z, by a number from 1 to ", length(labels), " or by name: ", listed(labels), ".")
  }
  positions
}

as_numbers <- function(values, name) {
  remedy <- "Code a category as dummies with model.matrix(), or use fbkmr()."
  if (is.data.frame(values)) {
    other <- !vapply(values, function(column) is.numeric(column) || is.logical(column), TRUE)
    if (any(other)) fail(name, " must hold numbers, and its column ", names(values)[other][1], " does not. ", remedy)
    values <- as.matrix(values)
  }
  if (!(is.numeric(values) || is.logical(values)) || length(dim(values)) > 2) {
    fail(name, " must be a vector or matrix of numbers. ", remedy)
  }
  values <- as.matrix(values)
  storage.mode(values) <- "double"
  gaps <- which(!is.finite(values), arr.ind = TRUE)
  if (nrow(gaps)) {
    column <- if (ncol(values) > 1) paste0(" of column ", (colnames(values) %||% seq_len(ncol(values)))[gaps[1, 2]])
    fail(
      name, " has ", nrow(gaps), " missing or infinite values, as in row ", gaps[1, 1], column,
      ". Fill them in, or keep the rows that complete.cases() finds."
    )
  }
  values
}

# New rows for the fitted matrix `like`. Where they carry its column names in another order, the names decide.
as_new_rows <- function(values, name, like) {
  if (is.numeric(values) && is.null(dim(values)) && ncol(like) > 1) values <- t(values)
  values <- as_numbers(values, name)
  if (ncol(values) != ncol(like) || !nrow(values)) {
    fail(name, " is ", nrow(values), " by ", ncol(values), ". It needs ", ncol(like), " columns, and a row or more.")
  }
  labels <- as_utf8(colnames(like))
  given <- as_utf8(colnames(values))
  if (length(labels) && !anyDuplicated(labels) && setequal(given, labels)) {
    values <- values[, match(labels, given), drop = FALSE]
  }
  values
}

check_fit <- function(fit) {
  if (inherits(fit, "fbkmr_kmbayes")) {
    return(invisible())
  }
  if (inherits(fit, "bkmrfit.list")) fail("This is a list of chains. Join them with kmbayes_combine() first.")
  if (inherits(fit, "bkmrfit")) {
    remedy <- masking_note() %||% "For a script that writes bkmr:: or bkmrhat::, call fbkmrjax::replace_bkmr() first."
    fail("This fit was made by bkmr, and has to be fitted again by this package's kmbayes(). ", remedy)
  }
  fail("fit must come from this package's kmbayes(). A fit from fbkmr() has tables of its own, such as fit$pips().")
}

# The start of each of bkmr's tables. It gives Z, with the names of any that the script passed.
begin_table <- function(fit, y = NULL, Z = NULL, X = NULL, method = NULL, sel = NULL) {
  check_fit(fit)
  given <- Filter(Negate(is.null), list(y = y, Z = Z, X = X))
  for (name in names(given)) {
    if (!isTRUE(all.equal(c(as_numbers(given[[name]], name)), c(fit[[name]])))) {
      fail(name, " differs from the ", name, " that was fitted. Leave it out, or fit the new data.")
    }
  }
  if (!is.null(method)) check_choice(method, "method", c("approx", "exact"))
  unused <- c(if (identical(method, "approx")) "method = \"approx\"", if (!is.null(sel)) "sel")
  if (length(unused)) {
    count <- length(origin_of(fit)$used)
    inform("Not needed: ", listed(unused), ". The table averages over all ", count, " draws, none of them burn-in.")
  }
  fitted <- fit$Z
  colnames(fitted) <- colnames(Z) %||% colnames(fitted)
  fitted
}

# The labels of the chosen columns of Z. z.names may label every column, or only these.
exposure_labels <- function(z.names, Z, chosen = seq_len(ncol(Z))) {
  z.names <- as.character(z.names %||% column_names(Z, "z"))
  if (!length(z.names) %in% c(ncol(Z), length(chosen))) fail("z.names needs ", ncol(Z), " names, as Z has columns.")
  if (length(z.names) == ncol(Z)) z.names[chosen] else z.names
}

column_names <- function(values, prefix) {
  numbered <- sprintf("%s%d", prefix, seq_len(ncol(values)))
  labels <- colnames(values) %||% numbered
  ifelse(is.na(labels) | !nzchar(labels), numbered, labels)
}
