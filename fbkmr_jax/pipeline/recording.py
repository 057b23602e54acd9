"""Assembling a finished fit: the data's units, the diagnostics and the warnings."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.design.matrices import Design
from fbkmr_jax.design.strata import strata_diagnostics
from fbkmr_jax.inference.products import Answer, SubsetResult, Weighing
from fbkmr_jax.inference.state import RunReport
from fbkmr_jax.model.selection import ALWAYS, FACTOR_INCLUSION
from fbkmr_jax.model.specification import Specification
from fbkmr_jax.numerics.arrays import pad
from fbkmr_jax.options.records import RunOptions
from fbkmr_jax.pipeline import fit_warnings
from fbkmr_jax.pipeline.scaling import Scaling
from fbkmr_jax.pipeline.survey import survey_diagnostics
from fbkmr_jax.posterior import convergence
from fbkmr_jax.posterior.convergence import InclusionSummary, extreme
from fbkmr_jax.posterior.draws import Draws, TermDraws, join_draws
from fbkmr_jax.posterior.record import Mixing, Record, SubsetRecord, telling_parameters
from fbkmr_jax.runtime.workers import Workers
from fbkmr_jax.sampling.moves import moves_for
from fbkmr_jax.version import __version__

SUBSETS_A_TASK = 32


class SubsetChains(NamedTuple):
    """Each subset's draws in the data's units, with its worst R-hat and ESS."""

    draws: list[Draws]
    r_hat: np.ndarray
    ess_bulk: np.ndarray


def make_record(
    design: Design,
    specification: Specification,
    split: dict[int | str, np.ndarray],
    options: RunOptions,
    scaling: Scaling,
    results: Sequence[SubsetResult],
    weighing: Weighing,
    answer: Answer,
) -> Record:
    selection, membership = specification.selection, specification.selection.membership()
    draws = scaling.restore_draws(answer.draws, specification)
    surface = scaling.restore_surface(answer.surface, answer.draws.flat().beta)
    chains = _with_mixing(
        [_own_draws(result, scaling, specification, draws) for result in results] or [_without_coefficients(draws)]
    )
    if answer.report:
        reports, shares = [answer.report], np.ones(1)
        mixing, inclusion = _mixing(draws), convergence.summarise_inclusion(draws.included, membership)
    else:
        used = np.flatnonzero(weighing.weights).tolist()
        reports, shares = [results[k].report for k in used], weighing.weights[used]
        mixing, inclusion = _mixing_of_combination(draws, [chains.draws[k] for k in used], shares, membership)
    subset_reports = [result.report for result in results] or reports
    subsets = _subset_record(split, chains, subset_reports, weighing, pooled=bool(answer.report))

    always = np.array(selection.group) == ALWAYS
    a, b = specification.model.inclusion
    prior = np.where(specification.model.is_exposure, a / (a + b) / membership.sum(1), FACTOR_INCLUSION)
    inclusion = inclusion._replace(mcse=np.where(always, 0, inclusion.mcse))
    moves = moves_for(specification.model)
    tally = sum(pad(report.tally, len(moves)) for report in reports)  # an older checkpoint's lacks the later moves
    changes = np.array([report.change or (0, 0, 1) for report in reports], float)
    parameters = specification.parameters(design.coding.covariates)
    telling = telling_parameters(parameters, inclusion.pip)
    diagnostics: dict[str, Any] = {
        "max_r_hat": extreme(mixing.r_hat[telling], largest=True),
        "min_ess_bulk": extreme(mixing.ess_bulk[telling], largest=False),
        "max_pip_mcse": extreme(inclusion.mcse, largest=True),
        "reached_cap": any(report.reached_cap for report in reports),
        "acceptance": {
            move.name: float(accepted / max(tried, 1))
            for move, (tried, accepted, _) in zip(moves, np.array(tally), strict=True)
        },
        "proposals": int(np.array(tally)[:, 0].sum()),
        "failed_factorisations": int(np.array(tally)[:, 2].sum()),
        "solver": "+".join(sorted({report.solver for report in reports})),
        "rank": max(int(report.rank) for report in reports),
        "compression_error": float(shares @ np.sqrt([report.compression_error for report in reports])) ** 2,
        "birth_error": float(shares @ np.sqrt([report.birth_error for report in reports])) ** 2,
        "likelihood_change": float(shares @ changes[:, 0]),
        "h_change": float(shares @ changes[:, 1]),
        "curves_tried": [
            design.coding.exposures[j] for j in sorted({int(c.exposure) for r in reports for c in r.curves_tried})
        ],
        "small_rank": max(int(report.surrogate_rank) for report in reports),
        "test_acceptance": _known_mean([report.test_acceptance for report in reports]),
        "likelihood": "Gaussian expansion" if reports[0].weighing == "expansion" else "exact",
        "stand_in": reports[0].weighing,
        "stand_in_acceptance": _known_mean([report.weight_acceptance for report in reports]),
        "chains": chains.draws[0].included.shape[0] if not answer.report else draws.included.shape[0],
        "draws": draws.sigma2.size,
        "thin": max(int(report.thin) for report in reports),
        "iterations": max(int(report.iterations) for report in reports),
        "restarts": sum(int(report.restarts) for report in reports),
        "rows": len(design.outcome),
        "dropped_rows": int(design.dropped_rows),
        "dropped_by_column": {name: int(count) for name, count in design.dropped_by_column.items()},
        "subsets": len(split),
        "combine": options.combine if results else "unsplit",
        "dropped_subsets": [label for label, weight in zip(split, subsets.weight, strict=True) if not weight],
        "wild_rows": [],
        **survey_diagnostics(design),
        **strata_diagnostics(design),
        "event": design.coding.event,
        "kernel": specification.kernel,
        "priors": specification.priors,
        "seed": options.seed,
        "versions": {"fbkmr_jax": __version__} | {name: version(name) for name in ("jax", "numpyro", "arviz")},
    }
    if of_indices := reports[0].of_indices:
        diagnostics |= of_indices
        diagnostics["max_r_hat"] = float(np.fmax(diagnostics["max_r_hat"], of_indices["index_r_hat"]))
        diagnostics["min_ess_bulk"] = float(np.fmin(diagnostics["min_ess_bulk"], of_indices["index_ess_bulk"]))
    record = Record(
        draws=draws,
        parameters=parameters,
        surface=surface,
        identified=answer.identified[int(scaling.intercept) :],
        mixing=mixing,
        inclusion=inclusion,
        subsets=subsets,
        group=selection.group,
        group_labels=selection.labels,
        prior_inclusion=np.where(always, 1, prior),
        diagnostics=diagnostics,
        survey=design.survey,
    )
    unconverged = fit_warnings.convergence(record)
    diagnostics["converged"] = not unconverged
    diagnostics["warnings"] = [
        *design.cautions,
        *unconverged,
        *fit_warnings.accuracy(record, design, reports),
        *fit_warnings.curves(design, reports),
        *fit_warnings.subsets(record, design, weighing),
        *fit_warnings.few_events(record, design, split),
        *fit_warnings.family(record, design, split),
    ]
    if specification.model.family.has_variance:
        diagnostics["warnings"] += fit_warnings.wild_outcomes(record, design, split)
    return record


def _known_mean(values: Sequence[float]) -> float:
    known = [value for value in values if not np.isnan(value)]
    return float(np.mean(known)) if known else float("nan")


def _own_draws(result: SubsetResult, scaling: Scaling, specification: Specification, final: Draws) -> Draws:
    """With NaN for what the subset does not identify, and for the terms that it does not have."""
    draws = result.posterior.draws
    known = result.posterior.identifies(np.eye(draws.beta.shape[-1]))
    draws = scaling.restore_draws(draws._replace(beta=np.where(known, draws.beta, np.nan)), specification)

    def unknown(like: np.ndarray) -> np.ndarray:
        return np.full((*draws.sigma2.shape, *like.shape[2:]), np.nan)

    absent = (TermDraws(unknown(own.values), unknown(own.covariance), None) for own in final.terms[len(draws.terms) :])
    return draws._replace(terms=(*draws.terms, *absent))


def _without_coefficients(draws: Draws) -> Draws:
    return draws._replace(terms=tuple(term._replace(coefficients=None) for term in draws.terms))


def _with_mixing(by_subset: list[Draws]) -> SubsetChains:
    def worst(some: list[Draws]) -> tuple[np.ndarray, np.ndarray]:
        watched = np.dstack([values for draws in some for values in (draws.lambda_, draws.sigma2, draws.r.sum(-1))])
        r_hat, ess = (measure(watched).reshape(len(some), -1) for measure in (convergence.r_hat, convergence.ess))
        return np.fmax.reduce(r_hat, axis=1), np.fmin.reduce(ess, axis=1)

    # In tasks, between which Ctrl-C takes effect.
    tasks = ((by_subset[first : first + SUBSETS_A_TASK],) for first in range(0, len(by_subset), SUBSETS_A_TASK))
    return SubsetChains(by_subset, *np.hstack(list(Workers().map(worst, tasks))))


def _mixing(draws: Draws) -> Mixing:
    columns = draws.columns()
    return Mixing(convergence.r_hat(columns), convergence.ess(columns), convergence.mcse(columns))


def _mixing_of_combination(
    draws: Draws, by_subset: Sequence[Draws], weights: np.ndarray, membership: np.ndarray
) -> tuple[Mixing, InclusionSummary]:
    """A combination has no chains of its own, so its R-hat and ESS are weighted means of the subsets'."""
    columns = np.dstack([subset.columns() for subset in by_subset])

    def average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        known = np.ma.masked_invalid(values.reshape(len(weights), -1))
        return np.ma.filled(np.ma.average(known, axis=0, weights=weights), np.nan)

    ess = 1 / average(1 / convergence.ess(columns), weights**2)
    mixing = Mixing(average(convergence.r_hat(columns), weights), ess, draws.columns().std((0, 1)) / np.sqrt(ess))
    own = InclusionSummary(
        *map(np.array, zip(*(convergence.summarise_inclusion(s.included, membership) for s in by_subset), strict=True))
    )
    pip, group_pip = (np.minimum(weights @ values, 1) for values in (own.pip, own.group_pip))
    mcse, group_mcse, conditional = (
        np.sqrt(weights**2 @ v**2) for v in (own.mcse, own.group_mcse, own.conditional_mcse)
    )
    return mixing, InclusionSummary(pip, mcse, group_pip, group_mcse, conditional)


def _subset_record(
    split: dict[int | str, np.ndarray],
    chains: SubsetChains,
    reports: Sequence[RunReport],
    weighing: Weighing,
    pooled: bool,
) -> SubsetRecord:
    rows = np.array([len(index) for index in split.values()])
    kept = rows * ~np.isin(np.arange(len(rows)), list(weighing.dropped))
    return SubsetRecord(
        labels=list(split),
        rows=rows,
        weight=kept / kept.sum() if pooled else weighing.weights,
        median_weight=weighing.weights,
        distance=weighing.distances,
        r_hat=chains.r_hat,
        ess_bulk=chains.ess_bulk,
        rank=np.array([report.rank for report in reports]),
        compression_error=np.array([report.compression_error for report in reports]),
        draws=join_draws(np.stack, chains.draws),
    )
