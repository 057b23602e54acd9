\name{fbkmr}
\alias{fbkmr}
\alias{fbkmr_load}
\alias{fbkmr_prior}
\alias{fbkmr_call}
\alias{plot.fbkmr}
\title{Fit a data frame, with all of the Python package's options}
\description{
\code{fbkmr} is Python's \code{fit}, with its defaults: exposures are standardised, there is an intercept, and exposures
are selected. \code{fbkmr_load} opens a file from \code{fit$save()}, Python or the command line. \code{fbkmr_call} calls
any of the Python package's functions, such as \code{"simulate"} or \code{"read_table"}.
}
\usage{
fbkmr(data, outcome, exposures, covariates = NULL, ...)
fbkmr_load(path)
fbkmr_prior(.name, ...)
fbkmr_call(.name, ...)
\method{plot}{fbkmr}(x, y = "univariate_response", ..., file = NULL)
}
\arguments{
\item{data}{A data frame, or the path of a data file. For imputations, a list of them or mice's \code{mids}.}
\item{outcome, exposures}{Column names. The name of a matrix within \code{data} stands for its columns.}
\item{covariates}{Column names, or a formula such as \code{~ age + I(age^2) + factor(race)}. It may hold random
effects and smooths, as in \code{~ age + (1 | tract) + s(week) + s(month, bs = "cc")}. \code{strata(set)} conditions on matched
sets or other strata, as in survival.}
\item{...}{For \code{fbkmr}, the options that \command{fbkmr fit --help} describes, such as \code{family = "binomial"},
  \code{missing = "drop"} or \code{groups = list(traffic = c("pm25", "ec"))}. Survival takes
  \code{family = "cox"} and \code{time}; a survey \code{weights}, \code{strata}, \code{psu} and \code{subpopulation},
  each a column's name. \code{priors} is a named list of
  \code{fbkmr_prior}s. Without \code{seed}, one is drawn from R's generator. For the others, the arguments of the
  distribution, function or figure.}
\item{path}{A saved fit.}
\item{.name}{A function's name; or a distribution's, which is \code{"InverseUniform"} or one of NumPyro's.
  \code{"Gamma"} takes a shape and a rate, or \code{mean} and \code{sd}.}
\item{x}{A fit.}
\item{y}{The figure: a table's name, \code{"trace"} or \code{"correlations"}.}
\item{file}{A PNG, PDF or SVG file to write, in place of drawing on R's device.}
}
\value{
A fit, which holds all that it needs to survive \code{saveRDS}, the fitted rows included. \code{fit$name(...)} calls the
Python method of that name, and tables come as data frames: \code{fit$summary()}, \code{fit$pips()},
\code{fit$overall_effect()}, \code{fit$single_exposure_effects()}, \code{fit$univariate_response()},
\code{fit$predict(data)}, \code{fit$scenario(list(lead = "minimum(lead, 2)"), by = "sex")} and so on.
\code{fit$report("report.html")} writes the report. The tab key lists them all.
}
\examples{
\dontrun{
data <- fbkmr_call("simulate", 500)
fit <- fbkmr(data, "y", c("z1", "z2", "z3", "z4"), ~x, priors = list(inclusion = fbkmr_prior("Beta", 1, 4)))
fit$overall_effect(quantiles = c(0.25, 0.75))
plot(fit, "pips")
}
}
