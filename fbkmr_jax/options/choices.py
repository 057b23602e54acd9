"""The values of the options that take a word, the default first. It imports nothing, so that `--help` is quick."""

FAMILIES = ("gaussian", "binomial", "poisson", "negative_binomial", "cox")
LINKS = ("probit", "logit", "log", "identity")
KERNELS = ("ard", "isotropic", "matern")
PRESETS = ("bkmr", "flexible")
LONELY_PSU = ("error", "adjust")
MISSING = ("error", "drop")
COMBINATIONS = ("pooled", "median", "mixture")
SOLVERS = ("auto", "dense", "compressed", "low_rank")
DEVICES = ("auto", "cpu", "gpu", "tpu")
PRECISIONS = ("auto", "float64", "float32")
