\name{InvestigatePrior}
\alias{InvestigatePrior}
\alias{PlotPriorFits}
\title{Sensitivity to the prior}
\description{
These two functions of bkmr's are errors here. A fit is quick, so fit under each prior and compare the tables that you will
report.
}
\usage{
InvestigatePrior(...)
PlotPriorFits(...)
}
\arguments{
\item{...}{Not used.}
}
\examples{
\dontrun{
priors <- list(default = NULL, rough = list(r.prior = "gamma", mu.r = 1, sigma.r = 1))
fits <- lapply(priors, function(prior) kmbayes(y, Z, X, varsel = TRUE, control.params = prior))
lapply(fits, ExtractPIPs)
lapply(fits, OverallRiskSummaries)
}
}
