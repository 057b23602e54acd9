"""`python -m fbkmr_jax` is the `fbkmr` command."""

from fbkmr_jax.cli import run_as_program

if __name__ == "__main__":
    run_as_program()
