"""The `fbkmr` command."""

import gc

from fbkmr_jax.cli.commands import main

__all__ = ["main", "run_as_program"]


def run_as_program() -> None:
    """`main`, in a process of its own. It closes its files, so Python need not search for garbage as it exits."""
    try:
        main(prog_name="fbkmr")
    finally:
        gc.freeze()
