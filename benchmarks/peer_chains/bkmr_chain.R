# One chain of an installed bkmr. Arguments: data, variant, iterations, seed, scored rows, output file.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
iterations <- as.integer(arguments[3])
set.seed(as.integer(arguments[4]))
exposures <- as.matrix(data[grep("^z", names(data))])

began <- Sys.time()
knots <- if (arguments[2] == "knots") fields::cover.design(exposures, nd = 100)$design
fit <- bkmr::kmbayes(
  data$y, exposures, cbind(data$x),
  iter = iterations, varsel = TRUE, knots = knots, verbose = FALSE
)
seconds <- as.numeric(Sys.time() - began, units = "secs")

kept <- seq(iterations %/% 2 + 1, iterations)
h <- bkmr::ComputePostmeanHnew(fit, Znew = exposures[seq_len(as.integer(arguments[5])), ], sel = kept)$postmean
as_list <- function(values) paste0("[", paste(values, collapse = ","), "]")
cat(sprintf(
  '{"seconds": %f, "watched": [%s, %s, %s], "h": %s}',
  seconds, as_list(fit$lambda[kept]), as_list(fit$r[kept, 1]), as_list(fit$r[kept, 2]), as_list(h)
), file = arguments[6])
