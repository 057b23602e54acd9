"""Checkpoints of formats 1 and 2, which hold a journal of steps and no state. Their files are only ever read.

The constants and the arithmetic here are those of the release that wrote them, and must not follow the sampler's.
"""

import json
from ast import literal_eval
from collections.abc import Mapping, Sequence
from hashlib import sha256
from itertools import count, groupby, pairwise, takewhile
from math import ceil
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import log_ndtr, ndtri

from fbkmr_jax.formats.checkpoints import Checkpoint, Files
from fbkmr_jax.formats.older import Older, with_subject
from fbkmr_jax.inference.chains import Chains, Drawn, flattened, joined, sliced
from fbkmr_jax.inference.collecting import assemble
from fbkmr_jax.inference.constants import RESCALED_SWEEPS
from fbkmr_jax.inference.planner import Planner, Rules
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.products import SubsetResult
from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.inference.schedule import Lengths, Schedule, default_schedule
from fbkmr_jax.inference.state import Run, RunReport, Sampled, Start, State
from fbkmr_jax.model.model import Model, Scales
from fbkmr_jax.options.records import RunOptions
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.runtime.checkpoint import Store
from fbkmr_jax.runtime.engine import drive
from fbkmr_jax.sampling.adaptation import Tuning
from fbkmr_jax.sampling.chain import ChainState, Trace
from fbkmr_jax.sampling.moves import moves_for
from fbkmr_jax.solvers.planning import Plan

LAST_JOURNAL_FORMAT = 2
PILOTS = 4
# What `identity` says of an option that the release lacked, when it is not in use.
UNUSED = {json.dumps(value) for value in (None, False, sha256().hexdigest(), "Gaussian", "Probit", ("gaussian", 0))}
PASSES = ("_slot_grams", "expansion_gram")


class Step(NamedTuple):
    name: str
    settings: tuple  # of "advance": iterations, thin, offset, adapting. Of "complete": draws, sweeps
    result: Any


class Reached(NamedTuple):
    """How far some chains had come."""

    states: list[Any]
    iterations: int
    tries: int  # at keeping draws
    trace: Trace | None  # the last try's draws, unless the chains have warmed up again since
    thin: int
    beyond: int  # iterations since the last of those

    @property
    def lambdas(self) -> np.ndarray:
        """The kept draws of lambda, by which they can be known again."""
        return np.empty(0) if self.trace is None else self.trace.scales.lambda_


class Inherited(NamedTuple):
    """What the journals held: how many steps, and the `Reached.lambdas` of the final chains and of some subsets."""

    steps: int
    final: np.ndarray
    subsets: dict[int, np.ndarray]

    def cautions(self, final: Draws, results: Sequence[SubsetResult]) -> list[str]:
        """A warning if the fit does not begin with the draws that had been kept."""

        def lacks(draws: Draws, kept: np.ndarray) -> bool:
            return bool(kept.size) and not np.isin(draws.lambda_[:, 0], kept).all()

        lost = {
            "subsets under way": any(lacks(results[k].posterior.draws, kept) for k, kept in self.subsets.items()),
            "final chains": lacks(final, self.final),
        }
        if not any(lost.values()):
            return []
        return [
            f"The checkpoint is from an earlier release, and the draws that its {' and '.join(filter(lost.get, lost))} "
            "had kept were drawn again: they rested on an approximation that this release does not accept, or were "
            "made in a batch or cannot be sent to the executor. That cost only time, and nothing needs to be done."
        ]


def check_same_fit(checkpoint: Checkpoint, identity: Mapping[str, str]) -> None:
    checkpoint.refuse(
        [name for name, value in identity.items() if name not in checkpoint.identity and value not in UNUSED]
    )


def journal_store(store: Store, older: Older) -> Store:
    """In the journals, every family's chains moved lambda_subject."""
    return store._replace(format=Files(older._replace(moves_subject=older.has_subject)))


def migrate(
    old: Store,
    new: Store,
    data: Data,
    split: Sequence[np.ndarray],
    model: Model,
    options: RunOptions,
    rules: Rules,
    resources: Resources,
) -> Inherited:
    """Put into `new` whatever it lacks of the old files' work. `rules` are the final chains' first."""
    lengths, seed = Lengths(options.chains, options.warmup, options.draws, options.thin), options.seed
    exposures, steps = data.rows.z.shape[1], _read(old.within("final"))
    starts = [_start(step.result, model) for step in steps if step.name == "start"]
    weighing = next((step.result for step in steps if step.name == "median"), None)
    for name, value in [*zip(("start", "pooled_start"), starts, strict=False), ("median", weighing)]:
        if value is not None and new.load(name) is None:
            new.save(name, value)

    def resumed(steps: list[Step], problem: Problem, start: Start, schedule: Schedule, *stream: int) -> State:
        state = _state(steps, start, model, schedule)
        if state.run.trace is not None:
            rng = np.random.default_rng((seed, 7, *stream))
            state.run.wave_seed = int(rng.integers(2**31))
            if not model.family.has_variance:
                _complete_binary(state, Planner(problem, rules, schedule.tolerance, (seed, 8, *stream)), rng)
        return state

    kept = {}
    for k in range(len(split)) if len(split) > 1 else ():
        name, under_way = str(k), new.within("under_way").within(str(k))
        is_new = new.within("subsets").load(name) is None
        if (result := old.within("subsets").load(name)) is not None:
            if is_new:
                learnt = result.learnt and _start(result.learnt, model)
                new.within("subsets").save(name, result._replace(learnt=learnt))
            continue
        own = _read(old.within("under_way").within(name))
        progress, stage = _progress(own), "subset" if options.combine != "pooled" else "screen"
        schedule = lengths.over(default_schedule("pilot" if stage == "screen" and k < PILOTS else stage, exposures))
        kept[k] = progress.lambdas
        # A batch's journal mixes its subsets, so they start again.
        if is_new and starts and len(progress.states) == schedule.chains and under_way.load(f"chains_{k}") is None:
            under_way.save(
                f"chains_{k}", resumed(own, Problem(data.take(split[k]), model, resources), starts[0], schedule, 1, k)
            )

    if (progress := _progress(steps)).states and new.load("posterior") is None and new.load("chains") is None:
        if weighing and weighing.dropped:
            data = data.take(np.sort(np.concatenate([own for k, own in enumerate(split) if k not in weighing.dropped])))
        if (sampled := _finished(steps, problem := Problem(data, model, resources), seed, rules.float32)) is not None:
            new.save("posterior", sampled)
        else:
            new.save("chains", resumed(steps, problem, starts[-1], lengths.over(default_schedule("final", exposures))))
    return Inherited(len(steps), progress.lambdas, kept)


def _read(folder: Store) -> list[Step]:
    steps = []
    for page in takewhile(bool, (folder.load(f"{number:06d}") for number in count())):
        for label, result in page:
            name, _, rest = label.partition("(")
            steps.append(Step(name, literal_eval(f"({rest.partition(')')[0]})"), result))
    return steps


def _start(start: Start, model: Model) -> Start:
    return start._replace(tuning=_tuning(start.tuning, model), pilot=_moved(start.pilot, model))


def _moved(scales: Scales, model: Model) -> Scales:
    """Without lambda_subject, where that is no longer a coordinate."""
    return scales if model.family.has_variance else with_subject(scales, None)


def _tuning(tuning: Tuning, model: Model) -> Tuning:
    """The same."""
    size = model.coordinates - (0 if model.family.has_variance else model.term_size)
    by_coordinate = {name: getattr(tuning, name)[:size] for name in ("mean", "count", "prior_mean", "prior_sd")}
    return tuning._replace(covariance=tuning.covariance[:size, :size], **by_coordinate)


def _stacked(by_chain: Sequence[Any], draws: int) -> Any:
    return jax.tree.map(lambda *values: np.stack([own[:draws] for own in values]), *by_chain)


def _progress(steps: Sequence[Step]) -> Reached:
    states, done, tries, trace, thin, beyond, runs = list[Any](), 0, 0, None, 1, 0, 0
    for before, step in pairwise(steps):
        if step.name == "advance":
            (iterations, thin, offset, adapting), states = step.settings, [state for state, _ in step.result]
            # The tally starts afresh with each try, and an iteration of a latent chain was three moves.
            if adapting or states[0].tally[:, 0].sum() == iterations * (1 if states[0].latent is None else 3):
                trace, runs, tries = None, 0, tries + (not adapting)
            done, (kept, beyond) = done + iterations, divmod(offset + iterations, thin)
            if not adapting:
                trace = joined(
                    trace,
                    _stacked([Trace(own.scales, own.eta, own.log_likelihood, None) for _, own in step.result], kept),
                )
        elif before.name == "advance" and trace is not None and (runs := runs + 1) > 2:
            trace, thin = sliced(trace, slice(1, None, 2)), 2 * thin
    return Reached(states, done, tries, trace, thin, beyond)


def _plan(steps: Sequence[Step], solvers: Sequence[str] = ("dense", "low_rank")) -> Plan:
    """The last that was put to use. One with a basis then got a pass; one of these solvers is taken on trust."""
    named = [step for step in steps if step.name == "plan" or step.name in PASSES]
    return [
        step.result
        for step, after in zip(named, [*named[1:], named[0]], strict=True)
        if step.name == "plan" and (after.name in PASSES or step.result.solver.name in solvers)
    ][-1]


def _state(steps: Sequence[Step], start: Start, model: Model, schedule: Schedule) -> State:
    """The chains where they stood, with the draws that they had kept, unless those were of an expansion."""
    progress = _progress(steps)
    tally, trace = np.zeros((len(moves_for(model)), 3), np.int32), progress.trace
    size, chains = len(start.tuning.mean), []
    for old in progress.states:
        position = old.position._replace(theta=old.position.theta[:size])
        chains.append(ChainState(position, _tuning(old.tuning, model), None, np.float64(0), tally, np.zeros(3)))
    state = State(chains, start.pilot, float32=False, iterations=progress.iterations)
    if trace is not None and trace.included.size:
        trace = trace._replace(scales=_moved(trace.scales, model))
        state.pilot = flattened(trace.scales)
        if model.family.has_variance or progress.states[0].latent is not None:
            plan = _plan(steps[: _last_advance(steps)])  # the draws' own, which the sampler will check at them
            thin, state.plan = progress.thin, plan._replace(period=progress.thin)
            done, first_length = trace.included.shape[1] * thin + progress.beyond, schedule.draws * thin
            state.run = Run(max(first_length, ceil(done / thin) * thin), thin, first_length, done=done, trace=trace)
            return state
    # The first round is over already, and ending it plans the next.
    left = max(schedule.warmup - progress.iterations, schedule.warmup // 3)
    state.rounds = [("enter", 0), ("pilot", left // 2), ("settle", left - left // 2)]
    return state


def _last_advance(steps: Sequence[Step]) -> int:
    return max(i for i, step in enumerate(steps) if step.name == "advance")


def _complete_binary(state: State, planner: Planner, rng: np.random.Generator) -> None:
    """Draw beta and h at a latent chain's kept draws, as the new chain does at its own while it runs.

    Its lambda, r and inclusion are draws of the exact posterior whatever the sampler. All else is drawn given them.
    """
    run, problem, exact = state.run, planner.problem, planner.tolerance is not None
    assert state.plan is not None
    assert run.trace is not None
    planner.provisional(planner.needs(state.pilot, 0.0, births=False))  # which fits the approximation
    state.approximation, state.plan = problem.approximation, state.plan._replace(weighing="chain" if exact else "none")
    chains, shape = Chains(state.plan, problem), run.trace.log_likelihood.shape
    # These normals are never read, once the draws are complete.
    trace = run.trace._replace(normals=np.zeros((*shape, chains.normals)) if exact else None)
    while run.completed < run.kept:
        rest, waves = sliced(trace, slice(run.completed, None)), (run.wave_seed, run.waves_used)
        ((drawn, total),) = drive([chains.draw(rest, rng, waves, None, exact * RESCALED_SWEEPS)], problem.resources.run)
        run.add_drawn(drawn, total)
    assert run.drawn is not None
    run.trace = trace._replace(log_likelihood=run.drawn.log_likelihood)  # the old one was given the latent outcome


def _finished(steps: Sequence[Step], problem: Problem, seed: int, single: bool) -> Sampled | None:
    """The release's answer, if it had one that passed its own checks."""
    if steps[-1].name != "complete":
        return None
    ends = [i + 1 for i in range(len(steps) - 1) if steps[i].name == "complete" != steps[i + 1].name]
    if ends and _is_expanded(steps):  # exact chains then began afresh
        steps, ends = steps[ends[-1] :], []
    progress, last = _progress(steps), steps[max(ends, default=0) :]
    trace, pieces = (
        progress.trace,
        [_stacked(step.result, step.settings[0]) for step in last if step.name == "complete"],
    )
    drawn = jax.tree.map(lambda *values: np.concatenate(values, axis=1), *pieces)
    if trace is None or drawn.sigma2.shape != trace.log_likelihood.shape or not np.isfinite(drawn.coefficients).all():
        return None
    tally, rounding = np.sum([state.tally for state in progress.states], axis=0), np.nan
    if in_float32 := single and not ends:
        rounding = float(np.std(drawn.log_likelihood - trace.log_likelihood))
        if not rounding <= 0.05 or tally[:, 2].sum() > 0.01 * tally[:, 0].sum():
            return None
    checks = steps[_last_advance(steps) :]
    accuracy = next(step.result for step in checks if step.name == "accuracy")
    plan = _plan(steps, ["low_rank"] if drawn.anchor_index is not None else [] if any(accuracy) else ["dense"])
    rank = len(plan.basis.anchors) if plan.basis else min(drawn.coefficients.shape[-1], problem.shape.rows)
    report = RunReport(
        plan.solver.name, rank, accuracy.draws, accuracy.births, "float32" if in_float32 else "float64",
        np.inf if ends else rounding, progress.iterations, progress.thin, progress.tries - len(ends) - 1,
        any(step.name == "adequacy" and not step.result for step in checks), tally,
        weighing="expansion" if _is_expanded(steps) else "none",
    )  # fmt: skip
    rows = np.arange(drawn.sigma2.size).reshape(drawn.sigma2.shape)
    beta = drawn.beta
    if problem.model.term_size < problem.whole_model.term_size:  # lambda_subject is now the last of the extras
        beta = np.concatenate([beta, trace.scales.terms], axis=-1)
    whole = Drawn(beta, drawn.sigma2, drawn.coefficients, drawn.anchor_index, rows, None, None)
    sampled = Sampled(*assemble(problem, plan, trace, whole, _wave_seed(steps, progress, problem, seed)), report)
    since_plan = steps[max(i for i, step in enumerate(steps) if step.name == "plan") :]
    if sum(name == "block_moments" for name, _ in groupby(step.name for step in since_plan)) >= 30:
        return None  # the expansion never settled
    return _bent(sampled, steps, problem) if _is_expanded(steps) and problem.model.terms else sampled


def _is_expanded(steps: Sequence[Step]) -> bool:
    return any(step.name == "block_moments" for step in steps)


def _wave_seed(steps: Sequence[Step], progress: Reached, problem: Problem, seed: int) -> int:
    """It was not recorded, so the sampler's random numbers are drawn again."""
    rng, wave_seed = np.random.default_rng((seed, 4)), 0
    if problem.shape.rows > 3000:
        rng.random(2 * problem.shape.rows)
    for state in progress.states:
        rng.standard_normal(len(state.position.theta))
        rng.integers(2**32, size=2, dtype=np.uint32)
    for name, pieces in groupby(steps, lambda step: step.name):
        if name == "complete":
            wave_seed = int(rng.integers(2**31))
            rng.integers(2**32, size=2 * sum(len(piece.result) for piece in pieces), dtype=np.uint32)
    return wave_seed


def _bent(sampled: Sampled, steps: Sequence[Step], problem: Problem) -> Sampled | None:
    """Draws under the subjects' expansion, which had a straightened ridge; None if they strayed from where it held.

    The lambda_subject that it was made at comes from taking Newton's steps again, on the recorded Gram matrices.
    """
    rows, draws = problem.rows, sampled.draws
    x, y = rows.columns[:, :-1], rows.columns[:, -1]
    margin = (2 * y - 1) * ndtri(y.mean())
    hazard = np.exp(-(margin**2) / 2 - np.log(2 * np.pi) / 2 - log_ndtr(margin))
    noise = min(1.0, rows.noise.effect_count / (hazard @ (margin + hazard)))
    passes = groupby(steps, lambda step: step.name)
    grams: list[Any] = [sum(step.result for step in some) for name, some in passes if name == "expansion_gram"]
    centre = max(noise / 2, 0.1)
    for gram in grams[1:-1]:  # the first pass took no step, and the last was made at the centre
        prior = np.append(np.ones(len(gram) - 2 - x.shape[1]), np.full(x.shape[1], problem.model.beta_sd**-2))
        cross, response = gram[-2:]
        ridge = np.linalg.solve(gram[:-2, :-2] + np.diag(prior), cross[:-2])
        move = (response[-2] - ridge @ response[:-2]) / (max(cross[-2] - ridge @ cross[:-2], 0) + 4)
        centre = float(np.clip((centre + noise) * np.exp(np.clip(move, -0.5, 0.5)) - noise, 0.02 * noise, 20))
    lambda_subject = draws.terms[0].values[..., 0]
    shifts = np.log((lambda_subject + noise) / (centre + noise))
    factors = np.sqrt((1 + lambda_subject) / (1 + centre)) / (1 + (centre + noise) / (1 + centre) / 2 * shifts)
    draws = draws._replace(beta=draws.beta * factors[..., None])
    beta = draws.flat().beta
    loadings = (x - x.mean(0)) @ np.linalg.qr(beta - beta.mean(0)).R.T
    if np.mean(shifts**2) >= 0.25**2 or (loadings**2).sum(1).max() / len(beta) >= 0.5 * (1 + centre):
        return None
    return sampled._replace(draws=draws, paths=sampled.paths.times(factors.ravel()))
