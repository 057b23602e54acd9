"""A survey's design effect, which the priors and the chains need beforehand, and what the diagnostics say of it."""

from dataclasses import replace
from typing import Any

from fbkmr_jax.design import limits
from fbkmr_jax.design.matrices import Design
from fbkmr_jax.errors import DataError
from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.inference.survey import design_effect
from fbkmr_jax.model.specification import specify
from fbkmr_jax.options.records import RunOptions
from fbkmr_jax.pipeline.scaling import scale_rows
from fbkmr_jax.runtime.compilation import persistent_cache
from fbkmr_jax.runtime.devices import place
from fbkmr_jax.runtime.workers import one_blas_thread
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import counted

PSEUDO_POSTERIOR = (
    "This is a pseudo-posterior with design-based spread: the likelihood is weighted, and the intervals of effects "
    "and coefficients come from the variation between PSUs within strata. Its PIPs are approximate."
)


def with_design_effect(design: Design, options: RunOptions) -> Design:
    """The design with its survey's effect measured, if it has one."""
    if design.survey is None:
        return design
    working = specify(design.outcome, design.coding.exposures, family=design.family)
    data = scale_rows(design.for_subsets(), working)[0]  # the effect is that of a model without terms
    resources = Resources.in_this_thread(place(options.device, options.precision))
    data = data._replace(rows=data.rows._replace(z=data.rows.z[:, : len(design.coding.exposures)]))
    with persistent_cache(), one_blas_thread():
        effect = max(1.0, float(f"{design_effect(data, working.model, resources):.4g}"))  # the same on every machine
    rows, coefficients = len(design.outcome), data.rows.columns.shape[1] - 1
    if rows / effect < coefficients + limits.SPARE_ROWS:
        raise DataError(
            f"With a design effect of {effect:,.1f}, the {rows:,} rows are worth {rows / effect:,.1f}, too few for "
            f"{counted(coefficients, 'coefficient')}. Use fewer covariates or more rows, and check "
            f"{option('weights')} and {option('psu')}."
        )
    return replace(design, survey=design.survey._replace(design_effect=effect))


def survey_diagnostics(design: Design) -> dict[str, Any]:
    if (survey := design.survey) is None:
        return design.sampling
    return design.sampling | {
        "survey": PSEUDO_POSTERIOR,
        "design_effect": survey.design_effect,
        "effective_rows": len(survey.weights) / survey.design_effect,
        "degrees_of_freedom": survey.degrees_of_freedom,
        "strata": survey.strata,
        "psus": survey.psus,
    }
