"""Checkpoints of formats 1 and 2, which hold a journal of steps and no state. Their files are only ever read.

The constants and the arithmetic here are those of the release that wrote them, and must not follow the sampler's.
"""

import json
from ast import literal_eval
from collections import namedtuple
from collections.abc import Mapping, Sequence
from hashlib import sha256
from itertools import count, groupby, pairwise, takewhile
from math import ceil
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import log_ndtr, ndtri

from fbkmr_jax.errors import DataError
from fbkmr_jax.inference.chains import Drawn, cloud_of, joined, sliced
from fbkmr_jax.inference.collecting import assemble
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.schedule import Lengths, Schedule, default_schedule
from fbkmr_jax.inference.state import RunReport, Sampled, Start, State
from fbkmr_jax.model.covariance import Kernel
from fbkmr_jax.model.specification import Model
from fbkmr_jax.runtime.checkpoint import MANIFEST, Store
from fbkmr_jax.sampling.adaptation import Tuning
from fbkmr_jax.sampling.chain import ChainState, Trace
from fbkmr_jax.sampling.moves import moves_for
from fbkmr_jax.solvers.planning import Plan

LAST_JOURNAL_FORMAT = 2
RETIRED_FIELDS = {
    "Accuracy": "draws births",
    "ChainState": "key position log_likelihood tuning latent tally",
    "Completed": "beta sigma2 coefficients anchor_index log_likelihood",
    "Trace": "scales eta log_likelihood latent",
}
RETIRED_TYPES = tuple(namedtuple(name, fields) for name, fields in RETIRED_FIELDS.items())
# What `identity` says of an option that the release lacked, when it is not in use.
UNUSED = {json.dumps(value) for value in (None, False, sha256().hexdigest(), "Gaussian", "Probit", Kernel())}
PASSES = ("_slot_grams", "expansion_gram")


class Step(NamedTuple):
    name: str
    settings: tuple  # of "advance": iterations, thin, offset, adapting. Of "complete": draws, sweeps
    result: Any


class Progress(NamedTuple):
    """How far some chains had come."""

    states: list[Any]
    iterations: int
    tries: int  # at keeping draws
    trace: Trace | None  # the last try's draws, unless the chains have warmed up again since
    thin: int
    beyond: int  # iterations since the last of those


def check_same_fit(store: Store, identity: Mapping[str, str]) -> None:
    assert store.folder is not None
    saved = json.loads((store.folder / MANIFEST).read_text(encoding="utf-8"))["fit"]
    if changed := [name for name, value in identity.items() if name not in saved and value not in UNUSED]:
        raise DataError(
            f"The checkpoint in {store.folder} is of another fit: it differs in {', '.join(changed)}. It was left as "
            "it is; give another folder, or delete it to start again."
        )


def migrate(
    store: Store, data: Data, split: Sequence[np.ndarray], model: Model, lengths: Lengths, seed: int, single: bool
) -> int:
    """Put into "stages" whatever it lacks of the old files' work. Returns the number of steps in the journal.

    `single` is whether the final chains began in float32.
    """
    old, new = store._replace(types=(*store.types, *RETIRED_TYPES)), store.within("stages")
    exposures, steps = data.rows.z.shape[1], _read(old.within("final"))
    size = model.coordinates - (data.rows.subject is not None and not model.family.has_variance)
    starts = [_start(step.result, size) for step in steps if step.name == "start"]
    weighing = next((step.result for step in steps if step.name == "median"), None)
    for name, value in [*zip(("start", "pooled_start"), starts, strict=False), ("median", weighing)]:
        if value is not None and new.load(name) is None:
            new.save(name, value)

    for name in map(str, range(len(split)) if len(split) > 1 else ()):
        under_way = new.within("under_way").within(name)
        if new.within("subsets").load(name) is not None:
            continue
        if (result := old.within("subsets").load(name)) is not None:
            new.within("subsets").save(name, result._replace(learnt=result.learnt and _start(result.learnt, size)))
        elif starts and under_way.load(f"chains_{name}") is None:
            schedule = lengths.over(default_schedule("subset", exposures))
            progress = _progress(_read(old.within("under_way").within(name)))
            if len(progress.states) == schedule.chains:  # a batch's journal mixes its subsets, so they start again
                under_way.save(f"chains_{name}", vars(_state(progress, starts[0], model, size, schedule)))

    if new.load("posterior") is None and new.load("chains") is None and (progress := _progress(steps)).states:
        if weighing and weighing.dropped:
            data = data.take(np.sort(np.concatenate([own for k, own in enumerate(split) if k not in weighing.dropped])))
        if (sampled := _finished(steps, Problem(data, model), seed, single)) is not None:
            new.save("posterior", sampled)
        else:
            schedule = lengths.over(default_schedule("final", exposures))
            new.save("chains", vars(_state(progress, starts[-1], model, size, schedule, _plan(steps))))
    return len(steps)


def _read(folder: Store) -> list[Step]:
    steps = []
    for page in takewhile(bool, (folder.load(f"{number:06d}") for number in count())):
        for label, result in page:
            name, _, rest = label.partition("(")
            steps.append(Step(name, literal_eval(f"({rest.partition(')')[0]})"), result))
    return steps


def _start(start: Start, size: int) -> Start:
    return start._replace(tuning=_tuning(start.tuning, size))


def _tuning(tuning: Tuning, size: int) -> Tuning:
    """Without lambda_subject, where that is no longer a coordinate."""
    by_coordinate = {name: getattr(tuning, name)[:size] for name in ("mean", "count", "prior_mean", "prior_sd")}
    return tuning._replace(covariance=tuning.covariance[:size, :size], **by_coordinate)


def _stacked(by_chain: Sequence[Any], draws: int) -> Any:
    return jax.tree.map(lambda *values: np.stack([own[:draws] for own in values]), *by_chain)


def _progress(steps: Sequence[Step]) -> Progress:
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
    return Progress(states, done, tries, trace, thin, beyond)


def _plan(steps: Sequence[Step], solvers: Sequence[str] = ("dense", "low_rank")) -> Plan:
    """The last that was put to use. One with a basis then got a pass; one of these solvers is taken on trust."""
    named = [step for step in steps if step.name == "plan" or step.name in PASSES]
    return [
        step.result
        for step, after in zip(named, [*named[1:], named[0]], strict=True)
        if step.name == "plan" and (after.name in PASSES or step.result.solver in solvers)
    ][-1]


def _state(
    progress: Progress, start: Start, model: Model, size: int, schedule: Schedule, plan: Plan | None = None
) -> State:
    """The chains where they stood. Given their plan, a continuous outcome's kept draws stand too."""
    tally, trace = np.zeros((len(moves_for(model)), 3), np.int32), progress.trace
    chains = [
        ChainState(
            old.position._replace(theta=old.position.theta[:size]), _tuning(old.tuning, size), None, np.float64(0),
            tally, np.zeros(3),
        )
        for old in progress.states
    ]  # fmt: skip
    state = State(chains, start.cloud, single=False, iterations=progress.iterations)
    if trace is not None and trace.eta.size:
        state.cloud, state.lambda_subject = cloud_of(trace), float(np.median(trace.scales.lambda_subject))
        if plan is not None and model.family.has_variance:
            state.plan, state.trace, state.thin = plan._replace(period=progress.thin), trace, progress.thin
            state.done, state.first_length = (
                trace.eta.shape[1] * state.thin + progress.beyond,
                schedule.draws * state.thin,
            )
            state.wanted = max(state.first_length, ceil(state.done / state.thin) * state.thin)
            return state
    # The first round is over already, and ending it plans the next.
    left = max(schedule.warmup - progress.iterations, schedule.warmup // 3)
    state.rounds = [("enter", 0), ("sketch", left // 2), ("settle", left - left // 2)]
    return state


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
    checks = steps[max(i for i, step in enumerate(steps) if step.name == "advance") :]
    accuracy = next(step.result for step in checks if step.name == "accuracy")
    plan = _plan(steps, ["low_rank"] if drawn.anchor_index is not None else [] if any(accuracy) else ["dense"])
    rank = len(plan.basis.anchors) if plan.basis else min(drawn.coefficients.shape[-1], problem.shape.rows)
    report = RunReport(
        plan.solver, rank, accuracy.draws, accuracy.births, "float32" if in_float32 else "float64",
        np.inf if ends else rounding, progress.iterations, progress.thin, progress.tries - len(ends) - 1,
        any(step.name == "adequacy" and not step.result for step in checks), tally,
        weighing="expansion" if _is_expanded(steps) else "none",
    )  # fmt: skip
    rows = np.arange(drawn.sigma2.size).reshape(drawn.sigma2.shape)
    whole = Drawn(drawn.beta, drawn.sigma2, drawn.coefficients, drawn.anchor_index, rows, None, None)
    sampled = Sampled(*assemble(problem, plan, trace, whole, _feature_seed(steps, progress, problem, seed)), report)
    since_plan = steps[max(i for i, step in enumerate(steps) if step.name == "plan") :]
    if sum(name == "block_moments" for name, _ in groupby(step.name for step in since_plan)) >= 30:
        return None  # the expansion never settled
    return _bent(sampled, steps, problem) if _is_expanded(steps) and problem.rows.subject is not None else sampled


def _is_expanded(steps: Sequence[Step]) -> bool:
    return any(step.name == "block_moments" for step in steps)


def _feature_seed(steps: Sequence[Step], progress: Progress, problem: Problem, seed: int) -> int:
    """It was not recorded, so the sampler's random numbers are drawn again."""
    rng, feature_seed = np.random.default_rng((seed, 4)), 0
    if problem.shape.rows > 3000:
        rng.random(2 * problem.shape.rows)
    for state in progress.states:
        rng.standard_normal(len(state.position.theta))
        rng.integers(2**32, size=2, dtype=np.uint32)
    for name, pieces in groupby(steps, lambda step: step.name):
        if name == "complete":
            feature_seed = int(rng.integers(2**31))
            rng.integers(2**32, size=2 * sum(len(piece.result) for piece in pieces), dtype=np.uint32)
    return feature_seed


def _bent(sampled: Sampled, steps: Sequence[Step], problem: Problem) -> Sampled | None:
    """Draws under the subjects' expansion, which had a straightened ridge; None if they strayed from where it held.

    The lambda_subject that it was made at comes from taking Newton's steps again, on the recorded Gram matrices.
    """
    rows, draws = problem.rows, sampled.draws
    x, y = rows.columns[:, :-1], rows.columns[:, -1]
    margin = (2 * y - 1) * ndtri(y.mean())
    hazard = np.exp(-(margin**2) / 2 - np.log(2 * np.pi) / 2 - log_ndtr(margin))
    noise = min(1.0, len(np.unique(rows.subject)) / (hazard @ (margin + hazard)))
    passes = groupby(steps, lambda step: step.name)
    grams: list[Any] = [sum(step.result for step in some) for name, some in passes if name == "expansion_gram"]
    centre = max(noise / 2, 0.1)
    for gram in grams[1:-1]:  # the first pass took no step, and the last was made at the centre
        prior = np.append(np.ones(len(gram) - 2 - x.shape[1]), np.full(x.shape[1], problem.model.beta_sd**-2))
        cross, response = gram[-2:]
        ridge = np.linalg.solve(gram[:-2, :-2] + np.diag(prior), cross[:-2])
        move = (response[-2] - ridge @ response[:-2]) / (max(cross[-2] - ridge @ cross[:-2], 0) + 4)
        centre = float(np.clip((centre + noise) * np.exp(np.clip(move, -0.5, 0.5)) - noise, 0.02 * noise, 20))
    shifts = np.log((draws.lambda_subject + noise) / (centre + noise))
    factors = np.sqrt((1 + draws.lambda_subject) / (1 + centre)) / (1 + (centre + noise) / (1 + centre) / 2 * shifts)
    draws = draws._replace(beta=draws.beta * factors[..., None])
    beta = draws.flat().beta
    loadings = (x - x.mean(0)) @ np.linalg.qr(beta - beta.mean(0)).R.T
    if np.mean(shifts**2) >= 0.25**2 or (loadings**2).sum(1).max() / len(beta) >= 0.5 * (1 + centre):
        return None
    return sampled._replace(draws=draws, terms=sampled.terms.times(factors.ravel()))
