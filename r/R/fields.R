# The fields that bkmr's and causalbkmr's own functions read. They can be far larger than the rest of the fit, so they
# are made when they are asked for.

ON_DEMAND <- list(
  data.comps = function(fit) {
    id <- if (!is.null(fit[["id"]])) subject_numbers(fit)
    list(randint = !is.null(id), nlambda = 1 + !is.null(id), crossTT = if (is.null(id)) 0 else outer(id, id, "==") + 0)
  },
  h.hat = function(fit) predicted_rows(fit, origin_of(fit), fit$Z),
  ystar = function(fit) if (fit$family == "binomial") latent_rows(fit)
)

# Those functions ask once for each row of a loop, so each field's last value is kept.
last_made <- new.env()

`$.fbkmr_kmbayes` <- function(x, name) {
  if (name == "fbkmr") note_other_draws(x)
  if (name %in% names(x) || !name %in% names(ON_DEMAND)) {
    return(.subset2(x, name, exact = FALSE))
  }
  if (!identical(last_made[[name]]$fit, x)) last_made[[name]] <- list(fit = x, value = ON_DEMAND[[name]](x))
  last_made[[name]]$value
}

note_other_draws <- function(fit) {
  whole <- tryCatch(is.null(fit[["origin"]]) || is_whole_run(origin_of(fit)), fbkmr_error = function(error) FALSE)
  if (!whole) {
    inform(
      "fit$fbkmr is the first run behind this fit, with all of its chains. Its draws are not those that this fit ",
      "holds, which bkmr's tables use."
    )
  }
}

subject_numbers <- function(fit) {
  id <- unlist(fit[["id"]])
  match(id, unique(id))
}

latent_rows <- function(fit) {
  origin <- origin_of(fit)
  distinct <- unique(origin$rows)
  grouped <- !is.null(fit[["id"]])
  values <- python(
    "latent_outcomes", predicted_rows(fit, origin, fit$Z, fit$X, distinct), I(fit$y),
    if (grouped) I(subject_numbers(fit) - 1), if (grouped) I(parameter_draws(origin, distinct)$lambda[, 2]),
    run_seed(origin$runs[[1]])
  )
  values[match(origin$rows, distinct), , drop = FALSE]
}

run_seed <- function(run) call_method(run$fbkmr, "diagnostics")$seed
