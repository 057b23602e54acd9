\name{kmbayes}
\alias{kmbayes}
\alias{print.fbkmr_kmbayes}
\alias{summary.fbkmr_kmbayes}
\title{Fit bkmr's model}
\description{
Fits \eqn{y = h(Z) + X\beta + \epsilon}{y = h(Z) + X beta + error} with bkmr's defaults: nothing is scaled, there is no
intercept, and every exposure is kept. The chains run until they converge. \code{set.seed} governs them.
}
\usage{
kmbayes(y, Z, X = NULL, iter = 1000, family = "gaussian", id = NULL,
  verbose = TRUE, Znew = NULL, starting.values = NULL, control.params = NULL,
  varsel = FALSE, groups = NULL, knots = NULL, ztest = NULL,
  rmethod = "varying", est.h = FALSE, ...)
\method{print}{fbkmr_kmbayes}(x, digits = 5, ...)
\method{summary}{fbkmr_kmbayes}(object, q = c(0.025, 0.975), digits = 5,
  show_ests = TRUE, show_MH = TRUE, ...)
}
\arguments{
\item{y, Z, X}{The outcome, the exposures and the covariates: numbers, a row for each observation, none missing.}
\item{iter}{How many rows the fit's matrices of draws have. It does not set the chains' length.}
\item{family}{\code{"gaussian"}, or \code{"binomial"} for a probit model of 0 and 1.}
\item{id}{Each row's subject, for a random intercept.}
\item{verbose}{Whether to show progress.}
\item{Znew}{Exposures at which to keep draws of h, as \code{fit$hnew}.}
\item{starting.values, knots}{Not needed. A message says so.}
\item{control.params}{A list of priors. \code{mu.lambda} and \code{sigma.lambda}: the mean and sd of lambda's Gamma, with
  a second value for the random intercept. \code{a.sigsq} and \code{b.sigsq}: the shape and rate of the precision's Gamma.
  \code{a.p0} and \code{b.p0}: the Beta on inclusion. \code{r.prior}: \code{"invunif"} or \code{"unif"} between
  \code{r.a} and \code{r.b}, or \code{"gamma"} with \code{mu.r} and \code{sigma.r}. Those four may have a value for
  each exposure. Jump sizes, \code{r.muprop} and the \code{verbose_} options are accepted and not needed.}
\item{varsel}{Whether to select exposures. \code{groups} and \code{ztest} turn it on.}
\item{groups}{A label for each exposure. A group has at most one member in the model at a time.}
\item{ztest}{The columns of \code{Z} to select among. The rest are always kept.}
\item{rmethod}{\code{"varying"}. \code{"equal"} and \code{"fixed"} are errors wherever they would change the model.}
\item{est.h}{Whether to keep draws of h at the fitted rows, as \code{fit$h.hat}.}
\item{...}{For \code{kmbayes}, the options of \code{\link{fbkmr}} that leave the model as it is, such as \code{draws},
  \code{chains} and \code{checkpoint}.}
\item{x, object}{A fit.}
\item{q}{The quantiles to print.}
\item{digits}{Decimal places.}
\item{show_ests, show_MH}{Whether to print the estimates, and the chains' ESS and R-hat.}
}
\details{
The sampler keeps \code{fit$kept} draws, all after warm-up, from chains that are laid end to end. Row i of each matrix
holds draw \code{floor((i - 1) * kept / iter) + 1}: draws are evenly thinned, or repeated side by side, to fill
\code{iter} rows. No row is burn-in, and a row is the same draw in every matrix.

If a script keeps only some rows, and sets \code{fit$iter} to match, the tables are those of these rows. Edited values, and
rows from another fit, are errors: join fits with \code{\link{kmbayes_combine}}.
}
\value{
A list with the draws \code{beta}, \code{sigsq.eps}, \code{lambda}, \code{r} and \code{delta}; the data and arguments; and
\code{fbkmr}, the same fit as \code{\link{fbkmr}} would return it. It survives \code{saveRDS}.
\code{fit$h.hat}, \code{fit$ystar} and \code{fit$data.comps}, which bkmr's own functions read, are made when asked for.
}
\examples{
\dontrun{
data <- SimData(n = 200, M = 4)
fit <- kmbayes(data$y, data$Z, data$X, varsel = TRUE)
summary(fit)
fit$fbkmr$report("report.html")
}
}
