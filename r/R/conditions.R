# Errors, warnings and messages, each with a class that a script can catch.

condition <- function(text, classes, ...) {
  structure(list(message = text, call = NULL, ...), class = c(classes, "condition"))
}

fail <- function(..., kind = "data", traceback = NULL) {
  stop(condition(paste0(...), c(paste0("fbkmr_", kind, "_error"), "fbkmr_error", "error"), traceback = traceback))
}

caution <- function(text, kind) {
  warning(condition(text, c(paste0("fbkmr_", kind, "_warning"), "fbkmr_warning", "warning")))
}

inform <- function(...) {
  message(condition(paste0(..., "\n"), c("fbkmr_message", "message")))
}

listed <- function(values) paste(values, collapse = ", ")

`%||%` <- function(value, otherwise) if (is.null(value)) otherwise else value
