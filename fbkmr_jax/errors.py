"""The package's own exception and warning."""

from collections.abc import Collection


class DataError(ValueError):
    """The data or options cannot be used as given. The message names the cause and the remedy."""


class UnknownOptionError(DataError, TypeError):
    """A keyword that does not exist. It is a TypeError too, as for any Python function."""


class FitWarning(UserWarning):
    """The fit ran, but something about it needs a look before its numbers are used."""


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of an option's choices, and list them."""
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{option}={value!r} is not available. Choose one of: {', '.join(choices)}.")
