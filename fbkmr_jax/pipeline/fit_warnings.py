"""The reasons not to trust a fit, each as a message with its remedy."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from fbkmr_jax.design.matrices import Design
from fbkmr_jax.families.events import two_valued
from fbkmr_jax.families.family import Fitted
from fbkmr_jax.inference.products import Weighing
from fbkmr_jax.inference.state import RunReport
from fbkmr_jax.model.selection import ALWAYS
from fbkmr_jax.model.specification import robust_scale
from fbkmr_jax.model.strata import within
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.posterior.interpolation import Evaluator
from fbkmr_jax.posterior.record import Record
from fbkmr_jax.results.estimates import in_blocks
from fbkmr_jax.results.terms import TermsAt
from fbkmr_jax.text.messages import option, phrase
from fbkmr_jax.text.names import counted, listing, quote

# For chains that are the answer, and for subsets' chains, whose errors the combination averages.
POOR_R_HAT = (1.05, 1.1)
POOR_ESS = (100, 25)
POOR_PIP_MCSE = 0.05
# What more anchors may change: the log likelihood (half of which bounds a PIP's error), and h in posterior sds.
POOR_CHANGE = (0.3, 0.2)
POOR_TRACE = (1.0, 4.0)  # at the draws and at births, for a solver that has no more anchors to ask
LARGEST_VARIANCE = 15.0  # of the random intercepts, on the link's scale, that the approximation is trusted to reach
POOR_APPROXIMATION = 0.15  # its acceptance
EVENTS_A_COEFFICIENT = 10  # in a subset whose own posterior enters the answer
OPEN_INCLUSION = (0.1, 0.9)
WILD_RESIDUAL = 10.0  # in robust sds
WILD_SHARE = 0.05  # of the residual sum of squares
CHECKED_ROWS = 2000
NAMED_ROWS = 20
DOUBTED_ROWS, DOUBTED_DRAWS = 10_000, 6


def convergence(record: Record) -> list[str]:
    found = record.diagnostics
    combined = found["combine"] in ("median", "mixture")
    r_hat, ess, pip_mcse = found["max_r_hat"], found["min_ess_bulk"], found["max_pip_mcse"]
    checks = {
        "too few draws to compute R-hat": np.isnan(r_hat),
        f"R-hat reaches {r_hat:.3f}, and should be under {POOR_R_HAT[combined]}": r_hat > POOR_R_HAT[combined],
        f"the smallest ESS is {ess:.0f}, and should be over {POOR_ESS[combined]}": ess < POOR_ESS[combined],
        f"a PIP has a Monte Carlo error of {pip_mcse:.2f}": pip_mcse > POOR_PIP_MCSE,
    }
    faults = [fault for fault, failed in checks.items() if failed]
    if not faults:
        return []
    cap = " They ran on to their cap." if found["reached_cap"] else ""
    return [
        f"The chains have not converged: {'; '.join(faults)}.{cap} Run them longer, with more "
        f"{option('warmup')}, {option('draws')} or {option('thin')}."
    ]


def accuracy(record: Record, design: Design, reports: Sequence[RunReport]) -> Iterator[str]:
    found, fault = record.diagnostics, None
    if found["likelihood_change"] > POOR_CHANGE[0] or found["h_change"] > POOR_CHANGE[1]:
        fault = (
            f"the number of anchors still changes the log likelihood by {found['likelihood_change']:.2g} and h by "
            f"{found['h_change']:.2g} posterior sds, which should be under {POOR_CHANGE[0]:g} and {POOR_CHANGE[1]:g}"
        )
    elif all(report.change is None for report in reports) and (
        found["compression_error"] > POOR_TRACE[0] or found["birth_error"] > POOR_TRACE[1]
    ):
        fault = (
            f"the compression error is {found['compression_error']:.3g} at the draws and {found['birth_error']:.3g} at "
            f"proposed births, and should be under {POOR_TRACE[0]:g} and {POOR_TRACE[1]:g}"
        )
    if fault:
        yield (
            f"The compression is inaccurate: at rank {found['rank']} {fault}. "
            "Estimates may be biased, and intervals too narrow. Log skewed "
            f"exposures, use fewer exposures, raise {option('max_rank')}, or use {option(solver='dense')} with "
            f"{option(combine='median')}."
        )
    if found["failed_factorisations"] > 0.01 * found["proposals"]:
        yield (
            f"{found['failed_factorisations']:,} of {found['proposals']:,} proposals could not be factorised and were "
            f"rejected, so part of the posterior may be missing. Keep {option(standardize=True)}, and check the priors."
        )
    for term, own in zip(design.coding.terms, record.draws.terms, strict=True):
        is_extra = found["stand_in"] != "none" and own.coefficients is None
        if is_extra and (upper := np.quantile(own.covariance, 0.975)) > LARGEST_VARIANCE:
            yield (
                f"The variance between the levels of {quote(term.label)} is too uncertain: it reaches {upper:.0f}, and "
                f"beyond {LARGEST_VARIANCE:g} the chains can miss its tail, so it and the effects may be too small. "
                "This happens when few levels have several rows and an event. Give it a tighter prior, or keep one "
                "row a level and fit without the random intercept."
            )
    if found["stand_in_acceptance"] < POOR_APPROXIMATION:
        yield (
            f"The Gaussian approximation suits this outcome poorly: the exact likelihood accepts "
            f"{found['stand_in_acceptance']:.0%} of its draws, so the intervals may be wrong. This happens when events "
            "are very few for the covariates, or some columns predict the outcome almost perfectly, as a level with no "
            "event does: merge or remove them."
        )


def curves(design: Design, reports: Sequence[RunReport]) -> Iterator[str]:
    if left := sorted({int(curve.exposure) for report in reports for curve in report.curves}):
        yield (
            f"The residuals still hold a curve in {listing(design.coding.exposures[j] for j in left)} that the model "
            "could not fit, so those effects and PIPs may be wrong. Plot the residuals against the exposure. If it is "
            f"skewed, log it; take it out of any group; let the prior on r reach higher; or raise {option('max_rank')}."
        )


def subsets(record: Record, design: Design, weighing: Weighing) -> Iterator[str]:
    labels, combine = record.subsets.labels, record.diagnostics["combine"]
    if weighing.dropped:
        named = ", ".join(f"{labels[k]} ({reason})" for k, reason in weighing.dropped.items())
        rows = int(record.subsets.rows[list(weighing.dropped)].sum())
        yield (
            f"Dropped {len(weighing.dropped)} of {len(labels)} subsets ({rows:,} rows) that lie far from the median: "
            f"{named}. Check those rows for errors, or pass {option(robust=False)} to keep them."
        )
    known = record.diagnostics.get("sets", {}).get("inestimable_covariates", ())  # these have their own caution
    if lost := [name for name in np.array(design.coding.covariates)[~record.identified].tolist() if name not in known]:
        names = listing(lost)
        remedy = f"Remove it, or pass {option(robust=False)}."
        if combine in ("median", "mixture"):
            remedy = f"Use {option(combine='pooled')}."
        yield (
            f"No subset that counts can estimate the coefficient of {names}: within each it is constant, or has "
            f"one outcome. The summary shows NaN for it, and predictions that depend on it are unreliable. {remedy}"
        )
    for term, whole, own in zip(design.coding.terms, record.draws.terms, record.subsets.draws.terms, strict=True):
        # The mean of skewed posteriors is off by about their variance over their mean, however many are averaged.
        values = own.values[record.subsets.weight > 0]
        if combine == "median" and np.mean(values.var((1, 2)) / values.mean((1, 2))) > whole.values.std() / 2:
            yield (
                f"The subsets are too small to estimate the variance between the levels of {quote(term.label)}. With "
                f"{option(combine=combine)} each carries its whole prior, so that variance is too high. Use "
                f"{option(combine='pooled')}, or fewer subsets."
            )
    if combine in ("median", "mixture"):
        pips, selectable = record.inclusion.group_pip, np.array(record.group) != ALWAYS
        low, high = OPEN_INCLUSION
        # Where nothing is seen at all, even a low PIP says only that the subsets are small.
        undecided = selectable & (pips < high) & ((pips > low) | (pips.max() < high))
        if undecided.any():
            names = listing(np.array(design.coding.kernel_columns)[undecided].tolist())
            yield (
                f"The subsets are too small to settle whether to include {names}. With "
                f"{option(combine=combine)} the PIPs carry one subset's evidence, and effects are pulled toward zero. "
                f"Use {option(combine='pooled')}, or fewer subsets."
            )


def few_events(record: Record, design: Design, split: dict[int | str, np.ndarray]) -> Iterator[str]:
    """A posterior's mean is off by about its coefficients over twice its events, however many are averaged."""
    if (combine := record.diagnostics["combine"]) not in ("median", "mixture"):
        return
    coefficients = design.covariates.shape[1] + 1  # h has a level, or at least a slope
    for kind in design.family.kinds(design.outcome):
        events = kind.rows * np.maximum(design.outcome, 1)  # a count is that many events
        typical = record.subsets.weight @ [events[index].sum() for index in split.values()]
        if typical < EVENTS_A_COEFFICIENT * coefficients:
            noun = kind.name if events.max() == 1 else "event"
            yield (
                f"The subsets have too few {noun}s: about {typical:.3g} each, where {EVENTS_A_COEFFICIENT} a "
                f"coefficient would be {EVENTS_A_COEFFICIENT * coefficients:,}. Each one's posterior is then biased, "
                f"and {option(combine=combine)} keeps that bias in h, the coefficients and predictions. Use "
                f"{option(combine='pooled')}, or fewer subsets."
            )


def family(record: Record, design: Design, split: dict[int | str, np.ndarray]) -> list[str]:
    """The family's own doubts, from a sample of the kept rows."""

    def fitted() -> Fitted:
        rows, terms = _kept(record, split), TermsAt(record.draws.flat(), design.term_columns)
        clusters = terms.clusters() if design.strata is None else design.strata
        unit = rows if clusters is None else clusters[rows]
        units = np.unique(unit)
        rows = rows[np.isin(unit, units[evenly(1 + len(units) * DOUBTED_ROWS // len(rows), len(units))])]
        draws = evenly(DOUBTED_DRAWS, len(record.surface.offset))
        z, terms = design.kernel_inputs(rows), terms.of_draws(draws)
        h = record.surface.take(draws).at(design.surface_inputs(rows))
        eta = h + terms.draws.beta @ design.covariates[rows].T + terms.known(rows) + design.observed.offset[rows]
        codes = None if clusters is None else pd.factorize(clusters[rows])[0]
        z = z * np.sqrt(np.median(np.vstack([part.r for part in record.surface.parts]), axis=0)[: z.shape[1]])
        return Fitted(eta, design.outcome[rows], codes, h, z, z[:, : len(design.coding.exposures)].var(0).sum())

    # A design's spread does not rest on the family's variance.
    return design.family.doubts(design.coding.outcome, fitted) if design.survey is None else []


def _kept(record: Record, split: dict[int | str, np.ndarray]) -> np.ndarray:
    return np.concatenate([index for index, w in zip(split.values(), record.subsets.weight, strict=True) if w])


def wild_outcomes(record: Record, design: Design, split: dict[int | str, np.ndarray]) -> Iterator[str]:
    """Rows that inflate the noise though no subset was left out for them."""
    if two_valued(design.outcome):  # the rarer value is no error
        return
    rows = _kept(record, split)
    terms = TermsAt(record.draws.flat(), design.term_columns).of_mean()
    partial = (design.outcome - terms.draws.beta @ design.covariates.T - terms.known())[0, rows]
    surface = record.surface.take(evenly(8, len(record.surface.offset)))
    least_scale = 0.0
    if design.strata is not None:  # a stratum's baseline rests on h at all its rows
        compared = design.family.telling(design.observed)[rows]
        rows, partial, z = rows[compared], partial[compared], design.surface_inputs(rows[compared])
        h = Evaluator(surface, z, mean_only=True)
        left = partial - in_blocks(lambda block: h.at(z[block]), len(z))[0]
        partial = partial - pd.Series(left).groupby(design.strata[rows]).transform("median").to_numpy()
        # A small stratum's median is one of its rows, whose residual of zero says nothing of the scale.
        least_scale = robust_scale(within(left, np.ones(len(left)), design.strata[rows]))
    # h is costly, so it is subtracted only at the most extreme rows, and at ordinary ones for the scale.
    suspects = np.argsort(-np.abs(partial - np.median(partial)))[:CHECKED_ROWS]
    ordinary, extreme = (
        partial[some] - surface.at(design.surface_inputs(rows[some])).mean(0)
        for some in (evenly(CHECKED_ROWS, len(rows)), suspects)
    )
    scores = np.abs(extreme - np.median(ordinary)) / max(robust_scale(ordinary), least_scale)
    wild = scores > WILD_RESIDUAL
    if (scores[wild] ** 2).sum() > WILD_SHARE * len(rows):
        worst = rows[suspects[wild][np.argsort(-scores[wild])]]
        record.diagnostics["wild_rows"] = [
            label if isinstance(label, int) else str(label) for label in design.index[worst]
        ]
        named = ", ".join(f"{design.outcome[row]:.6g} in {design.row_name(row)}" for row in worst[:NAMED_ROWS])
        if len(worst) > NAMED_ROWS:
            named += ", ..."
        where = phrase('diagnostics()["wild_rows"]', shell="diagnostics.csv", r="fit$diagnostics()$wild_rows")
        yield (
            f"The outcome {design.coding.outcome!r} is wild in {counted(len(worst), 'row')}, over {WILD_RESIDUAL:g} "
            f"robust sds from the fit: {named}. They widen every interval and can "
            "bias the effects, and the median gives no protection from rows scattered over the subsets. Correct or "
            f"remove them; {where} lists them by index."
        )
