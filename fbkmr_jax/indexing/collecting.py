"""What finished sweeps hand over, and the measure of their convergence."""

import numpy as np
from scipy.linalg import cho_solve

from fbkmr_jax.indexing.problem import IndexedProblem
from fbkmr_jax.indexing.scores import Scores
from fbkmr_jax.indexing.state import IndexState
from fbkmr_jax.indexing.sweep import Swept
from fbkmr_jax.inference.chains import Drawn, flattened
from fbkmr_jax.inference.collecting import assemble
from fbkmr_jax.inference.curves import Curve
from fbkmr_jax.inference.state import RunReport, Sampled
from fbkmr_jax.model.kernels.prior_paths import Waves, draw_waves, prior_path
from fbkmr_jax.numerics.arrays import cholesky
from fbkmr_jax.posterior.convergence import RARELY_INCLUDED, ess, extreme, r_hat
from fbkmr_jax.posterior.surface import Weights


def column_effects(scores: Scores, kept: Swept) -> np.ndarray:
    """(chains, draws, any number): the slope of h in each column of an index that is not rarely included.

    Where it mostly is, its weights come too, since a slope near zero would hide how slowly they move.
    """
    included, weights = kept.trace.included[..., scores.inputs[scores.layout.owner]], scores.weights(kept.raw)
    pip, effects = included.mean((0, 1)), weights * kept.slopes[..., scores.layout.owner] * included
    moves = np.bincount(scores.layout.owner)[scores.layout.owner] > 1
    return np.dstack([effects[..., pip >= RARELY_INCLUDED], (weights * included)[..., (pip > 0.5) & moves]])


def collect(
    state: IndexState, problem: IndexedProblem, scores: Scores, lost: list[float], curves: tuple[Curve, ...], seed: int
) -> Sampled:
    """`lost` is from `lost_variances`, `curves` are those left in the residuals, and `seed` is that of h's waves."""
    kept, plan = state.kept, state.plan
    assert kept is not None
    assert plan is not None
    assert plan.own_basis is not None
    anchors, beta, shape = plan.own_basis.anchors, kept.beta, kept.sigma2.shape
    coefficients = _with_paths(problem, anchors, flattened(kept), seed).reshape(*shape, -1)
    rows, effects = np.arange(kept.sigma2.size).reshape(shape), kept.effects if kept.effects.size else None
    drawn = Drawn(beta, kept.sigma2, coefficients, None, rows, kept.trace.log_likelihood, np.zeros(shape), effects)
    draws, paths = assemble(problem, plan, kept.trace, drawn, seed)
    if not problem.family.has_level:  # h's mean over the rows is then made zero
        draws.beta[..., 0] = -kept.level
    weights = Weights(scores.inputs[scores.layout.owner], scores.centre, scores.weights(flattened(kept.raw)))

    ordinary, watched = [chain.ordinary for chain in state.chains], column_effects(scores, kept)
    made, passed, _ = np.sum([own.tests for own in ordinary], axis=0)
    counts = np.sum([own.counts for own in state.chains], axis=0)
    moved, weighed = (total / count if count else np.nan for count, total in counts)
    report = RunReport(
        plan.solver.name,
        len(anchors),
        lost[0],
        lost[1],
        precision="float64",
        float32_error=np.nan,
        iterations=state.iterations,
        thin=state.thin,
        restarts=state.restarts,
        reached_cap=state.reached_cap,
        tally=np.sum([own.tally for own in ordinary], axis=0),
        surrogate_rank=plan.surrogate_rank,
        test_acceptance=float(passed / made) if made else np.nan,
        weighing="none" if problem.family.has_variance else "chain",
        weight_acceptance=float(weighed),
        change=state.change,
        curves=curves,
        curves_tried=state.tried,
        of_indices={
            "index_r_hat": extreme(r_hat(watched), largest=True),
            "index_ess_bulk": extreme(ess(watched), largest=False),
            "index_acceptance": float(moved),
            "index_float32": state.float32,
        },
    )
    return Sampled(draws, paths._replace(weights=weights), report)


def _with_paths(problem: IndexedProblem, anchors: np.ndarray, flat: Swept, seed: int) -> np.ndarray:
    """The coefficients of h / sigma, once a prior path has been added for the variance between the anchors."""
    kernel, scales, waves = problem.kernel, flat.trace.scales, draw_waves(seed, len(flat.sigma2), problem.kernel)
    coefficients = flat.coefficients / np.sqrt(flat.sigma2)[:, None]
    for k, (r, lambda_) in enumerate(zip(scales.r, scales.lambda_, strict=True)):
        root = cholesky(kernel.between(anchors, anchors, r) + kernel.jitter(anchors, r) * np.eye(len(anchors)))
        path = prior_path(kernel, Waves(*(part[k] for part in waves)), anchors, r)
        coefficients[k] -= np.sqrt(lambda_) * cho_solve((root, True), path, check_finite=False)
    return coefficients
