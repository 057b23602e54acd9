# The forms that data takes in R alone: mice's objects, and matrices within a data frame.

FITTERS <- c("fit", "mediate")
INDEXING <- c("lags", "indices")
FIRST_ARGUMENTS <- c("data", "outcome", "exposures", "covariates")

# The arguments of one of the FITTERS, with the data as a table, a path or a list of them.
with_plain_data <- function(given) {
  unnamed <- utils::head(setdiff(FIRST_ARGUMENTS, names(given$keywords)), length(given$arguments))
  keywords <- c(stats::setNames(given$arguments[seq_along(unnamed)], unnamed), given$keywords)
  if (!is.null(keywords[["data"]])) {
    data <- keywords$data <- plain_data(keywords$data)
    parts <- matrix_columns(if (is.list(data) && !is.data.frame(data) && length(data)) data[[1]] else data)
    # A matrix that is one exposure, by its lags or as an index, keeps its name everywhere else.
    indexed <- as_utf8(c(character(), names(keywords[["lags"]]), names(keywords[["indices"]])))
    for (name in intersect(names(keywords), c("exposures", "covariates", "log", "selection", "groups", INDEXING))) {
      spread <- if (name %in% INDEXING) parts else parts[!names(parts) %in% indexed]
      if (name %in% INDEXING && !is.null(names(keywords[[name]]))) keywords[[name]] <- as.list(keywords[[name]])
      if (length(spread)) keywords[name] <- list(expanded(keywords[[name]], spread))
    }
  }
  list(arguments = given$arguments[seq_along(given$arguments) > length(unnamed)], keywords = keywords)
}

plain_data <- function(data) {
  if (inherits(data, "mids")) {
    needs("mice", "A mids object")
    data <- mice::complete(data, "all")
  }
  if (inherits(data, c("imputationList", "amelia"))) data <- data$imputations
  is_table <- function(item) is.data.frame(item) || is.matrix(item)
  if (is.list(data) && !is.data.frame(data) && length(data) && all(vapply(data, is_table, TRUE))) {
    # mice::complete(include = TRUE) puts the incomplete original first, as "0".
    return(unname(unclass(data)[(names(data) %||% character(length(data))) != "0"]))
  }
  as_path(data)
}

# The names that each matrix of a data frame is spread over.
matrix_columns <- function(data) {
  wide <- if (is.data.frame(data)) Filter(function(column) NCOL(column) > 1, as.list(data))
  parts <- Map(function(column, name) names(spread_column(column, name)), wide, names(wide))
  stats::setNames(parts, as_utf8(names(wide)))
}

# Names, a list of them or a formula, with each matrix's columns in its place.
expanded <- function(value, parts) {
  columns <- function(name) parts[[match(as_utf8(name), names(parts))]] %||% name
  if (is.character(value)) {
    found <- as.character(unlist(lapply(value, columns)))
    if (inherits(value, "AsIs")) I(found) else found
  } else if (is.list(value)) {
    lapply(value, expanded, parts)
  } else if (is.name(value) && as_utf8(value) %in% names(parts)) {
    call("(", Reduce(function(sum, term) call("+", sum, term), lapply(as_native(columns(value)), as.name)))
  } else if (is.call(value) && deparse(value[[1]])[1] %in% c("~", "+", "-", ":", "*", "^", "(")) {
    # Within any other call, + would add the columns up.
    for (position in seq_along(value)[-1]) value[[position]] <- expanded(value[[position]], parts)
    value
  } else {
    value
  }
}
