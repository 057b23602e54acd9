"""The sampler of a posterior in which some exposures are indices. `sweep` has its steps, and `sampler` its course."""
