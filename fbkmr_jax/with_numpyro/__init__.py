"""The model and the sampler, for NumPyro."""
