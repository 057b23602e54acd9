"""What is said of a mediation, in the terminal and the report."""

import pandas as pd

from fbkmr_jax.plots.captions import EFFECT_NAMES
from fbkmr_jax.report import formatting, wording
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.text.messages import spell
from fbkmr_jax.text.names import counted

ASSUMPTIONS = (
    "Given the covariates, nothing unmeasured confounds the exposures and the outcome.",
    "Given the covariates and the exposures, nothing unmeasured confounds the mediator and the outcome.",
    "Given the covariates, nothing unmeasured confounds the exposures and the mediator.",
    "Nothing that the exposures affect, measured or not, confounds the mediator and the outcome.",
    "The exposures come before the mediator, and the mediator before the outcome.",
    "The compared exposures and mediator values can occur at all covariate values (positivity), each has one meaning "
    "(consistency), and nobody's exposure affects another's outcome.",
    "Both models are right: the covariates add to h, the mediator is measured without error, and its noise is normal "
    "with one variance.",
)
CAUSAL = (
    "These effects are causal only if nothing unmeasured confounds any two of the exposures, the mediator and the "
    "outcome, and no confounder of the last two is affected by the exposures. The report lists the assumptions."
)


def title(outcome: Contents) -> str:
    *exposures, mediator = outcome.coding.exposures
    return (
        f"BKMR mediation of {outcome.coding.outcome} through {mediator}: {counted(len(outcome.rows.outcome), 'row')}, "
        f"{counted(len(exposures), 'exposure')}"
    )


def overview(outcome: Contents, mediator: Contents) -> list[str]:
    """The title, and each fit's verdict and warnings."""
    lines = [title(outcome)]
    for role, contents in (("outcome", outcome), ("mediator", mediator)):
        lines.append(f"The {role}'s fit. {wording.verdict(contents)}.")
        lines += [f"Warning: {spell(text)}" for text in contents.record.diagnostics["warnings"]]
    return lines


def grid(table: pd.DataFrame) -> formatting.Grid:
    """`Mediation.effects`."""
    return formatting.named_effects(table.rename(index=EFFECT_NAMES).reset_index(), "effect")
