# bkmr's curves and surfaces of h.

# A function that gives h over a grid of one or two exposures, with the others at the quantiles `held`.
surface_of <- function(fit, ngrid, q.fixed, min.plot.dist, center) {
  check_count(ngrid, "ngrid", 1)
  check_quantiles(q.fixed, "q.fixed", 1)
  min.plot.dist <- min.plot.dist %||% Inf
  if (!is.numeric(min.plot.dist) || !isTRUE(min.plot.dist >= 0)) fail("min.plot.dist must be one number, 0 or more.")
  center <- as_switch(center, "center")
  observed <- as_profiles(fit, fit$Z)
  pool <- as_pool(origin_of(fit))
  function(moving, held = rep(q.fixed, ncol(observed))) {
    if (anyDuplicated(moving)) fail("A surface needs two different exposures.")
    found <- python("surface", pool, observed, I(moving - 1), I(held), ngrid, min.plot.dist, center)
    colnames(found$grid) <- numbered("z", length(moving))
    data.frame(found$grid, est = found$est, se = found$se)
  }
}

PredictorResponseUnivar <- function(fit, y = NULL, Z = NULL, X = NULL, which.z = 1:ncol(Z), method = "approx",
                                    ngrid = 50, q.fixed = 0.5, sel = NULL, min.plot.dist = Inf, center = TRUE,
                                    z.names = colnames(Z), ...) {
  check_no_more(...)
  Z <- begin_table(fit, y, Z, X, if (!missing(method)) method, sel)
  chosen <- as_positions(which.z, "which.z", column_names(Z, "z"))
  variable <- rep(in_order(exposure_labels(z.names, Z, chosen)), each = ngrid)
  curves <- lapply(chosen, surface_of(fit, ngrid, q.fixed, min.plot.dist, center))
  long_table(cbind(variable, do.call(rbind, curves)))
}

PredictorResponseBivarPair <- function(fit, y = NULL, Z = NULL, X = NULL, whichz1 = 1, whichz2 = 2, whichz3 = NULL,
                                       method = "approx", prob = 0.5, q.fixed = 0.5, sel = NULL, ngrid = 50,
                                       min.plot.dist = 0.5, center = TRUE, ...) {
  check_no_more(...)
  Z <- begin_table(fit, y, Z, X, if (!missing(method)) method, sel)
  surface <- surface_of(fit, ngrid, q.fixed, min.plot.dist, center)
  labels <- column_names(Z, "z")
  pair <- c(as_positions(whichz1, "whichz1", labels), as_positions(whichz2, "whichz2", labels))
  if (length(pair) != 2) fail("whichz1 and whichz2 must each pick one column of Z.")
  held <- held_beside(labels, whichz3, prob, q.fixed)
  long_table(surface(pair, held(pair)))
}

# A function that gives each exposure's quantile beside a pair. As in bkmr, a third exposure is always at `prob`.
held_beside <- function(labels, whichz3, prob, q.fixed) {
  check_quantiles(prob, "prob", 1)
  named <- if (!is.null(whichz3)) as_positions(whichz3, "whichz3", labels)
  if (is.null(named) && prob != q.fixed && length(labels) > 2) {
    inform(
      "As in bkmr, the first column of Z outside a pair is held at prob = ", prob,
      ", and only any others at q.fixed = ", q.fixed, ". To hold them all alike, give prob and q.fixed the same value."
    )
  }
  function(pair) {
    if (any(named %in% pair)) fail("whichz3 must differ from the pair whose surface is drawn.")
    replace(rep(q.fixed, length(labels)), named %||% utils::head(setdiff(seq_along(labels), pair), 1), prob)
  }
}

PredictorResponseBivar <- function(fit, y = NULL, Z = NULL, X = NULL, z.pairs = NULL, method = "approx", ngrid = 50,
                                   q.fixed = 0.5, sel = NULL, min.plot.dist = 0.5, center = TRUE, z.names = colnames(Z),
                                   verbose = TRUE, ..., whichz3 = NULL, prob = 0.5) {
  check_no_more(...)
  Z <- begin_table(fit, y, Z, X, if (!missing(method)) method, sel)
  surface <- surface_of(fit, ngrid, q.fixed, min.plot.dist, center)
  labels <- exposure_labels(z.names, Z)
  pairs <- exposure_pairs(z.pairs, labels)
  held <- held_beside(labels, whichz3, prob, q.fixed)
  verbose <- as_switch(verbose, "verbose")
  surfaces <- lapply(seq_len(nrow(pairs)), function(i) {
    if (verbose) cat(sprintf("\rSurface %d of %d", i, nrow(pairs)), if (i == nrow(pairs)) "\n", file = stderr())
    surface(pairs[i, ], held(pairs[i, ]))
  })
  variable <- function(side) rep(in_order(labels)[pairs[, side]], each = ngrid^2)
  long_table(cbind(variable1 = variable(1), variable2 = variable(2), do.call(rbind, surfaces)))
}

# A row of two positions for each pair. An exposure beside itself, as expand.grid() makes, is no pair.
exposure_pairs <- function(z.pairs, labels) {
  if (length(labels) < 2) fail("A surface needs two exposures, and this fit has one.")
  if (is.null(z.pairs)) {
    return(unname(which(upper.tri(diag(length(labels))), arr.ind = TRUE)))
  }
  if (NCOL(z.pairs) != 2) fail("z.pairs needs two columns, and a row for each pair.")
  pairs <- do.call(cbind, lapply(as.data.frame(z.pairs), as_positions, "z.pairs", labels))
  pairs <- unique(unname(pairs[pairs[, 1] != pairs[, 2], , drop = FALSE]))
  if (!nrow(pairs)) fail("z.pairs needs a pair of different exposures.")
  pairs
}

PredictorResponseBivarLevels <- function(pred.resp.df, Z = NULL, qs = c(0.25, 0.5, 0.75), both_pairs = TRUE,
                                         z.names = NULL) {
  columns <- c("variable1", "variable2", "z1", "z2", "est", "se")
  if (!all(columns %in% names(pred.resp.df))) fail("pred.resp.df must come from PredictorResponseBivar().")
  if (is.null(Z)) fail("Give Z, whose quantiles set the levels.")
  check_quantiles(qs, "qs")
  Z <- as_numbers(Z, "Z")
  cells <- as.data.frame(pred.resp.df)[columns]
  labels <- surface_labels(cells, Z, z.names)
  cells[1:2] <- lapply(cells[1:2], function(variable) match(as_utf8(variable), as_utf8(labels)))
  if (as_switch(both_pairs, "both_pairs")) {
    mirrored <- stats::setNames(cells[c(2, 1, 4, 3, 5, 6)], columns)
    absent <- !paste(mirrored$variable1, mirrored$variable2) %in% paste(cells$variable1, cells$variable2)
    cells <- rbind(cells, mirrored[absent, ])
  }
  slices <- function(pair) {
    lines <- unique(pair$z2)
    do.call(rbind, lapply(unname(qs), function(q) {
      nearest <- lines[which.min(abs(lines - stats::quantile(Z[, pair$variable2[1]], q)))]
      cbind(pair[pair$z2 == nearest, ], quantile = q)
    }))
  }
  table <- do.call(rbind, lapply(split(cells, cells[2:1], drop = TRUE), slices))
  table[1:2] <- lapply(table[1:2], function(position) labels[position])
  table$quantile <- in_order(table$quantile)
  long_table(table[c("variable1", "variable2", "z1", "quantile", "est", "se")])
}

# What the surfaces call each column of Z.
surface_labels <- function(cells, Z, z.names) {
  used <- unique(c(as.character(cells$variable1), as.character(cells$variable2)))
  for (labels in list(exposure_labels(z.names, Z), levels(cells$variable1))) {
    if (length(labels) == ncol(Z) && all(as_utf8(used) %in% as_utf8(labels))) {
      return(labels)
    }
  }
  fail("Z has no columns named ", listed(used), ". Give the z.names that PredictorResponseBivar() was given.")
}
