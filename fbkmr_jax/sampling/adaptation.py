"""What the proposals learn during warm-up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.model.model import LAMBDA, Model, Position
from fbkmr_jax.model.part import Array

TARGET_ACCEPTANCE = 0.25
START_WEIGHT = 30  # steps that the starting values are worth


class Tuning(NamedTuple):
    """Running moments of theta, each coordinate over the steps at which it mattered."""

    mean: Array  # (coordinates,)
    covariance: Array  # (coordinates, coordinates)
    count: Array  # (coordinates,)
    inclusion: Array  # (inputs,): the share of steps at which each was included
    log_step: Array  # the joint move's step; at 0 its proposals are independent of the position
    steps: Array
    prior_mean: Array  # (coordinates,): the prior's moments, which never change
    prior_sd: Array


def initial_tuning(theta: np.ndarray, prior_mean: np.ndarray, prior_sd: np.ndarray, inputs: int) -> Tuning:
    return Tuning(
        mean=theta,
        covariance=np.diag(np.minimum(prior_sd, 1.0) ** 2),
        count=np.zeros(len(theta)),
        inclusion=np.full(inputs, 0.5),
        log_step=np.float64(-0.7),
        steps=np.float64(0),
        prior_mean=prior_mean,
        prior_sd=prior_sd,
    )


def adapt(tuning: Tuning, model: Model, position: Position, joint_move: jax.Array, acceptance: jax.Array) -> Tuning:
    """Take in one step, whose move had this acceptance probability. Later steps weigh more."""
    # With no exposure in the model, lambda follows its prior, and a birth needs the lambda of the other models.
    informative = model.active(position.included).at[LAMBDA].set(position.included.any())
    rate = informative * 2 / (tuning.count + START_WEIGHT)
    deviation = position.theta - tuning.mean
    # Scaling rows and columns alike keeps the matrix positive definite though the coordinates' rates differ.
    keep, add = jnp.sqrt(1 - rate), jnp.sqrt(rate * (1 - rate)) * deviation
    gain = joint_move * position.included.any() * 2 / jnp.sqrt(tuning.steps + START_WEIGHT)
    return tuning._replace(
        mean=tuning.mean + rate * deviation,
        covariance=keep[:, None] * tuning.covariance * keep + add[:, None] * add,
        count=tuning.count + informative,
        inclusion=tuning.inclusion + (position.included - tuning.inclusion) * 2 / (tuning.steps + START_WEIGHT),
        log_step=jnp.clip(tuning.log_step + gain * (acceptance - TARGET_ACCEPTANCE), -3, 0),
        steps=tuning.steps + 1,
    )


def pool_tunings(tunings: list[Tuning], memory: float = 1.0) -> Tuning:
    """What several chains learnt together. `memory` scales how long it will outweigh new steps."""
    stacked = Tuning(*map(np.stack, zip(*tunings, strict=True)))
    pooled = Tuning(*(values.mean(0) for values in stacked))
    spread = stacked.mean - pooled.mean
    return pooled._replace(
        covariance=pooled.covariance + spread.T @ spread / len(tunings),
        count=memory * pooled.count,
        steps=memory * pooled.steps,
    )
