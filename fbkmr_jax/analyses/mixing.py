"""One posterior from those of the imputations: their draws, mixed equally.

Convergence is judged within each imputation. That they disagree with one another is no fault of the chains.
"""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from fbkmr_jax.analyses.completed import merged_messages
from fbkmr_jax.model.selection import ALWAYS, Selection
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.pipeline import fit_warnings
from fbkmr_jax.posterior import convergence
from fbkmr_jax.posterior.convergence import InclusionSummary, extreme
from fbkmr_jax.posterior.draws import join_draws
from fbkmr_jax.posterior.record import Mixing, Record, SubsetRecord, telling_parameters
from fbkmr_jax.posterior.surface import Surface
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.effects import Effects
from fbkmr_jax.results.parameters import summary
from fbkmr_jax.text.messages import option

TOO_NARROW = 1.1  # Rubin's interval over the mixture's; the mixture then covers about 0.925
# How the imputations' diagnostics make one. Any other is the same in all.
_LARGEST = (
    "max_r_hat", "reached_cap", "rank", "small_rank", "compression_error", "birth_error", "likelihood_change",
    "h_change", "thin", "iterations",
)  # fmt: skip
_SMALLEST = ("test_acceptance", "stand_in_acceptance")
_SUMMED = ("proposals", "failed_factorisations", "restarts")
_BY_IMPUTATION = ("max_r_hat", "min_ess_bulk", "max_pip_mcse", "solver", "rank", "iterations")


def mix_records(by_number: Mapping[str, Record], about_data: Sequence[str]) -> Record:
    """The imputations' chains side by side, in their order, and thinned to one length."""
    length = min(record.draws.sigma2.shape[1] for record in by_number.values())
    records, count = [thinned(record, length) for record in by_number.values()], len(by_number)
    r_hat, ess, mcse = map(np.array, zip(*(record.mixing for record in records), strict=True))
    pip, pip_mcse, group_pip, group_mcse, conditional_mcse = map(
        np.array, zip(*(record.inclusion for record in records), strict=True)
    )

    def of_mean(errors: np.ndarray) -> np.ndarray:
        return np.sqrt((errors**2).sum(0)) / count

    inclusion = InclusionSummary(
        pip.mean(0), of_mean(pip_mcse), group_pip.mean(0), of_mean(group_mcse), of_mean(conditional_mcse)
    )
    mixed = records[0]._replace(
        draws=join_draws(np.concatenate, [record.draws for record in records]),
        surface=_joined([record.surface for record in records]),
        identified=np.all([record.identified for record in records], axis=0),
        # An r that an imputation never includes has no diagnostics there.
        mixing=Mixing(np.fmax.reduce(r_hat), np.where(np.isnan(ess).all(0), np.nan, np.nansum(ess, 0)), of_mean(mcse)),
        inclusion=inclusion,
        subsets=_subsets([record.subsets for record in records]),
        diagnostics=_diagnostics(by_number),
    )
    found = mixed.diagnostics
    found["draws"], found["max_pip_mcse"] = mixed.draws.sigma2.size, extreme(inclusion.mcse, largest=True)
    found["min_ess_bulk"] = extreme(
        mixed.mixing.ess_bulk[telling_parameters(mixed.parameters, inclusion.pip)], largest=False
    )
    found["dropped_subsets"] = [k for k, w in zip(mixed.subsets.labels, mixed.subsets.weight, strict=True) if not w]
    unconverged = fit_warnings.convergence(mixed)
    others = {
        number: [text for text in record.diagnostics["warnings"] if text not in fit_warnings.convergence(record)]
        for number, record in by_number.items()
    }
    found["converged"], found["warnings"] = not unconverged, [*about_data, *unconverged, *merged_messages(others)]
    return mixed


def thinned(record: Record, length: int) -> Record:
    """The same posterior with this many draws a chain."""
    chains, before = record.draws.sigma2.shape
    if before == length:
        return record
    kept = evenly(length, before)
    draws = record.draws.map(lambda values: values[:, kept])
    columns = draws.columns()
    inclusion = convergence.summarise_inclusion(draws.included, Selection(record.group, None).membership())
    return record._replace(
        draws=draws,
        surface=record.surface.take((before * np.arange(chains)[:, None] + kept).ravel()),
        # R-hat stays that of the whole chains, which is the less noisy.
        mixing=Mixing(record.mixing.r_hat, convergence.ess(columns), convergence.mcse(columns)),
        inclusion=inclusion._replace(mcse=np.where(np.array(record.group) == ALWAYS, 0, inclusion.mcse)),
    )


def too_few_imputations(contents: Contents) -> list[str]:
    """A warning if the mixture's interval for a coefficient or a main effect is well short of Rubin's."""
    count, names = contents.record.imputations, contents.coding.exposures
    if count == 1:
        return []
    coefficients = summary(contents, 0.95)["between"].iloc[: len(contents.coding.covariates)]
    effects = np.max([Effects(seen, None, 0.95).between_imputations() for seen in contents.by_level()], axis=0)
    shares = dict(coefficients.items()) | {
        f"the effect of {name}": share for name, share in zip(["all exposures", *names], effects, strict=True)
    }
    name, share = max(shares.items(), key=lambda pair: np.nan_to_num(pair[1]))
    if not (ratio := rubin_over_mixture(share, count)) > TOO_NARROW:
        return []
    # The share that very many imputations would show, and the count at which it no longer matters.
    limit = share * count / (count - 1 + share)
    enough = next(m for m in range(count + 1, 1000) if rubin_over_mixture(limit, m) < (1 + TOO_NARROW) / 2)
    return [
        f"{count} imputations are too few: {share:.0%} of the variance of {name} lies between them, and by Rubin's "
        f"rules its interval would be {ratio - 1:.0%} wider than shown. Use about {5 * ceil(enough / 5)}; for "
        f"{option('below_limit')}, raise {option('imputations')}."
    ]


def rubin_over_mixture(between: float, count: int) -> float:
    """The width of Rubin's 95% interval over the mixture's, given the mixture's share of variance between."""
    missing = between * (count + 1) / (count - 1)
    total = 1 - between + missing
    freedom = (count - 1) / max(missing / total, 1e-6) ** 2
    return float(np.sqrt(total) * stdtrit(freedom, 0.975) / ndtri(0.975))


def _joined(surfaces: Sequence[Surface]) -> Surface:
    each = len(surfaces[0].offset)
    parts = (part._replace(draw=part.draw + k * each) for k, surface in enumerate(surfaces) for part in surface.parts)
    return Surface(tuple(parts), np.concatenate([surface.offset for surface in surfaces]))


def _subsets(records: Sequence[SubsetRecord]) -> SubsetRecord:
    def over(name: str, reduce: Any) -> np.ndarray:
        return reduce([getattr(record, name) for record in records], axis=0)

    def side_by_side(arrays: Sequence[np.ndarray]) -> np.ndarray:
        length = min(values.shape[2] for values in arrays)
        return np.concatenate([values[:, :, evenly(length, values.shape[2])] for values in arrays], axis=1)

    merged: dict[str, Any] = {name: over(name, np.mean) for name in ("weight", "median_weight", "distance")}
    merged |= {name: over(name, np.fmax.reduce) for name in ("r_hat", "rank", "compression_error")}
    draws = join_draws(side_by_side, [record.draws for record in records])
    return records[0]._replace(**merged, ess_bulk=over("ess_bulk", np.sum), draws=draws)


def _diagnostics(by_number: Mapping[str, Record]) -> dict[str, Any]:
    each = [record.diagnostics for record in by_number.values()]
    found: dict[str, Any] = each[0] | {"imputations": len(each)}
    for names, reduce in ((_LARGEST, np.fmax.reduce), (_SMALLEST, np.fmin.reduce), (_SUMMED, np.sum)):
        found |= {name: reduce(np.array([own[name] for own in each])).item() for name in names}
    if any(np.isnan(own["max_r_hat"]) for own in each):
        found["max_r_hat"] = float("nan")
    found["solver"] = "+".join(sorted({solver for own in each for solver in own["solver"].split("+")}))
    found["acceptance"] = {
        move: float(np.mean([own["acceptance"][move] for own in each])) for move in found["acceptance"]
    }
    found["resumed"] = {name: sum(own["resumed"][name] for own in each) for name in found["resumed"]}
    found["wild_rows"] = list(dict.fromkeys(row for own in each for row in own["wild_rows"]))
    found["by_imputation"] = {
        number: {name: own[name] for name in _BY_IMPUTATION} for number, own in zip(by_number, each, strict=True)
    }
    return found
