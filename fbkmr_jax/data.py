"""The names that the modules of `reading` and `design` had in the first release, for programs that import them."""

import sys
from importlib import import_module

_MOVED = {
    "design": "design.build",
    "reading": "reading.tables",
    **{name: name for name in ("names", "simulation")},
    **{name: f"reading.{name}" for name in ("binary_files", "cells", "columns", "text_files")},
    **{
        name: f"design.{name}"
        for name in ("checks", "coding", "covariates", "expressions", "formula", "frames", "limits", "outcome", "split")
    },
}
for _old, _new in _MOVED.items():
    globals()[_old] = sys.modules[f"{__name__}.{_old}"] = import_module(f"fbkmr_jax.{_new}")
