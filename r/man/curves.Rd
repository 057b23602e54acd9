\name{PredictorResponseUnivar}
\alias{PredictorResponseUnivar}
\alias{PredictorResponseBivar}
\alias{PredictorResponseBivarPair}
\alias{PredictorResponseBivarLevels}
\title{Curves and surfaces of h}
\description{h along one exposure or over two, with the others held; and slices of such surfaces.}
\usage{
PredictorResponseUnivar(fit, y = NULL, Z = NULL, X = NULL, which.z = 1:ncol(Z),
  method = "approx", ngrid = 50, q.fixed = 0.5, sel = NULL, min.plot.dist = Inf,
  center = TRUE, z.names = colnames(Z), ...)
PredictorResponseBivar(fit, y = NULL, Z = NULL, X = NULL, z.pairs = NULL,
  method = "approx", ngrid = 50, q.fixed = 0.5, sel = NULL, min.plot.dist = 0.5,
  center = TRUE, z.names = colnames(Z), verbose = TRUE, ..., whichz3 = NULL,
  prob = 0.5)
PredictorResponseBivarPair(fit, y = NULL, Z = NULL, X = NULL, whichz1 = 1,
  whichz2 = 2, whichz3 = NULL, method = "approx", prob = 0.5, q.fixed = 0.5,
  sel = NULL, ngrid = 50, min.plot.dist = 0.5, center = TRUE, ...)
PredictorResponseBivarLevels(pred.resp.df, Z = NULL, qs = c(0.25, 0.5, 0.75),
  both_pairs = TRUE, z.names = NULL)
}
\arguments{
\item{fit}{A fit from \code{\link{kmbayes}}.}
\item{y, Z, X}{Not needed. If given, they must be the fitted data.}
\item{which.z, whichz1, whichz2}{Columns of \code{Z}, by number or name.}
\item{z.pairs}{Two columns that pick exposures, and a row for each pair. By default, all pairs.}
\item{whichz3, prob}{An exposure to hold at a quantile of its own, and that quantile. As in bkmr there is always one:
  by default, the first column of \code{Z} outside the pair.}
\item{ngrid}{How many points span each exposure's range.}
\item{q.fixed}{The one quantile at which the other exposures are held.}
\item{min.plot.dist}{A point further than this from every observation, in the units of \code{Z}, gets \code{NA}.
  \code{NULL} masks none.}
\item{center}{Whether to subtract the estimate's mean over the grid. \code{se} remains the sd of h itself.}
\item{verbose}{Whether to show progress.}
\item{pred.resp.df}{The result of \code{PredictorResponseBivar}. Slicing it needs \code{Z}.}
\item{qs}{Quantiles of the second exposure. Each slice is the grid's nearest line.}
\item{both_pairs}{Whether to slice each surface the other way too.}
\item{method, sel}{Not needed: the table averages over all draws. A message says so.}
\item{z.names}{Labels for the columns of \code{Z}.}
\item{...}{Must be empty.}
}
\value{
Data frames of \code{est} and \code{se}, by \code{variable} and \code{z}; by \code{variable1}, \code{variable2}, \code{z1}
and \code{z2}; by \code{z1} and \code{z2}; and by \code{variable1}, \code{variable2}, \code{z1} and \code{quantile}.
}
