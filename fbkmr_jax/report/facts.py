"""What the report says of the model, the run and the checks, as labelled lines."""

from math import isnan, nan
from typing import Any, NamedTuple

import pandas as pd

from fbkmr_jax.model.selection import ALWAYS
from fbkmr_jax.report import modifier, survey, terms
from fbkmr_jax.report.formatting import fixed, significant
from fbkmr_jax.report.wording import below_limit, exposure_coding, strata
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.solvers import SOLVERS
from fbkmr_jax.text.names import counted

Facts = dict[str, str]
FEW_CODES = 6
_CHAINS = {"subsets": "Subsets' chains", "final": "Final chains"}
KERNELS = {
    "ard": "Gaussian, with an r for each exposure",
    "isotropic": "Gaussian, with one r for all exposures",
    "matern": "Matern 3/2, with an r for each exposure",
}
_PRIORS = {
    "lambda_": "lambda (variance of the exposures' effect, over sigma2 if there is one)",
    "lambda_subject": "lambda_subject (the same for the random intercept)",
    "sd": "sd (of a random effect or a smooth, over sigma if there is one; a slope's is per sd of its variable)",
    "precision": "precision (1 / sigma2)",
    "r": "r (of an included exposure)",
    "rho": "rho (correlation of h between the modifier's levels)",
    "isotropic": "isotropic (rho to the power -q)",
    "inclusion": "inclusion (probability)",
    "beta_sd": "beta_sd (prior sd of the coefficients)",
}


class Check(NamedTuple):
    name: str
    value: str
    meaning: str


def checks(contents: Contents) -> list[Check]:
    """The figures behind the verdict. Whether each is good enough is for the fit's own warnings to say."""
    found = contents.record.diagnostics
    exact = _is_exact(found)
    return [
        Check("Largest R-hat", fixed(found["max_r_hat"], 3), "Near 1 when the chains agree."),
        Check("Smallest ESS", fixed(found["min_ess_bulk"], 0), f"Effective draws, of {found['draws']:,} kept."),
        Check("PIP error", fixed(found["max_pip_mcse"], 3), "The largest Monte Carlo error of a PIP."),
        Check(
            "Compression error",
            "none" if exact else significant(found["compression_error"], 2),
            "The kernel was not compressed."
            if exact
            else f"From {found['rank']:,} anchors. Near 0 if nothing is lost.",
        ),
        *_of_approximation(found.get("stand_in_acceptance", nan)),  # the oldest saved fits lack it
        *([] if contents.record.survey is None else _of_design(found)),
    ]


def _is_exact(found: dict[str, Any]) -> bool:
    return found["solver"] in SOLVERS and SOLVERS[found["solver"]].is_exact


def _of_approximation(acceptance: float) -> list[Check]:
    meaning = "The share of the Gaussian approximation's draws that the exact likelihood accepts."
    return [] if isnan(acceptance) else [Check("Approximation accepted", f"{acceptance:.0%}", meaning)]


def _of_design(found: dict[str, Any]) -> list[Check]:
    return [
        Check("Design effect", fixed(found["design_effect"], 2), "How much the survey design inflates variances."),
        Check("Effective rows", f"{found['effective_rows']:,.0f}", f"Of {found['rows']:,} fitted."),
        Check("Degrees of freedom", f"{found['degrees_of_freedom']:,}", "PSUs with fitted rows, less their strata."),
    ]


def model(contents: Contents) -> Facts:
    """The model as it was specified."""
    coding, record = contents.coding, contents.record
    logged = [name for name, is_logged in zip(coding.exposures, coding.logged, strict=True) if is_logged]
    kept = [name for name, group in zip(coding.kernel_columns, record.group, strict=True) if group == ALWAYS]
    selection = f"Spike and slab; always kept: {', '.join(kept)}" if kept else "Spike and slab"
    members: dict[str, list[str]] = {}
    for label, name in zip(record.group_labels or (), coding.exposures, strict=False):
        members.setdefault(label, []).append(name)
    event = "" if coding.event is None else f"; event: {coding.event}"
    facts = {
        "Outcome": f"{coding.outcome} ({contents.family.title}{event})",
        "Offset": coding.offset[0] if coding.offset else "",
        "At risk": f"From {coding.entry or 'time 0'} to the time in {coding.time}" if coding.time else "",
        "Exposures": ", ".join(coding.exposures),
        "Exposures coded as": exposure_coding(contents),
        "Modifier": modifier.levels(contents),
        "Detection limits": below_limit(contents),
        "Logged": ", ".join(logged) or "None",
        "Standardised": "Yes, for the kernel; results are in the original units" if coding.standardize else "No",
        "Covariates": coding.covariate_terms or "None",
        "Coded as": covariate_coding(contents),
        "Intercept": "Yes" if coding.intercept and contents.family.has_level else "No",
        "Strata": strata(contents),
        "Random effects and smooths": "; ".join(term.describe() for term in coding.terms),
        **survey.model_facts(contents),
        "Kernel": KERNELS.get(record.diagnostics["kernel"], record.diagnostics["kernel"]),
        "Selection": selection if contents.selects else "None: every exposure is kept",
        "Groups": "; ".join(f"{label}: {', '.join(names)}" for label, names in members.items()),
    }
    return {name: text for name, text in facts.items() if text}


def covariate_coding(contents: Contents) -> str:
    """Each category's reference level, and the columns of a few codes that were taken as numbers."""
    coding, notes = contents.coding, []
    for factor in coding.factors:
        if factor.levels is not None:
            if factor.part_name(0) not in coding.covariates:
                notes.append(f"{factor.label} is a category, with {factor.levels[0]} as its reference.")
        elif factor.label in coding.covariates and factor.label in coding.covariate_columns:
            values = pd.unique(contents.rows.covariates[:, coding.covariates.index(factor.label)])
            if 2 < len(values) <= FEW_CODES and (values % 1 == 0).all():
                spelt = factor.label if factor.label.isidentifier() else f"`{factor.label}`"
                notes.append(
                    f"{factor.label} has {len(values)} values and enters as a slope; if they are codes, write "
                    f"C({spelt}) in a covariate formula."
                )
    return " ".join(notes)


def priors(contents: Contents) -> Facts:
    """Each prior in use."""
    texts = contents.record.diagnostics["priors"]
    return {_PRIORS.get(name, name): text for name, text in texts.items()} | terms.priors(contents)


def run(contents: Contents) -> Facts:
    """What is needed to repeat the computation."""
    found = contents.record.diagnostics
    each = " a subset" if found["combine"] in ("median", "mixture") else ""
    return {
        "Seed": str(found["seed"]),
        "Subsets": f"{found['subsets']:,} ({found['combine']})",
        "Solver": found["solver"] if _is_exact(found) else f"{found['solver']}, rank {found['rank']:,}",
        "Likelihood": found["likelihood"],
        "Chains": f"{found['chains']:,}{each}, of {counted(found['iterations'], 'iteration')}",
        "Kept draws": f"{found['draws']:,}, thinned by {found['thin']}",
        "Acceptance": ", ".join(f"{move} {rate:.0%}" for move, rate in found["acceptance"].items()),
        "Ran on": "; ".join(
            f"{_CHAINS[key]}: {on['device']}, {on['precision']}" for key, on in found["ran_on"].items()
        ),
        "Seconds": ", ".join(f"{stage} {seconds:,.1f}" for stage, seconds in found["timings"].items()),
        "Versions": ", ".join(f"{name} {version}" for name, version in found["versions"].items()),
    }


def dropped(contents: Contents) -> Facts:
    """The rows and subsets that the answer leaves out."""
    found, subsets = contents.record.diagnostics, contents.record.subsets
    rows = "None"
    if found["dropped_rows"]:
        columns = ", ".join(f"{name} ({count:,})" for name, count in found["dropped_by_column"].items())
        rows = f"{found['dropped_rows']:,} of {found['dropped_rows'] + found['rows']:,}. By column: {columns}"
    left_out = "None"
    if labels := found["dropped_subsets"]:
        held = counted(int(subsets.rows[subsets.weight == 0].sum()), "row")
        left_out = f"{len(labels):,} of {found['subsets']:,}, holding {held}: {', '.join(map(str, labels))}"
    early = found.get("rows_without_history")
    history = {"Rows without a full history of lags": f"{early:,}"} if early else {}
    return survey.left_out(contents) | history | {"Rows with missing values": rows, "Subsets left out": left_out}
