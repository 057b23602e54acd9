"""The `fbkmr` command."""

from fbkmr_jax.cli.commands import main

__all__ = ["main"]
