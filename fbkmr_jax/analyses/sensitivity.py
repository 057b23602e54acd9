"""The same questions, put to several models of the same data."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fbkmr_jax.analyses.refitting import Refit
from fbkmr_jax.errors import DataError, FitWarning, UnknownOptionError, check_choice
from fbkmr_jax.families.scales import is_ratio
from fbkmr_jax.options.records import RunOptions
from fbkmr_jax.results.contents import Contents, probabilities
from fbkmr_jax.results.tables import Tables
from fbkmr_jax.text.messages import spell

STANDARD = {"bkmr": {"priors": "bkmr", "kernel": "ard"}, "flexible": {"priors": "flexible", "kernel": "matern"}}
OWN = "fitted"
# How the fit's subsets were combined is part of what stays the same.
RUN_OPTIONS = tuple(field.name for field in fields(RunOptions) if field.name not in ("combine", "robust"))
INCLUDED = 0.5  # the PIP from which an exposure is in the median probability model
KEYS = ["quantity", "exposure", "level"]

Models = Mapping[str, Mapping[str, Any] | str] | Sequence[Mapping[str, Any] | str] | str | None


class Comparisons:
    """A fit and the other models fitted to its rows, which are kept so that no model is fitted twice."""

    def __init__(self, contents: Contents) -> None:
        self.contents, self.fitted = contents, dict[str, Contents]()

    def table(
        self, models: Models, change: Sequence[float], level: float, scale: str | None, run: Mapping[str, Any]
    ) -> pd.DataFrame:
        """See `Fit.sensitivity`. Whatever is wrong with the arguments is raised before any sampling."""
        options, change = self._options(run), probabilities("change", change, 2).tolist()
        refits = {name: Refit(self.contents, changes) for name, changes in _named(models).items()}
        own = next((name for name, refit in refits.items() if refit.is_the_fit), OWN)
        if own == OWN and OWN in refits and not refits[OWN].is_the_fit:
            raise DataError(f"The name {OWN!r} stands for the fit's own model. Give yours another.")
        if not (others := {name: refit for name, refit in refits.items() if name != own}):
            raise DataError("models lists only the model that was fitted. Add one to compare it with.")
        parts, notes = {own: _answers(self.contents, change, level, scale)}, list[str]()
        described = {own: _described(self.contents)}
        for position, (name, refit) in enumerate(others.items()):
            contents = self.contents if refit.is_the_fit else self._fitted(refit, options, position, bool(run))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)  # of ties, which the fit's own tables have just told of
                parts[name], described[name] = _answers(contents, change, level, scale), _described(contents)
            notes += [f"Under the model {name!r}: {text}" for text in contents.record.diagnostics["warnings"]]
        for note in notes:
            warnings.warn(FitWarning(note), stacklevel=3)
        table = _judged(pd.concat(parts, names=["model", None]).reset_index(0).reset_index(drop=True), scale)
        table.attrs = {"notes": [spell(note) for note in notes], "models": described}
        return table

    def _options(self, run: Mapping[str, Any]) -> RunOptions:
        if unknown := [name for name in run if name not in RUN_OPTIONS]:
            raise UnknownOptionError(
                f"sensitivity has no option {unknown[0]!r}. Priors and kernels go in models; the other options are "
                f"change, level, scale, {', '.join(RUN_OPTIONS)}."
            )
        defaults = dict.fromkeys(RUN_OPTIONS) | dict.fromkeys(("solver", "device", "precision"), "auto")
        own = {"combine": "pooled", "robust": True, "progress": True, "seed": self.contents.record.diagnostics["seed"]}
        return RunOptions(**{**defaults, **own, **run})  # type: ignore[arg-type]

    def _fitted(self, refit: Refit, options: RunOptions, position: int, is_particular: bool) -> Contents:
        """A call that says nothing of how to run takes the model as it was last fitted."""
        model = next(iter(refit.jobs.values())).specification
        key = repr((model.priors, model.kernel, model.selection))
        exact = key + repr(replace(options, progress=False))
        if (found := self.fitted.get(exact if is_particular else key)) is None:
            if options.checkpoint is not None:
                options = replace(options, checkpoint=Path(options.checkpoint) / f"model_{position + 1}")
            found = refit.run(options, f"Model {position + 1}")
        self.fitted[key] = self.fitted[exact] = found
        return found


def _named(models: Any) -> dict[str, Mapping[str, Any]]:
    if models is None:
        return dict(STANDARD)
    models = [models] if isinstance(models, str) else models
    if isinstance(models, list | tuple):
        models = {model if isinstance(model, str) else f"model {k}": model for k, model in enumerate(models, 1)}
    if not isinstance(models, Mapping) or not all(_is_model(name, model) for name, model in models.items()):
        raise DataError(
            'models must map names to options, such as {"rough": {"kernel": "matern"}}, or list "bkmr" and "flexible".'
        )
    for model in models.values():
        if isinstance(model, str):
            check_choice("models", model, STANDARD)
    return {str(name): STANDARD[model] if isinstance(model, str) else model for name, model in models.items()}


def _is_model(name: object, model: object) -> bool:
    # {"priors": "flexible"} is one model's options, and would pass for a model named "priors".
    return isinstance(model, Mapping) or (isinstance(model, str) and name not in ("priors", "kernel"))


def _described(contents: Contents) -> dict[str, Any]:
    return {name: contents.record.diagnostics[name] for name in ("kernel", "priors", "converged")}


def _answers(contents: Contents, change: Sequence[float], level: float, scale: str | None) -> pd.DataFrame:
    tables = Tables(contents)
    overall = tables.overall_effect([change[1]], change[0], level=level, scale=scale).assign(exposure="overall")
    parts = {"overall": overall, "single": tables.single_exposure_effects(change, 0.5, level, scale)}
    if contents.selects:
        parts = {"pip": tables.pips().rename(columns={"pip": "estimate"}).reset_index(), **parts}
    table = pd.concat([part.assign(quantity=name) for name, part in parts.items()], ignore_index=True)
    return table[[name for name in (*KEYS, "estimate", "sd", "lower", "upper", "mcse", "between") if name in table]]


def _judged(table: pd.DataFrame, scale: str | None) -> pd.DataFrame:
    """With each row's `conclusion`, and whether it `differs` from that of the first model."""
    is_pip, nothing = table["quantity"] == "pip", float(is_ratio(scale))
    cases = {
        "not estimated": table["estimate"].isna(),
        "included": is_pip & (table["estimate"] >= INCLUDED),
        "excluded": is_pip,
        "positive": table["lower"] > nothing + 1e-9 * table["sd"],
        "negative": table["upper"] < nothing - 1e-9 * table["sd"],
    }
    table["conclusion"] = np.select(list(cases.values()), list(cases), "uncertain")
    by_question = table.groupby([key for key in KEYS if key in table], dropna=False, sort=False)
    first = by_question[["model", "conclusion"]].transform("first")
    table["differs"] = (first["model"] == table["model"].iloc[0]) & (first["conclusion"] != table["conclusion"])
    return table
