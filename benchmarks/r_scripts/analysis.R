# A whole analysis, with each step timed. Arguments: library, data, iter, output file.
arguments <- commandArgs(trailingOnly = TRUE)
library(arguments[1], character.only = TRUE)
data <- read.csv(arguments[2])
iter <- as.integer(arguments[3])
Z <- as.matrix(data[grep("^z", names(data))])

set.seed(1)
steps <- alist(
  kmbayes = fit <- kmbayes(data$y, Z, cbind(data$x), iter = iter, varsel = TRUE, verbose = FALSE),
  ExtractPIPs = ExtractPIPs(fit),
  OverallRiskSummaries = OverallRiskSummaries(fit),
  SingVarRiskSummaries = SingVarRiskSummaries(fit),
  SingVarIntSummaries = SingVarIntSummaries(fit),
  PredictorResponseUnivar = PredictorResponseUnivar(fit),
  PredictorResponseBivar = surfaces <- PredictorResponseBivar(fit, verbose = FALSE),
  PredictorResponseBivarLevels = PredictorResponseBivarLevels(surfaces, Z)
)
clocks <- function() {
  processes <- c(list(ps::ps_handle()), ps::ps_children(ps::ps_handle(), recursive = TRUE))
  c(wall = proc.time()[["elapsed"]], CPU = sum(sapply(processes, ps::ps_cpu_times)[c("user", "system"), ]))
}
seconds <- lapply(steps, function(step) {
  before <- clocks()
  eval(step, globalenv())
  as.list(clocks() - before)
})

result <- list(seconds = c(seconds, list("whole script" = as.list(clocks()))))
if (arguments[1] == "bkmr") {
  result$watched <- cbind(fit$lambda, fit$r[, 1:2])[-seq_len(iter %/% 2), ]
} else {
  result$ess <- with(fit$fbkmr$summary(), ess_bulk[parameter %in% c("lambda", "r[z1]", "r[z2]")])
}
jsonlite::write_json(result, arguments[4], auto_unbox = TRUE, digits = NA)
