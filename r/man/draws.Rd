\name{ExtractPIPs}
\alias{ExtractPIPs}
\alias{ExtractEsts}
\alias{ExtractSamps}
\alias{TracePlot}
\title{The parameters of a fit}
\description{Inclusion probabilities, summaries of the parameters, their draws, and a trace of one.}
\usage{
ExtractPIPs(fit, sel = NULL, z.names = NULL)
ExtractEsts(fit, q = c(0.025, 0.25, 0.5, 0.75, 0.975), sel = NULL)
ExtractSamps(fit, sel = NULL)
TracePlot(fit, par, comp = 1, sel = NULL, main = "", xlab = "iteration",
  ylab = "parameter value", ...)
}
\arguments{
\item{fit}{A fit from \code{\link{kmbayes}}.}
\item{sel}{The rows that \code{ExtractSamps} and \code{TracePlot} take; by default the second half. The other two use all
  draws, and say so.}
\item{z.names}{Labels for the columns of \code{Z}.}
\item{q}{Quantiles.}
\item{par, comp}{A name in the result of \code{ExtractSamps}, and which of its columns.}
\item{main, xlab, ylab, ...}{For \code{plot}.}
}
\value{
\code{ExtractPIPs}: a data frame of \code{variable} and \code{PIP}; with groups, of \code{variable}, \code{group},
\code{groupPIP} and \code{condPIP}.

\code{ExtractEsts}: a matrix for each parameter (a data frame for \code{sigsq.eps}), with columns \code{mean}, \code{sd}, \code{q_2.5} and so on. Under the
default prior r has no finite mean, so report its quantiles.

\code{ExtractSamps}: a list of \code{sigsq.eps}, \code{sig.eps}, \code{r}, \code{beta}, \code{lambda} and \code{tau}, and
of \code{h} and \code{hnew} if the fit kept them.
}
