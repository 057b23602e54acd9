\name{kmbayes_parallel}
\alias{kmbayes_parallel}
\alias{kmbayes_combine}
\alias{kmbayes_combine_lowmem}
\alias{comb_bkmrfits}
\alias{comb_bkmrfits_lowmem}
\alias{kmbayes_continue}
\alias{kmbayes_parallel_continue}
\title{Several chains, joined and continued}
\description{
bkmrhat's functions, on this package's sampler. The chains run side by side in Python until they agree, so a
\code{future::plan()} is not needed.
}
\usage{
kmbayes_parallel(nchains = 4, ...)
kmbayes_combine(fitkm.list, burnin = NULL, excludeburnin = FALSE, reorder = TRUE)
kmbayes_combine_lowmem(fitkm.list, burnin = NULL, excludeburnin = FALSE, reorder = TRUE)
comb_bkmrfits(fitkm.list, burnin = NULL, excludeburnin = FALSE, reorder = TRUE)
comb_bkmrfits_lowmem(fitkm.list, burnin = NULL, excludeburnin = FALSE, reorder = TRUE)
kmbayes_continue(fit, ...)
kmbayes_parallel_continue(fitkm.list, ...)
}
\arguments{
\item{nchains}{How many chains.}
\item{...}{Arguments of \code{\link{kmbayes}}. A continued fit takes only those that leave its data and model as they are,
  such as \code{iter} and \code{draws}.}
\item{fitkm.list}{A list of fits of one model to the same data.}
\item{burnin}{How many of each chain's rows count as its early part; by default half. They are posterior draws like the rest.}
\item{excludeburnin}{Whether to leave the early rows out of the fit's matrices. The tables use all draws either way.}
\item{reorder}{Whether the early rows of all chains come first. Otherwise the chains lie end to end.}
\item{fit}{A fit from \code{kmbayes}.}
}
\details{
A fit is continued by new chains, with a warm-up and random numbers of their own. Their draws fill \code{iter} more rows,
by default as many as the fit had, and the tables average over the old draws and the new.
}
\value{
A fit, or a list with one for each chain. A combined fit's \code{chain} and \code{iters} say where each row came from.
}
\seealso{\code{\link{kmbayes_diagnose}}, \code{\link{ExtractPIPs_parallel}}}
\examples{
\dontrun{
data <- SimData(n = 200, M = 4)
chains <- kmbayes_parallel(nchains = 4, y = data$y, Z = data$Z, X = data$X, varsel = TRUE)
kmbayes_diagnose(chains)
ExtractPIPs(kmbayes_combine(chains))
}
}
