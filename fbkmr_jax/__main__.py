"""`python -m fbkmr_jax` is the `fbkmr` command."""

from fbkmr_jax.cli import main

if __name__ == "__main__":
    main(prog_name="fbkmr")
