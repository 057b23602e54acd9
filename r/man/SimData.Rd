\name{SimData}
\alias{SimData}
\title{Simulate data with a known h}
\description{The designs of bkmr's examples, with one covariate that depends on the first exposure.}
\usage{
SimData(n = 100, M = 5, sigsq.true = 0.5, beta.true = 2, hfun = 3,
  Zgen = "norm", ind = 1:2, family = "gaussian")
}
\arguments{
\item{n, M}{How many rows and exposures.}
\item{sigsq.true}{The noise's variance. It is 1 for a binary outcome.}
\item{beta.true}{The covariate's coefficient.}
\item{hfun}{1: a sigmoid in one exposure. 2: a plane in two, with their product. 3: a sigmoid of that.}
\item{Zgen}{\code{"norm"}; \code{"unif"}, from -2 to 2; or \code{"corr"}, where the first and third correlate at 0.95.}
\item{ind}{The exposures that h depends on.}
\item{family}{\code{"gaussian"} or \code{"binomial"}.}
}
\value{A list of \code{y}, \code{Z}, \code{X}, the true \code{h}, the function \code{HFun} of one row, and the settings.}
\examples{
str(SimData(n = 20, M = 3))
}
