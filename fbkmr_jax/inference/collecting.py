"""What a finished run hands over: its draws, h as a function, and a report of how they were made."""

import jax
import numpy as np

from fbkmr_jax.inference import weights
from fbkmr_jax.inference.chains import Chains, Drawn, flattened
from fbkmr_jax.inference.curves import Curve
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.inference.state import Run, RunReport, Sampled, State
from fbkmr_jax.model.model import Model
from fbkmr_jax.model.parameters import places
from fbkmr_jax.model.part import Array
from fbkmr_jax.posterior.draws import Draws, TermDraws
from fbkmr_jax.posterior.surface import Paths
from fbkmr_jax.sampling.chain import Trace
from fbkmr_jax.solvers.planning import Plan


def collect(state: State, chains: Chains, lost: tuple[float, float], curves: tuple[Curve, ...]) -> Sampled:
    """`lost` is from `Planner.lost_variances`, and `curves` are those left in the residuals."""
    run, plan, (made, accepted, of_weights) = state.run, chains.plan, state.tests()
    assert run.drawn is not None
    of_weights = of_weights / made if plan.weighing == "chain" and made else np.nan
    if plan.weighing == "afterwards":
        of_weights = weights.acceptance(run.drawn.log_weight)
    report = RunReport(
        plan.solver.name,
        min(plan.rank, len(_anchors(chains.problem, plan))),
        *lost,
        precision="float32" if state.float32 and plan.weighing != "chain" else "float64",
        float32_error=state.float32_error,
        iterations=state.iterations,
        thin=run.thin,
        restarts=state.restarts,
        reached_cap=run.reached_cap,
        tally=state.tally(),
        surrogate_rank=plan.surrogate_rank,
        test_acceptance=float(accepted / made) if made else np.nan,
        weighing=plan.weighing,
        weight_acceptance=float(of_weights),
        change=state.change,
        curves=curves,
        curves_tried=state.tried,
    )
    return Sampled(*assemble(chains.problem, chains.drawer, *resampled(run), run.wave_seed), report)


def resampled(run: Run) -> tuple[Trace, Drawn]:
    """The draws, each as often as its weight says."""
    assert run.trace is not None
    assert run.drawn is not None
    both = (run.trace._replace(normals=None), run.drawn)
    if not run.drawn.log_weight.any():
        return both
    picks = weights.resample(run.drawn.log_weight)
    return jax.tree.map(lambda values: values[np.arange(len(picks))[:, None], picks], both)


def assemble(problem: Problem, plan: Plan, trace: Trace, drawn: Drawn, wave_seed: int) -> tuple[Draws, Paths]:
    """The draws for X as it was given, and with h as a function."""
    kernel, own, (_, beta, extras) = problem.kernel, len(problem.family.parameters), problem.restore(drawn.beta)
    r, others = np.split(kernel.shown(trace.scales.r), [kernel.exposures], axis=-1)
    terms = _terms(problem, trace, drawn)
    draws = Draws(beta, drawn.sigma2, trace.scales.lambda_, terms, r, others, extras[..., :own], trace.included)
    anchors, (scales, flat) = _anchors(problem, plan), flattened((trace.scales, drawn))
    coefficients = np.sqrt(flat.sigma2)[:, None] * flat.coefficients
    if flat.anchor_index is None:
        coefficients = coefficients[:, : len(anchors)]
    amplitude, order = np.sqrt(flat.sigma2 * scales.lambda_), np.arange(scales.length)
    return draws, Paths(
        kernel, anchors, flat.anchor_index, scales.r, coefficients, amplitude, wave_seed, flat.wave_row, order
    )


def term_values(whole: Model, moved: Model, coordinates: Array, extras: Array) -> list[Array]:
    """Each term's: from the chain, or else from the variance that is the last of the extras."""
    each = zip(whole.terms, moved.term_values(coordinates), strict=True)
    return [term.value_at(extras[..., -1:]) if own is None and term.size else own for term, own in each]


def _anchors(problem: Problem, plan: Plan) -> np.ndarray:
    return problem.rows.z if (basis := plan.own_basis) is None else basis.anchors


def _terms(problem: Problem, trace: Trace, drawn: Drawn) -> tuple[TermDraws, ...]:
    (of_columns, _, extras), found = problem.restore(drawn.beta), []
    each = term_values(problem.whole_model, problem.model, trace.scales.terms, extras)
    for term, values, place in zip(problem.whole_model.terms, each, places(problem.term_widths), strict=True):
        values = np.zeros((*drawn.sigma2.shape, 0)) if values is None else values
        roots = np.array([[term.root(own) for own in chain] for chain in values])
        coefficients = of_columns[..., place]
        if not coefficients.size:
            coefficients = None if drawn.effects is None else drawn.effects[..., : problem.rows.noise.effect_count]
        found.append(TermDraws(term.shown(values), roots @ roots.swapaxes(-1, -2), coefficients))
    return tuple(found)
