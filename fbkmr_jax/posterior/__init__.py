"""Posterior draws, h at any profile, and measures of convergence. NumPy only."""
