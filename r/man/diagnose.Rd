\name{kmbayes_diagnose}
\alias{kmbayes_diagnose}
\alias{kmbayes_diag}
\alias{as.mcmc}
\alias{as.mcmc.list}
\title{Convergence of the chains}
\description{
\code{kmbayes_diagnose} gives bkmrhat's table, computed by ArviZ from the sampler's own chains. Each draw counts once,
however many rows it fills. \code{as.mcmc} and \code{as.mcmc.list} are coda's, and give a fit's rows to that package.
}
\usage{
kmbayes_diagnose(kmobj, warmup = 0, probs = c(0.025, 0.25, 0.5, 0.75, 0.975),
  digits_summary = 2, print = TRUE, ...)
kmbayes_diag(kmobj, warmup = 0, probs = c(0.025, 0.25, 0.5, 0.75, 0.975),
  digits_summary = 2, print = TRUE, ...)
as.mcmc(x, ...)
as.mcmc.list(x, ...)
}
\arguments{
\item{kmobj}{A fit, or a list of them from \code{\link{kmbayes_parallel}}.}
\item{warmup}{How many of each fit's first rows to leave out. None of them is burn-in.}
\item{probs}{Quantiles.}
\item{digits_summary, print}{The decimal places that are printed, and whether to print.}
\item{x}{A fit; for \code{as.mcmc.list}, a list of chains.}
\item{...}{For the last two, \code{iterstart} and \code{thin}, which pick rows.}
}
\details{
Where chains differ in length, as they can in a continued fit, the table takes the last draws of each, as many as the
shortest has. \code{h.hat} and \code{ystar} are not in it.
}
\value{
A data frame with a row for each parameter, and the columns of \code{rstan::monitor}, such as \code{Rhat}, \code{Bulk_ESS}
and \code{Tail_ESS}; or coda's objects.
}
