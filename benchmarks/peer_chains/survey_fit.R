# Design-based fits by R's survey package, additive in natural splines of the logged exposures.
# Arguments: a CSV file with a 0/1 column `fitted`, "gaussian" or "cox", the covariates, and the exposures.
suppressMessages({library(survey); library(splines)})
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
covariates <- strsplit(arguments[3], ",")[[1]]
splines <- sprintf("ns(log(%s), 3)", strsplit(arguments[4], ",")[[1]])
design <- subset(svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = data), fitted == 1)
model <- if (arguments[2] == "cox") {
  svycoxph(reformulate(c(covariates, splines), quote(Surv(months, died))), design)
} else {
  svyglm(reformulate(c(covariates, splines), "sbp"), design)
}
found <- data.frame(term = covariates, r_estimate = coef(model)[covariates], r_se = SE(model)[covariates])
write.csv(cbind(found, r_freedom = degf(design)), stdout(), row.names = FALSE)
