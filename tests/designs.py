"""Shorthand for tests that code a table and do not fit it."""

import json

from fbkmr_jax.api import fit
from fbkmr_jax.design.build import build_design
from fbkmr_jax.formats.packing import pack, unpack
from fbkmr_jax.options.keywords import defaults_of, refuse_unknown
from fbkmr_jax.options.records import DesignOptions, gather


def design_from(data, **options):
    """The design that `fit` makes with these options."""
    refuse_unknown(options, list(defaults_of(fit)))
    return build_design(data, gather(DesignOptions, defaults_of(fit) | options))


def reread(coding):
    """The coding as a saved fit gives it back."""
    arrays = {}
    found = unpack(json.loads(json.dumps(pack(coding, arrays))), arrays, None)
    found.check()
    return found
