\name{fbkmrjax-package}
\alias{fbkmrjax-package}
\alias{fbkmrjax}
\docType{package}
\title{Fast Bayesian kernel machine regression}
\description{
Write \code{library(fbkmrjax)} in place of \code{library(bkmr)}, and a script that calls \code{\link{kmbayes}} runs on the
sampler of the Python package fbkmr_jax. \code{\link{fbkmr}} gives that package's own options, tables and report.
It has \link[=kmbayes_parallel]{bkmrhat's functions} too. For a script that loads both packages or writes \code{bkmr::}, see
\code{\link{replace_bkmr}}.
}
\section{Finding Python}{
The first of these that is set names a Python that has fbkmr_jax: the option \code{fbkmrjax.python}, and the environment
variable \env{FBKMR_PYTHON}. Otherwise the command \command{fbkmr} on the path is used.

Python starts at the first call, as a child process, and ends with R or at an interrupt. The two talk over pipes and
through files in \code{tempdir()}. No port is opened.
}
\section{Conditions}{
\describe{
\item{\code{fbkmr_data_error}}{The data or an argument cannot be used.}
\item{\code{fbkmr_setup_error}}{The Python package, or an R package that is needed, was not found.}
\item{\code{fbkmr_setup_warning}}{Another package masks these functions.}
\item{\code{fbkmr_python_error}}{Anything else that failed in Python. \code{$traceback} says where.}
\item{\code{fbkmr_fit_warning}}{The fit, or a table, needs a look before its numbers are used.}
\item{\code{fbkmr_message}}{An argument for bkmr's sampler was not needed, or is used in a way that is easily missed.}
}
Each error is also an \code{fbkmr_error}, and each warning an \code{fbkmr_warning}.
}
