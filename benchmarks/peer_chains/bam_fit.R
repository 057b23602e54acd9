# Prints the seconds that mgcv's bam takes for additive curves and the registry's terms.
data <- read.csv(commandArgs(TRUE)[1])
data$tract <- factor(data$tract)
model <- reformulate(c(
  "age", "smokes", sprintf("s(z%d)", 1:7), "s(tract, bs = 're')", "s(week, k = 20)", "s(season, bs = 'cc', k = 20)",
  "s(east, north, k = 50)"
), "y")
library(mgcv, quietly = TRUE)
cat(system.time(bam(model, data = data, discrete = TRUE))[["elapsed"]])
