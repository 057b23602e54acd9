"""The course of a fit: subsets, their median, and the pooled chains."""
