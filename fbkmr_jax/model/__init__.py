"""The model, its priors and its covariance function."""
