"""Reading --priors: a preset's name, and parts such as `name=Distribution(numbers)`."""

import re
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from fbkmr_jax.errors import DataError
from fbkmr_jax.model.prior_text import read_prior
from fbkmr_jax.model.priors import Priors
from fbkmr_jax.options.choices import PRESETS
from fbkmr_jax.text.names import quote

FIELDS = {field.name.rstrip("_"): field.name for field in fields(Priors)}


def read_priors(texts: Sequence[str]) -> Priors | None:
    """The priors in each use of the flag, separated by semicolons, or by commas outside brackets."""
    found: dict[str, Any] = {}
    for part in (part for text in texts for part in re.findall(r"(?:\([^()]*\)|[^;,])+", text) if part.strip()):
        name, equals, value = (piece.strip() for piece in part.partition("="))
        if not equals and name in PRESETS:
            name, equals, value = "preset", "=", name
        if not equals or (field := FIELDS.get(name.rstrip("_"))) is None:
            raise DataError(
                f"Cannot read the prior {quote(part.strip())}. Write it as in --priors 'r=InverseUniform(0,100)', "
                f"with one of the names {', '.join(FIELDS)}; or name a preset: {', '.join(PRESETS)}."
            )
        if field in found:
            raise DataError(f"--priors sets {name} twice. Give it once.")
        found[field] = value if field == "preset" else read_prior(field, value)
    if texts and not found:
        raise DataError("--priors is empty. Write it as in --priors 'r=InverseUniform(0,100)', or leave it out.")
    return Priors(**found) if found else None
