# Posterior means for the design "subjects" of agreement.R, by importance sampling with beta and sigsq integrated out.
set.seed(5)
data <- bkmr::SimData(n = 60, M = 3)
y <- data$y + rep(rnorm(20, sd = 0.7), 3)
same_subject <- outer(rep(1:20, 3), rep(1:20, 3), "==")
distances <- apply(data$Z, 2, function(z) outer(z, z, "-")^2)
gamma_draw <- function(mean, sd) rgamma(1, mean^2 / sd^2, mean / sd^2)

weighted_draw <- function() {
  lambda <- c(gamma_draw(10, 5), gamma_draw(1, 0.7))
  r <- rexp(3, 10) # its prior has rate 5
  root <- chol(diag(60) + lambda[1] * exp(-drop(distances %*% r)) + lambda[2] * same_subject)
  gram <- crossprod(backsolve(root, cbind(y, data$X), transpose = TRUE))
  shape <- 2 + 59 / 2
  rate <- 1 + (gram[1, 1] - gram[1, 2]^2 / gram[2, 2]) / 2
  c(
    log_weight = 5 * sum(r) - sum(log(diag(root))) - log(gram[2, 2]) / 2 - shape * log(rate),
    beta = gram[1, 2] / gram[2, 2], sigsq.eps = rate / (shape - 1), lambda = lambda
  )
}
set.seed(1)
draws <- t(replicate(12000, weighted_draw()))
weights <- proportions(exp(draws[, 1] - max(draws[, 1])))
means <- colSums(weights * draws[, -1])
print(rbind(mean = means, error = sqrt(colSums(weights^2 * sweep(draws[, -1], 2, means)^2))))
