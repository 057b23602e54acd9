"""A continuous outcome."""

from fbkmr_jax.model.likelihood import Likelihood


class Gaussian(Likelihood):
    name = "gaussian"
    has_variance = True
