# Values between R and Python. fbkmr_jax/bridge/wire.py is the other end.

write_value <- function(value, folder) {
  numbers <- file(file.path(folder, "value.bin"), "wb")
  on.exit(close(numbers))
  written <- 0
  put <- function(values, type = typeof(values)) {
    node <- list(type = type, at = sprintf("%.0f", written), count = length(values))
    writeBin(as.vector(unclass(values)), numbers, endian = "little")
    written <<- written + length(values) * switch(typeof(values), double = 8, raw = 1, 4)
    node
  }
  tree <- jsonlite::toJSON(encode(value, put), auto_unbox = TRUE)
  writeLines(tree, file.path(folder, "value.json"), useBytes = TRUE)
}

# One value arrives as a scalar, unless it is wrapped in I(). Only a list keeps its names.
encode <- function(value, put) {
  if (is.null(value)) {
    list(type = "null")
  } else if (inherits(value, "fbkmr")) {
    list(type = "fit", key = .subset2(value, "key"), file = put(.subset2(value, "file")))
  } else if (inherits(value, "fbkmr_pool")) {
    c(list(type = "pool"), lapply(unclass(value), encode, put))
  } else if (inherits(value, "fbkmr_path")) {
    list(type = "path", bytes = hexadecimal(unclass(value)))
  } else if (inherits(value, "fbkmr_priors")) {
    list(type = "priors", parts = encode(unclass(value), put))
  } else if (inherits(value, "fbkmr_prior")) {
    c(list(type = "prior", name = value$name), lapply(split_arguments(value$numbers), encode, put))
  } else if (is.data.frame(value) || (is.matrix(value) && !is.null(colnames(value)))) {
    encode_frame(as.data.frame(value), put)
  } else if (is.list(value)) {
    node <- list(type = "list", items = unname(lapply(value, encode, put)))
    if (!is.null(names(value))) node$names <- sent_text(names(value))
    node
  } else if (is.matrix(value)) {
    c(encode_column(as.vector(value), put), list(dim = dim(value)))
  } else if (is.atomic(value)) {
    c(encode_column(value, put), scalar = length(value) == 1 && !inherits(value, "AsIs"))
  } else {
    fail("Cannot pass a value of class ", class(value)[1], " to Python. Give numbers, text, lists or data frames.")
  }
}

encode_frame <- function(frame, put) {
  columns <- do.call(c, c(list(list()), unname(Map(spread_column, as.list(frame), names(frame)))))
  node <- list(
    type = "frame", rows = nrow(frame), names = sent_text(names(columns)),
    columns = unname(lapply(columns, encode_column, put))
  )
  if (.row_names_info(frame) > 0) {
    labels <- attr(frame, "row.names")
    node$index <- encode_column(if (is.integer(labels)) labels - 1L else labels, put)
  }
  node
}

# A column that is a matrix, as from scale() or poly(), becomes `name`, or `name.1`, `name.2`, ...
spread_column <- function(column, name) {
  if (length(dim(column)) != 2) {
    return(stats::setNames(list(column), name))
  }
  parts <- lapply(seq_len(ncol(column)), function(j) if (is.list(column)) column[[j]] else unclass(column)[, j])
  labels <- colnames(column) %||% as.character(seq_along(parts))
  if (length(parts) != 1) name <- paste0(as_native(name), ".", as_native(labels), recycle0 = TRUE)
  stats::setNames(parts, name)
}

encode_column <- function(column, put) {
  coded <- function(type, codes, levels, ...) {
    list(type = type, codes = put(replace(codes - 1L, is.na(codes), -1L)), levels = sent_text(levels), ...)
  }
  if (inherits(column, "haven_labelled")) column <- without_declared_missing(column)
  if (is.factor(column)) {
    known <- levels(column)[!is.na(levels(column))]
    coded("factor", match(as.character(column), known), known, ordered = is.ordered(column))
  } else if (is.character(column)) {
    known <- unique(as.vector(column)[!is.na(column)])
    coded("text", match(column, known), known)
  } else if (inherits(column, "Date")) {
    list(type = "time", seconds = put(86400 * as.numeric(column)))
  } else if (inherits(column, "POSIXt")) {
    clock <- as.POSIXlt(column) # the time as R shows it
    seconds <- 86400 * as.numeric(as.Date(clock)) + 3600 * clock$hour + 60 * clock$min + clock$sec
    list(type = "time", seconds = put(seconds))
  } else if (inherits(column, "integer64")) {
    put(column, "integer64")
  } else if (typeof(column) %in% c("double", "integer", "logical") && length(dim(column)) < 2) {
    put(column)
  } else {
    list(type = "unusable", count = NROW(column))
  }
}

without_declared_missing <- function(column) {
  values <- as.vector(unclass(column))
  range <- attr(column, "na_range")
  values[values %in% attr(column, "na_values")] <- NA
  if (!is.null(range)) values[which(values >= range[1] & values <= range[2])] <- NA
  values
}

# R's one list of arguments as Python's two.
split_arguments <- function(given) {
  labels <- names(given) %||% character(length(given))
  named <- nzchar(labels)
  if (anyDuplicated(labels[named])) fail(labels[named][duplicated(labels[named])][1], " is given twice. Give it once.")
  list(arguments = unname(given[!named]), keywords = stats::setNames(given[named], labels[named]))
}

read_value <- function(folder) {
  numbers <- file(file.path(folder, "value.bin"), "rb")
  on.exit(close(numbers))
  take <- function(node) {
    seek(numbers, node$at)
    readBin(numbers, node$type, node$count, endian = "little")
  }
  decode(jsonlite::read_json(file.path(folder, "value.json")), take)
}

decode <- function(node, take) {
  text <- function(field) received_text(node[[field]])
  codes <- function() match(take(node$codes) + 1L, seq_along(node$levels))
  value <- switch(node$type,
    null = NULL,
    list = stats::setNames(lapply(node$items, decode, take), if (!is.null(node$names)) text("names")),
    frame = decode_frame(node, take),
    fit = structure(list(key = node$key, file = take(node$file)), class = "fbkmr"),
    text = text("levels")[codes()],
    factor = factor(codes(), seq_along(node$levels), text("levels"), ordered = node$ordered),
    time = .POSIXct(decode(node$seconds, take), "UTC"),
    take(node)
  )
  if (node$type == "double") value[is.na(value)] <- NA
  if (length(node[["dim"]])) dim(value) <- unlist(node[["dim"]])
  if (length(dim(value)) && !is.null(node$dimnames)) dimnames(value) <- decode(node$dimnames, take)
  value
}

decode_frame <- function(node, take) {
  columns <- stats::setNames(lapply(node$columns, decode, take), received_text(node$names))
  frame <- structure(columns, class = "data.frame", row.names = .set_row_names(node$rows))
  if (!is.null(node$index)) {
    labels <- decode(node$index, take)
    row.names(frame) <- if (is.integer(labels) && !anyDuplicated(labels)) labels + 1L else make.unique(paste(labels))
  }
  frame
}
