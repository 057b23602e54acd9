# One chain of an installed bkmr. Arguments: data, variant, iterations, seed, scored rows, output file.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
iterations <- as.integer(arguments[3])
set.seed(as.integer(arguments[4]))
exposures <- as.matrix(data[grep("^z", names(data))])

cpu <- function() sum(proc.time()[c("user.self", "sys.self")])
began <- cpu()
knots <- if (arguments[2] == "knots") fields::cover.design(exposures, nd = 100)$design
fit <- bkmr::kmbayes(
  data$y, exposures, as.matrix(data[grep("^x", names(data))]),
  iter = iterations, varsel = TRUE, knots = knots, verbose = FALSE
)
seconds <- cpu() - began

kept <- seq(iterations %/% 2 + 1, iterations)
h <- bkmr::ComputePostmeanHnew(fit, Znew = exposures[seq_len(as.integer(arguments[5])), ], sel = kept)$postmean
as_list <- function(values) paste0("[", paste(values, collapse = ","), "]")
cat(sprintf(
  '{"seconds": %f, "watched": [%s], "h": %s}',
  seconds, paste(apply(cbind(fit$lambda, fit$r)[kept, ], 2, as_list), collapse = ","), as_list(h)
), file = arguments[6])
