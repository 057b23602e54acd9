"""Gathering a table's problems, so that one run reports them all."""

from collections.abc import Iterator
from contextlib import contextmanager

from fbkmr_jax.errors import DataError


class Problems:
    """Messages about the values of a table, each of which would stop a fit."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, message: str) -> None:
        """An empty or repeated message adds nothing."""
        if message and message not in self.messages:
            self.messages.append(message)

    @contextmanager
    def noted(self) -> Iterator[None]:
        """Note a DataError of this block, and go on after it."""
        try:
            yield
        except DataError as error:
            self.add(error.text)

    def refuse_any(self) -> None:
        if len(self.messages) == 1:
            raise DataError(self.messages[0])
        if self.messages:
            raise DataError("\n- ".join([f"The data has {len(self.messages)} problems:", *self.messages]))
