"""What a finished run hands over: its draws, h as a function, and a report of how they were made."""

import jax
import numpy as np

from fbkmr_jax.inference import weights
from fbkmr_jax.inference.chains import Drawn, Setup
from fbkmr_jax.inference.curves import Curve
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.inference.state import RunReport, Sampled, State
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.posterior.surface import Terms
from fbkmr_jax.sampling.chain import Trace
from fbkmr_jax.solvers.planning import Needs, Plan


def collect(state: State, setup: Setup, needs: Needs, curves: tuple[Curve, ...]) -> Sampled:
    """`curves` are those left in the residuals."""
    assert state.drawn is not None
    plan, (made, accepted, of_weights) = setup.plan, state.tests()
    of_weights = of_weights / made if plan.weighing == "chain" and made else np.nan
    if plan.weighing == "afterwards":
        of_weights = weights.acceptance(state.drawn.log_weight)
    anchors = len(plan.basis.anchors) if plan.basis and plan.solver == "compressed" else setup.problem.shape.rows
    report = RunReport(
        plan.solver,
        min(plan.rank, anchors),
        *setup.planner.trace_errors(plan, needs),
        precision="float32" if state.single and plan.weighing != "chain" else "float64",
        float32_error=state.float32_error,
        iterations=state.iterations,
        thin=state.thin,
        restarts=state.restarts,
        reached_cap=state.reached_cap,
        tally=state.tally(),
        small_rank=plan.small_rank,
        test_acceptance=float(accepted / made) if made else np.nan,
        weighing=plan.weighing,
        weight_acceptance=float(of_weights),
        change=state.change,
        curves=curves,
        curves_tried=state.tried,
    )
    return Sampled(*assemble(setup.problem, setup.drawer, *resampled(state), state.feature_seed), report)


def resampled(state: State) -> tuple[Trace, Drawn]:
    """The completed draws, each as often as its weight says."""
    assert state.trace is not None
    assert state.drawn is not None
    both = (state.trace._replace(normals=None), state.drawn)
    if not state.drawn.log_weight.any():
        return both
    picks = weights.resample(state.drawn.log_weight)
    return jax.tree.map(lambda values: values[np.arange(len(picks))[:, None], picks], both)


def assemble(problem: Problem, plan: Plan, trace: Trace, drawn: Drawn, feature_seed: int) -> tuple[Draws, Terms]:
    """Completed draws, for X as it was given and with h as a function."""
    scales, own, (beta, extras) = trace.scales, len(problem.family.parameters), problem.restore(drawn.beta)
    lambda_subject = extras[..., own] if extras.shape[-1] > own else scales.lambda_subject
    draws = Draws(
        beta, drawn.sigma2, scales.lambda_, lambda_subject, scales.r, trace.eta, extras[..., :own] if own else None
    )
    flat, count = draws.flat(), drawn.sigma2.size
    anchors = plan.basis.anchors[: plan.rank] if plan.basis and plan.solver == "compressed" else problem.rows.z
    coefficients, index = np.sqrt(flat.sigma2)[:, None] * drawn.coefficients.reshape(count, -1), None
    if drawn.anchor_index is None:
        coefficients = coefficients[:, : len(anchors)]
    else:
        index = drawn.anchor_index.reshape(count, -1)
    amplitude, rows = np.sqrt(flat.sigma2 * flat.lambda_), drawn.feature_row.ravel()
    return draws, Terms(
        anchors, index, flat.r, coefficients, amplitude, feature_seed, rows, np.arange(count), problem.model.kernel
    )
