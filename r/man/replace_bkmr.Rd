\name{replace_bkmr}
\alias{replace_bkmr}
\title{Switch a whole script from bkmr and bkmrhat}
\description{
After this one line, a script's calls of bkmr's and bkmrhat's functions are calls of this package's. That holds where it
writes \code{bkmr::kmbayes()}, and where it attaches either package afterwards. coda is attached too, as by bkmrhat.
}
\usage{
replace_bkmr(on = TRUE)
}
\arguments{
\item{on}{\code{FALSE} undoes the switch.}
}
\details{
The functions are put at the front of the search path, with versions of \code{::} and \code{:::} that give them in place of
those two packages' own. No package is changed, so code within another package, such as causalbkmr, still calls bkmr.
Where bkmr is installed, its \code{SimData}, \code{InvestigatePrior} and \code{PlotPriorFits} are left to it.

The switch holds for this R process and its forks. A worker that is a new process needs its own call.
}
\examples{
replace_bkmr()
replace_bkmr(FALSE)
}
