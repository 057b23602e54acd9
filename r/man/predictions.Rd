\name{SamplePred}
\alias{SamplePred}
\alias{ComputePostmeanHnew}
\alias{predict.fbkmr_kmbayes}
\title{h and the mean outcome at new rows}
\description{The mean and covariance of h, and draws of h plus the covariates' part. Any random intercept is left at 0.}
\usage{
ComputePostmeanHnew(fit, y = NULL, Z = NULL, X = NULL, Znew = NULL,
  sel = NULL, method = "approx")
SamplePred(fit, Znew = NULL, Xnew = NULL, Z = NULL, X = NULL, y = NULL,
  sel = NULL, type = c("link", "response"), ...)
\method{predict}{fbkmr_kmbayes}(object, ptype = c("mean", "sd.fit"), ..., sel = NULL)
}
\arguments{
\item{fit, object}{A fit from \code{\link{kmbayes}}.}
\item{y, Z, X}{Not needed. If given, they must be the fitted data.}
\item{Znew, Xnew}{New rows; by default the fitted ones. Columns that have the fitted names are matched by name, and others
  by position. One row of \code{Xnew} serves every row of \code{Znew}.}
\item{sel}{The rows of the fit that \code{SamplePred} takes; by default every tenth of the second half, or 100 if that is
  more. \code{ComputePostmeanHnew} uses all draws, and says so. \code{predict} takes each different row once.}
\item{method}{Not needed: the result averages over the draws.}
\item{type}{\code{"response"} gives probabilities for a binary outcome.}
\item{ptype}{Whether to give the posterior mean or its sd.}
\item{...}{For \code{predict}, arguments of \code{SamplePred}.}
}
\value{
\code{ComputePostmeanHnew}: a list of \code{postmean} and \code{postvar}, for at most 15,000 rows.

\code{SamplePred}: a matrix with a row for each of \code{sel} and a column for each new row. It is the same at each call.

\code{predict}: a number for each row.
}
