"""Connecting to a Dask scheduler."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fbkmr_jax.cli.terminal import say
from fbkmr_jax.errors import DataError
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import quote

CONNECT_SECONDS = 10


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at this address, or None without one."""
    if address is None:
        yield None
        return
    remedy = "Give the address that `dask scheduler` prints, as tcp://HOST:PORT."
    if not address.strip():
        raise DataError(f"{option('executor')} is empty. {remedy}")
    try:
        from distributed import Client
    except ImportError:
        raise DataError(f"{option('executor')} needs Dask. Install it with: pip install 'fbkmr_jax[dask]'") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(f"Cannot reach a Dask scheduler at {quote(address)} ({error}). {remedy}") from None
    try:
        if not client.nthreads():
            say("The scheduler has no workers yet. The fit will wait for them.")
        yield client
    finally:
        client.close()
