\name{OverallRiskSummaries}
\alias{OverallRiskSummaries}
\alias{SingVarRiskSummaries}
\alias{SingVarIntSummaries}
\title{Effects of the mixture and of each exposure}
\description{Differences in h between profiles at the exposures' quantiles. An exposure with two values moves from one to
the other, and a message says where that is not what bkmr does.}
\usage{
OverallRiskSummaries(fit, y = NULL, Z = NULL, X = NULL,
  qs = seq(0.25, 0.75, by = 0.05), q.fixed = 0.5, method = "approx", sel = NULL)
SingVarRiskSummaries(fit, y = NULL, Z = NULL, X = NULL, which.z = 1:ncol(Z),
  qs.diff = c(0.25, 0.75), q.fixed = c(0.25, 0.5, 0.75), method = "approx",
  sel = NULL, z.names = colnames(Z), ...)
SingVarIntSummaries(fit, y = NULL, Z = NULL, X = NULL, which.z = 1:ncol(Z),
  qs.diff = c(0.25, 0.75), qs.fixed = c(0.25, 0.75), method = "approx",
  sel = NULL, z.names = colnames(Z), ...)
}
\arguments{
\item{fit}{A fit from \code{\link{kmbayes}}.}
\item{y, Z, X}{Not needed. If given, they must be the fitted data.}
\item{qs}{The quantiles to which all exposures move together.}
\item{q.fixed}{The quantile that they move from; for a single exposure, the quantiles at which the others are held.}
\item{which.z}{Columns of \code{Z}, by number or name.}
\item{qs.diff}{The quantiles that one exposure moves from and to.}
\item{qs.fixed}{Two quantiles of the others. The interaction is the effect at the second less that at the first.}
\item{method, sel}{Not needed: the table averages over all draws. A message says so.}
\item{z.names}{Labels for the columns of \code{Z}.}
\item{...}{Must be empty.}
}
\value{
Data frames of the posterior mean \code{est} and its \code{sd}: by \code{quantile}; by \code{q.fixed} and \code{variable};
and by \code{variable}.
}
