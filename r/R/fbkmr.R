# The Python package's own interface. Options and tables are passed on by name, so this file lists none of them.

fbkmr <- function(data, outcome, exposures, covariates = NULL, ...) {
  fbkmr_call("fit", data, outcome = outcome, exposures = exposures, covariates = covariates, ...)
}

fbkmr_load <- function(path) fbkmr_call("load", path)

fbkmr_call <- function(.name, ...) {
  check_text(.name, "The function's name")
  given <- split_arguments(list(...))
  if (.name %in% FITTERS) given <- with_plain_data(given)
  given <- for_python(given, path_first = .name %in% c("load", "read_table"))
  if (.name %in% SEEDED && !"seed" %in% names(given$keywords)) {
    given$keywords$seed <- sample.int(.Machine$integer.max, 1)
  }
  # What is wrong with the data is said before sampling, and should be seen then.
  if (getOption("warn") == 0) {
    before <- options(warn = 1)
    on.exit(options(before))
  }
  python("function", .name, given$arguments, given$keywords)
}

SEEDED <- c("fit", "fit_arrays", "mediate", "simulate")

fbkmr_prior <- function(.name, ...) {
  check_text(.name, "The distribution's name")
  structure(list(name = .name, numbers = list(...)), class = "fbkmr_prior")
}

# Respell the few arguments that R writes differently.
for_python <- function(given, path_first = FALSE) {
  given <- lapply(given, lapply, function(item) if (inherits(item, "formula")) formula_text(item) else item)
  names(given$keywords) <- as.character(names(given$keywords))
  if (path_first && length(given$arguments)) given$arguments[1] <- list(as_path(given$arguments[[1]]))
  for (name in names(Filter(Negate(is.null), given$keywords))) {
    value <- given$keywords[[name]]
    given$keywords[[name]] <- switch(name,
      selection = if (is.character(value) && !identical(value, "auto")) I(value) else value,
      labels = as.list(value),
      priors = if (is.character(value)) value else prior_list(value),
      checkpoint = ,
      path = as_path(value),
      value
    )
  }
  given
}

prior_list <- function(parts) {
  if (!is.list(parts) || inherits(parts, "fbkmr_prior") || length(split_arguments(parts)$arguments)) {
    fail("priors must be a named list, such as list(r = fbkmr_prior(\"InverseUniform\", 0, 100)).")
  }
  structure(split_arguments(parts)$keywords, class = "fbkmr_priors")
}

# Only a list keeps its names on the way, and a change may be written as c(lead = "minimum(lead, 2)").
with_named_changes <- function(given, method) {
  listed <- function(item) {
    is_plain <- is.vector(item) && !is.null(names(item))
    if (is_plain || identical(class(item), "list")) lapply(item, listed) else item
  }
  if (method == "scenario") given[] <- lapply(given, listed)
  if (!is.null(given$keywords$scenarios)) given$keywords$scenarios <- listed(given$keywords$scenarios)
  given
}

call_method <- function(.fit, .name, ...) {
  given <- for_python(split_arguments(list(...)), path_first = .name %in% c("report", "save", "predict", "h"))
  given <- with_named_changes(given, .name)
  value <- python("method", .fit, .name, given$arguments, given$keywords)
  if (is.null(value)) invisible() else value
}

`$.fbkmr` <- function(x, name) {
  if (name == "plot") fail("Draw a figure with plot(fit, \"pips\"), or with another table's name.")
  member <- python("member", x, name)
  if (member$method) function(...) call_method(x, name, ...) else member$value
}

.DollarNames.fbkmr <- function(x, pattern = "") grep(pattern, python("members", x), value = TRUE)

print.fbkmr <- function(x, ...) {
  writeLines(as_native(python("text", x)))
  invisible(x)
}

summary.fbkmr <- function(object, ...) call_method(object, "summary", ...)

plot.fbkmr <- function(x, y = "univariate_response", ..., file = NULL) {
  check_text(y, "The figure's name")
  given <- with_named_changes(for_python(split_arguments(list(...))), y)
  pixels <- python("figure", x, y, as_path(file), given$arguments, given$keywords)
  if (is.null(file)) {
    size <- dim(pixels)
    before <- graphics::par(mar = numeric(4))
    on.exit(graphics::par(before))
    graphics::plot.new()
    graphics::plot.window(c(0, size[1]), c(0, size[2]), asp = 1, xaxs = "i", yaxs = "i")
    graphics::rasterImage(structure(pixels, dim = rev(size), class = "nativeRaster"), 0, 0, size[1], size[2])
  }
  invisible(x)
}
