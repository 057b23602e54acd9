\name{ExtractPIPs_parallel}
\alias{ExtractPIPs_parallel}
\alias{OverallRiskSummaries_parallel}
\alias{SingVarRiskSummaries_parallel}
\alias{PredictorResponseUnivar_parallel}
\alias{PredictorResponseBivar_parallel}
\alias{SamplePred_parallel}
\title{A table for each chain}
\description{Each is the table of the same name without \code{_parallel}, from one chain at a time.}
\usage{
ExtractPIPs_parallel(x, ...)
OverallRiskSummaries_parallel(x, ...)
SingVarRiskSummaries_parallel(x, ...)
PredictorResponseUnivar_parallel(x, ...)
PredictorResponseBivar_parallel(x, ...)
SamplePred_parallel(x, ...)
}
\arguments{
\item{x}{A list of chains, from \code{\link{kmbayes_parallel}}.}
\item{...}{Arguments of the table.}
}
\value{A data frame of the tables, one under another, with the column \code{chain}.}
