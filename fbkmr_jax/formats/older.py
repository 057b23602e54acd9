"""Reading saved fits of formats 1 and 2, and checkpoints of formats 1 to 3.

They hold records under the names that the classes then had. A model had at most a random intercept, whose variance had
a place in every record, and a modifier, whose r came last.
"""

import json
from collections import namedtuple
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.design.coding import Coding
from fbkmr_jax.design.covariates import Factor
from fbkmr_jax.design.modifier import Modifier
from fbkmr_jax.design.terms import Subject
from fbkmr_jax.formats.packing import listed_part
from fbkmr_jax.formats.schema import RECORDS
from fbkmr_jax.inference.problem import Approximation
from fbkmr_jax.inference.state import Run, State
from fbkmr_jax.model.kernels import KERNELS, Kernel
from fbkmr_jax.model.kernels.product import product_of
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.parameters import Parameter
from fbkmr_jax.model.priors import Priors
from fbkmr_jax.model.specification import summary_rows
from fbkmr_jax.posterior.draws import Draws, TermDraws
from fbkmr_jax.posterior.record import Mixing, Record
from fbkmr_jax.results.estimates import error_of_mean
from fbkmr_jax.sampling.exact import POWER

# Records that kept their fields, under today's names in the schema.
KINDS = {
    "Basis": "basis", "ChainState": "chain", "Change": "change", "Curve": "curve", "Drawn": "drawn",
    "FittedRows": "rows", "InclusionSummary": "inclusion", "Mixing": "mixing", "Mixture": "mixture", "Plan": "plan",
    "Position": "position", "Record": "record", "RunReport": "report", "Sampled": "sampled", "Start": "start",
    "SubsetPosterior": "subset_posterior", "SubsetRecord": "subsets", "SubsetResult": "subset_result",
    "Surface": "surface", "Survey": "survey", "Terms": "paths", "Tilt": "correction", "Trace": "trace",
    "Tuning": "tuning", "Weighing": "weighing",
}  # fmt: skip
FIELDS = {
    "accepted": "final",
    "cloud": "pilot", "eta": "included", "feature_row": "wave_row", "feature_seed": "wave_seed",
    "features_used": "waves_used", "single": "float32", "sketch": "provisional", "small_rank": "surrogate_rank",
    "stand_in": "approximation", "terms": "paths", "tilt": "correction",
}  # fmt: skip


class Older(NamedTuple):
    """What the old records left unsaid of their model."""

    kernel: Kernel
    parameters: tuple[Parameter, ...]
    has_subject: bool
    moves_subject: bool  # lambda_subject is a coordinate of the chains

    @classmethod
    def of(cls, coding: Coding, kernel_name: str) -> "Older":
        of_terms = [term.parameters(term.covariance(Priors())) for term in coding.terms]
        kernel = product_of(KERNELS[kernel_name](len(coding.exposures)), *coding.modifier.kernel_factors.values())
        family, has_subject = coding.outcome_family, bool(coding.terms)
        rows = summary_rows(coding.covariates, of_terms, kernel.parameters(coding.kernel_columns), family)
        return cls(kernel, rows, has_subject, has_subject and family.has_variance)

    def record(self, kind: str, old: dict[str, Any]) -> Any:
        """Today's record. The journals' own come back as they were."""
        if "latent" in old or kind in ("Accuracy", "Completed", "Kernel"):
            return _retired(kind, tuple(old))(**old)
        if kind == "Draws":
            return self._draws(**old)
        if kind == "Scales":
            return with_subject(Scales(old["r"], old["lambda_"]), old["lambda_subject"] if self.moves_subject else None)
        if kind == "Cloud":
            return with_subject(
                Scales(old["r"], old["lambda_"]), 1 + 0 * old["lambda_"] if self.moves_subject else None
            )
        if kind == "StandIn":
            held, centre = old.pop("held_subject"), old["centre"]
            return Approximation(**old, expanded_at=np.append(centre[:-1], held ** (1 / POWER)) if held else centre)
        new = _renamed(old)
        if kind in ("Terms", "Mixture"):
            new["kernel"] = self.kernel
        elif kind == "Plan":
            new["solver"] = listed_part("solver", old["solver"])
        elif kind == "FittedRows":
            new["terms"] = () if old["subject"] is None else (old["subject"][:, None].astype(float),)
            new["level"] = np.zeros(len(old["outcome"]), np.int8) if old.get("level") is None else old["level"]
        elif kind == "Record":
            new["parameters"] = self.parameters
        record, names = RECORDS[KINDS[kind]]
        found = record(*(new[name] for name in names.split() if name in new))
        return found._replace(mixing=self._mixing(found)) if kind == "Record" else found

    def state(self, old: dict[str, Any]) -> State:
        """Format 3 kept a sampler's state as a dict."""
        new, subject = _renamed(old), old["lambda_subject"]
        new["run"] = Run(*(new[name] for name in RECORDS["run"][1].split()))
        new["rounds"] = [("pilot" if kind == "sketch" else kind, length) for kind, length in old["rounds"]]
        if self.moves_subject:
            new["pilot"] = with_subject(new["pilot"], np.full(new["pilot"].length, subject))
        return State(*(new[name] for name in RECORDS["state"][1].split()))

    def _draws(
        self, eta: np.ndarray, lambda_subject: np.ndarray, parameters: np.ndarray | None = None, **same: np.ndarray
    ) -> Draws:
        r, of_kernel = np.split(self.kernel.shown(same.pop("r")), [self.kernel.exposures], axis=-1)
        terms = (TermDraws(lambda_subject[..., None], lambda_subject[..., None, None], None),) * self.has_subject
        of_family = r[..., :0] if parameters is None else parameters
        return Draws(**same, terms=terms, r=r, of_kernel=of_kernel, of_family=of_family, included=eta)

    def _mixing(self, record: Record) -> Mixing:
        old, draws = record.mixing, record.draws
        new = old if self.has_subject else Mixing(*(np.delete(values, draws.beta.shape[-1] + 2) for values in old))
        is_rho = np.array([row.name == "rho" for row in self.parameters])  # its error was kept as that of its r
        mcse = new.mcse.copy()
        mcse[is_rho] = error_of_mean(draws.flat().of_kernel, record)
        return new._replace(mcse=mcse)


def with_subject(scales: Scales, lambda_subject: np.ndarray | None) -> Scales:
    if lambda_subject is None:
        return scales._replace(terms=None, noise=None)
    return scales._replace(terms=lambda_subject[..., None], noise=np.sqrt(lambda_subject)[..., None, None])


def coding_from(text: str, subjects: int = 0) -> Coding:
    """A coding of format 1 or 2, which was JSON text."""
    old = {name: _frozen(value) for name, value in json.loads(text).items() if name != "format"}
    subject, factors = old.pop("subject"), [own | {"levels": _frozen(own["levels"])} for own in old["factors"]]
    terms = () if subject is None else (Subject.of(subject, subjects),)
    old.update(factors=tuple(Factor(**own) for own in factors), products=old["terms"], terms=terms)
    name, levels, columns = (old.pop(key, None) for key in ("modifier", "modifier_levels", "level_covariates"))
    return Coding(**old, modifier=Modifier() if name is None else Modifier(name, levels, columns))


def _renamed(old: dict[str, Any]) -> dict[str, Any]:
    return {FIELDS.get(name, name): value for name, value in old.items()}


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


@cache
def _retired(kind: str, fields: tuple[str, ...]) -> type:
    return namedtuple(kind, fields)  # type: ignore[misc]
