"""Fitting another model to the rows that a fit holds, with its family, coding and all else as they were."""

from collections.abc import Mapping
from dataclasses import fields, replace
from difflib import get_close_matches
from time import perf_counter
from typing import Any

import numpy as np

from fbkmr_jax.analyses.imputations import Imputations, Job, specify_design
from fbkmr_jax.analyses.misfit import misfit
from fbkmr_jax.analyses.mixing import too_few_imputations
from fbkmr_jax.design.matrices import Design
from fbkmr_jax.design.survey import SAMPLING
from fbkmr_jax.errors import DataError
from fbkmr_jax.model.prior_text import read_prior
from fbkmr_jax.model.priors import InverseUniform, Priors, as_priors, describe
from fbkmr_jax.model.selection import ALWAYS, resolve_selection
from fbkmr_jax.options.records import RunOptions
from fbkmr_jax.pipeline.stages import Pipeline
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.text.messages import option, prior_option

MODEL_OPTIONS = ("priors", "kernel", "selection", "groups")
# Priors that no preset sets, and that therefore stay the fit's own.
OTHER_PRIORS = ("lambda_subject", "sd", "precision", "inclusion", "beta_sd", "sd")


class Refit:
    """Checks on construction that a model can be fitted. What `changes` leaves out stays as in the fit."""

    def __init__(self, contents: Contents, changes: Mapping[str, Any]) -> None:
        self.contents, model = contents, _model(contents, changes)
        numbers = contents.record.diagnostics.get("by_imputation", ["1"])
        self.jobs = {}
        for number, part in zip(numbers, contents.by_imputation(), strict=True):
            design = design_of(part)
            self.jobs[number] = Job(design, specify_design(design, **model), _split(part))

    @property
    def is_the_fit(self) -> bool:
        """Whether the model is the one that was fitted."""
        record, model = self.contents.record, next(iter(self.jobs.values())).specification
        own = (record.diagnostics["priors"], record.diagnostics["kernel"], tuple(record.group))
        return own == (model.priors, model.kernel, model.selection.group)

    def run(self, options: RunOptions, title: str = "") -> Contents:
        began, jobs, combine = perf_counter(), self.jobs, self.contents.record.diagnostics["combine"]
        options = options if combine == "unsplit" else replace(options, combine=combine)
        pipeline = Pipeline(*next(iter(jobs.values())), options) if len(jobs) == 1 else Imputations(jobs, options)
        pipeline.title = title
        record = pipeline.run()
        refitted = self.contents._replace(record=record)
        record.diagnostics["warnings"] += too_few_imputations(refitted) + misfit(refitted)
        record.diagnostics["timings"]["total"] = perf_counter() - began
        return refitted


def design_of(contents: Contents) -> Design:
    """The design that one data set's rows came from. A fit keeps each of its parts under the same name."""
    found, known = contents.record.diagnostics, {field.name for field in fields(Design)}
    return Design(
        **{name: part for name, part in (contents.record._asdict() | contents.rows._asdict()).items() if name in known},
        coding=contents.coding,
        labels=None,
        label_names=[],
        index=contents.row_labels,
        named_index=contents.row_labels,
        dropped_rows=found["dropped_rows"],
        dropped_by_column=found["dropped_by_column"],
        cautions=[],
        sampling={key: found[key] for key in SAMPLING if key in found},
    )


def _split(contents: Contents) -> dict[int | str, np.ndarray]:
    """A pooled posterior is that of the kept rows, so it needs no subsets again, and cannot drop other ones."""
    rows, subsets = contents.rows, contents.record.subsets
    if rows.subset is not None:
        return {label: np.flatnonzero(rows.subset == k) for k, label in enumerate(subsets.labels)}
    is_pooled = contents.record.diagnostics["combine"] in ("unsplit", "pooled")
    if not is_pooled or (rows.kept is None and not subsets.weight.all()):
        raise DataError(
            "This fit was saved by an earlier release, which did not record the rows of each subset. Fit it again."
        )
    return {0: np.arange(len(rows.outcome)) if rows.kept is None else np.flatnonzero(rows.kept)}


def _model(contents: Contents, changes: Mapping[str, Any]) -> dict[str, Any]:
    for name in changes.keys() - MODEL_OPTIONS:
        hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(str(name), MODEL_OPTIONS, 1))
        raise DataError(
            f"A model may set {', '.join(MODEL_OPTIONS)}, and not {name!r}.{hint} To change anything else, fit again."
        )
    record, names = contents.record, contents.coding.exposures
    model: dict[str, Any] = {"kernel": changes.get("kernel", record.diagnostics["kernel"]), "groups": None}
    isotropic = model["kernel"] == "isotropic"
    selected = [j for j in range(len(names)) if record.group[j] != ALWAYS and not isotropic]
    model["selection"] = [names[j] for j in selected]
    if (labels := record.group_labels) is not None and "selection" not in changes:
        model["groups"] = {labels[j]: [names[k] for k in selected if labels[k] == labels[j]] for j in selected}
    model |= changes
    selects = resolve_selection(names, model["selection"], model["groups"], isotropic).selects
    kept = [name for name in OTHER_PRIORS if selects or name != "inclusion"]
    if "priors" in changes:
        return model | {"priors": _completed(as_priors(changes["priors"]), kept, record.diagnostics["priors"])}
    texts = record.diagnostics["priors"]
    # A fit does not record its preset. But only the flexible preset's own prior on lambda is written in this way.
    flexible = texts["lambda_"].startswith("LogUniform(low=")
    # bkmr's preset has a prior for each kind of kernel. Any other prior on r serves both, as the flexible one does.
    is_bkmrs = texts.get("r") == describe(InverseUniform()) and record.diagnostics["kernel"] != "isotropic"
    keeps_r = "r" in texts and (flexible or not is_bkmrs)
    kept += ["lambda_"] * (not flexible) + ["r"] * keeps_r + ["isotropic"] * isotropic
    return model | {"priors": _completed(Priors(preset="flexible" if flexible or keeps_r else "bkmr"), kept, texts)}


def _completed(priors: Priors, names: list[str], texts: Mapping[str, str]) -> Priors:
    """With the fit's own priors of these names, wherever `priors` has none."""
    for name in (name for name in names if name in texts and getattr(priors, name) is None):
        try:
            priors = replace(priors, **{name: read_prior(name, texts[name])})
        except DataError:
            raise DataError(
                f"The fit holds its prior {texts[name]} only as text, which cannot be read back. List the "
                f"{option('models')}, and give each {prior_option(name)}."
            ) from None
    return priors
