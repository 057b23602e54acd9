"""What a checkpoint must share with the fit that resumes it."""

import hashlib
import json
from typing import Any

import numpy as np

from fbkmr_jax.design.matrices import Design
from fbkmr_jax.model.specification import Specification
from fbkmr_jax.options.records import RunOptions
from fbkmr_jax.runtime.devices import Placement

SHARED_OPTIONS = ("combine", "robust", "solver", "max_rank", "warmup", "draws", "thin", "chains", "seed")
_SHAPES = {"ard": "gaussian", "isotropic": "gaussian"}  # as earlier releases named them


def identity(
    design: Design,
    specification: Specification,
    split: dict[int | str, np.ndarray],
    options: RunOptions,
    placement: Placement,
) -> dict[str, str]:
    coding, survey = design.coding, (design.survey or ())[:3]
    levels = sum(map(bool, coding.modifier.levels))  # the named ones, as earlier releases counted them
    shared: dict[str, Any] = {
        # With the design too, since an older checkpoint is compared only in the entries that it has.
        "the data": _digest(
            design.outcome, design.exposures, design.covariates, design.units, *survey, design.index_columns
        ),
        "the offset or times": _digest(design.offset, design.time, design.entry),
        "the survey design": _digest(*survey),
        "the subsets": _digest(*split.values()),
        "the columns": coding.names_in_checkpoints,
        "priors": specification.priors,
        "selection or groups": specification.selection.group,
        "log": coding.logged,
        "link": type(specification.model.family).__name__,
        "kernel": (_SHAPES.get(specification.kernel, specification.kernel), levels),
        "device or precision": (placement.platform, placement.batched, placement.single),
    }
    shared["the modifier"] = _digest(design.level if levels else None)
    # Otherwise the priors' names tell the kernels apart.
    shared["the isotropic kernel"] = specification.kernel == "isotropic" and "r" in specification.priors
    # Those of a formula. A subject's codes are part of the data.
    own = slice(len(design.for_subsets().term_values), None)
    described = [(term.label, term.variables, term.choices) for term in coding.terms[own]]
    shared["the terms"] = (
        _digest(*design.term_values[own], np.frombuffer(repr(described).encode(), np.uint8)) if described else None
    )
    kinds = [(index.name, len(index.columns), index.is_lagged) for index in coding.indices]
    shared["the lags or indices"] = kinds or None
    shared["the imputations"] = None  # `Imputations` puts its own
    shared |= {name: getattr(coding, name) for name in ("family", "standardize", "intercept")}
    shared |= {name: getattr(options, name) for name in SHARED_OPTIONS}
    return {name: json.dumps(value, default=str) for name, value in shared.items()}


def _digest(*arrays: np.ndarray | None) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        if array is not None:
            digest.update(str(array.shape).encode())
            digest.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
    return digest.hexdigest()
