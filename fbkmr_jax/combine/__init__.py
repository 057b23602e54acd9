"""The median of the subsets' posteriors, and what is built from it."""
