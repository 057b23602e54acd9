"""The package's own exception and warning."""

from collections.abc import Collection

from fbkmr_jax.text.messages import option, phrase, spell


class _WithRemedies(Exception):
    """`text` keeps the message's remedies as data. Use it, not `str`, to build one message from another."""

    def __init__(self, text: object = "", *rest: object) -> None:
        self.text = str(text)
        super().__init__(spell(self.text, "python"), *rest)

    def __str__(self) -> str:
        return spell(self.text)


class DataError(_WithRemedies, ValueError):
    """The data or options cannot be used as given. The message names the cause and the remedy."""


class UnknownOptionError(DataError, TypeError):
    """A keyword that does not exist. It is a TypeError too, as for any Python function."""


class FitWarning(_WithRemedies, UserWarning):
    """The fit ran, but something about it needs a look before its numbers are used."""


def unavailable(name: str, value: object, remedy: str) -> DataError:
    """The error for a value that an option cannot take."""
    return DataError(f"{option(**{name: value})} is not available. {remedy}")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of an option's choices, and list them."""
    if not isinstance(value, str) or value not in choices:
        raise unavailable(name, value, f"Choose one of: {', '.join(choices)}.")


def check_switch(name: str, value: object) -> None:
    """Refuse anything but Python's or NumPy's True and False."""
    if type(value).__name__ != "bool":
        raise unavailable(name, value, f"Choose {phrase('True or False', r='TRUE or FALSE')}.")
