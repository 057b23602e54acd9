"""The course of a fit: subset chains, their combination, and the final chains."""
