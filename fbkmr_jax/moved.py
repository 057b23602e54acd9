"""The earlier names of modules that have moved, for programs that import them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_DESIGN = ("checks", "coding", "covariates", "expressions", "formula", "frames", "limits", "outcome", "split")
_MOVED = {
    **{name: f"api.{name}" for name in ("fitted", "mediated")},
    **{f"numpyro_{name}": f"with_numpyro.{name}" for name in ("kernel", "model")},
    "choices": "options.choices",
    "model.numpyro_model": "with_numpyro.model",
    "data.design": "design.build",
    "data.reading": "reading.tables",
    "data.names": "text.names",
    "data.simulation": "simulation",
    **{f"data.{name}": f"reading.{name}" for name in ("binary_files", "cells", "columns", "text_files")},
    **{f"data.{name}": f"design.{name}" for name in _DESIGN},
}
HOMES = {f"fbkmr_jax.{old}": f"fbkmr_jax.{new}" for old, new in _MOVED.items()}


class EarlierNames(MetaPathFinder, Loader):
    """Answers an import of an earlier name with the module itself. Python asks it last."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name == "fbkmr_jax.data":
            return ModuleSpec(name, self, is_package=True)
        return ModuleSpec(name, self) if name in HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in HOMES:
            sys.modules[module.__name__] = import_module(HOMES[module.__name__])
