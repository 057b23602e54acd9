# The simulated designs that bkmr's examples use. They are drawn in R, so that set.seed gives a script the data it had.

sigmoid <- function(value) 4 * stats::plogis(value / 0.3)
product_surface <- function(z, ind) (z[ind[1]] + z[ind[2]] + z[ind[1]] * z[ind[2]] / 2) / 4

true_surface <- function(hfun, active) {
  force(active)
  switch(hfun,
    function(z, ind = active) sigmoid(z[ind[1]]),
    function(z, ind = active) product_surface(z, ind),
    function(z, ind = active) sigmoid(product_surface(z, ind))
  )
}

simulated_exposures <- function(n, M, Zgen) {
  if (Zgen == "unif") {
    return(matrix(stats::runif(n * M, -2, 2), n))
  }
  Z <- matrix(stats::rnorm(n * M), n)
  if (Zgen == "norm") {
    return(Z)
  }
  if (M < 3) fail("Zgen = \"corr\" needs M of 3 or more.")
  correlation <- diag(M)
  correlation[1:3, 1:3] <- c(1, 0.1, 0.95, 0.1, 1, 0.3, 0.95, 0.3, 1)
  axes <- eigen(correlation, symmetric = TRUE)
  Z %*% (t(axes$vectors) * sqrt(axes$values))
}

SimData <- function(n = 100, M = 5, sigsq.true = 0.5, beta.true = 2, hfun = 3, Zgen = "norm", ind = 1:2,
                    family = "gaussian") {
  check_count(n, "n", 1)
  check_count(M, "M", 1)
  check_choice(family, "family", c("gaussian", "binomial"))
  check_choice(Zgen, "Zgen", c("norm", "unif", "corr"), " \"realistic\" needs data that only bkmr::SimData() has.")
  if (!is.numeric(hfun) || !isTRUE(hfun %in% 1:3)) fail("hfun must be 1, 2 or 3.")
  active <- ind[seq_len(min(hfun, 2))]
  if (!all(active %in% seq_len(M))) fail("hfun = ", hfun, " needs ind to pick ", length(active), " of the M columns.")
  if (!is.numeric(sigsq.true) || !isTRUE(sigsq.true >= 0)) fail("sigsq.true must be one number, 0 or more.")
  if (!is.numeric(beta.true) || !isTRUE(is.finite(beta.true))) fail("beta.true must be one number.")
  if (family == "binomial") sigsq.true <- 1

  Z <- simulated_exposures(n, M, Zgen)
  colnames(Z) <- column_names(Z, "z")
  X <- matrix(3 * cos(Z[, 1]) + 2 * stats::rnorm(n))
  HFun <- true_surface(hfun, active)
  h <- apply(unname(Z), 1, HFun)
  y <- drop(X) * beta.true + h + stats::rnorm(n, sd = sqrt(sigsq.true))
  data <- list(
    n = n, M = M, sigsq.true = sigsq.true, beta.true = beta.true, Z = Z, h = h, X = X, y = y, hfun = hfun, HFun = HFun,
    family = family
  )
  if (family == "binomial") data[c("y", "ystar")] <- list(as.numeric(y > 0), y)
  data
}
