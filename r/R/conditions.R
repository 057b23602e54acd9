# Errors, warnings and messages, each with a class that a script can catch.

condition <- function(text, classes, ...) {
  structure(list(message = as_native(text), call = NULL, ...), class = c(classes, "condition"))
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

# The value of `code`, with each of its messages and warnings said once.
once_each <- function(code) {
  said <- character()
  skip_repeat <- function(restart) {
    function(heard) if (heard$message %in% said) invokeRestart(restart) else said <<- c(said, heard$message)
  }
  withCallingHandlers(code, fbkmr_message = skip_repeat("muffleMessage"), fbkmr_warning = skip_repeat("muffleWarning"))
}

listed <- function(values) paste(as_utf8(values), collapse = ", ")

`%||%` <- function(value, otherwise) if (is.null(value)) otherwise else value
