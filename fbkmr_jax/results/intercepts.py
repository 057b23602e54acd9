"""Each level's random intercept given the rest of a draw, under a likelihood that is a product over the rows.

Its log density is concave, and is computed on a grid about its mode. Between the nodes it is taken as straight, which
moves a quantile by about a hundredth of an sd.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.model.likelihood import Likelihood, Observed
from fbkmr_jax.model.terms import Grouping
from fbkmr_jax.numerics.arrays import in_float64, pad, totals_by

REACH = 4.5  # sds either side of the mode, or as far as a normal density falls in so many
NEAR_MODE, LONGEST_STEP, MOST_STEPS = 0.25, 1.5, 100  # of Newton's method: in sds, and on the link's scale


def intercept_quantiles(
    family: Likelihood,
    eta: np.ndarray,
    observed: Observed,
    grouping: Grouping,
    variance: np.ndarray,
    parameters: np.ndarray,
    probabilities: np.ndarray,
) -> np.ndarray:
    """The intercepts at `probabilities` (draws, levels, any number).

    eta is (draws, rows), `variance` (draws,), and the family's `parameters` (draws, their number).
    """
    rows, levels = (max(64, 1 << (size - 1).bit_length()) for size in (len(grouping.codes), grouping.levels))
    by_row = (pad(values, rows) for values in (observed.y, observed.weight, grouping.codes, grouping.loadings[:, 0]))
    by_draw = pad(eta.T, rows).T, variance, parameters, pad(probabilities.swapaxes(0, 1), levels).swapaxes(0, 1)
    nodes = 8 * 2 ** int(np.searchsorted([1, 4], variance.max()))  # a wider prior lets the density be more skewed
    with in_float64():
        return np.asarray(_quantiles(family, nodes, *by_row, by_draw))[:, : grouping.levels]


@partial(jax.jit, static_argnums=(0, 1))
def _quantiles(
    family: Likelihood,
    nodes: int,
    y: jax.Array,
    weight: jax.Array,
    codes: jax.Array,
    loading: jax.Array,
    by_draw: tuple[jax.Array, ...],
) -> jax.Array:
    levels = by_draw[-1].shape[1]

    def of_draw(last_mode: jax.Array, draw: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        eta, variance, parameters, probabilities = draw

        def log_density(at: jax.Array) -> jax.Array:
            """(levels, points), as `at` is."""
            terms = family.row_log_likelihood(eta[:, None] + loading[:, None] * at[codes], y[:, None], parameters)
            terms = jnp.where(weight[:, None] > 0, weight[:, None] * terms, 0)
            return totals_by(codes, terms, levels) - at**2 / (2 * variance)

        def newton(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            mode, ones = state[0], jnp.ones((levels, 1))
            slope, bend = jax.jvp(lambda at: jax.jvp(log_density, (at,), (ones,))[1], (mode,), (ones,))
            sd, step = (-bend) ** -0.5, -slope / bend
            return mode + jnp.clip(step, -LONGEST_STEP, LONGEST_STEP), sd, jnp.abs(step / sd).max(), state[3] + 1

        start: tuple[jax.Array, ...] = (last_mode, jnp.ones((levels, 1)), jnp.array(jnp.inf), jnp.array(0))
        mode, sd, *_ = jax.lax.while_loop(lambda state: (state[2] > NEAR_MODE) & (state[3] < MOST_STEPS), newton, start)
        # A tail that has not fallen far enough falls at least as fast from there on, and faster than the prior does.
        probed = log_density(mode + REACH * sd * np.array([-1, 0, 1]))
        shortfall = REACH**2 / 2 / jnp.maximum(probed[:, 1:2] - probed[:, ::2], 1e-3)
        reach, steps = REACH * jnp.clip(sd * shortfall, sd, jnp.sqrt(variance)), np.arange(1, nodes + 1) / nodes
        below, above = mode - reach[:, :1] * steps[::-1], mode + reach[:, 1:] * steps
        grid = jnp.hstack([below, mode, above])
        return mode, _inverse(grid, log_density(grid), probabilities)

    return jax.lax.scan(of_draw, jnp.zeros((levels, 1)), by_draw)[1]


def _inverse(grid: jax.Array, log_density: jax.Array, probabilities: jax.Array) -> jax.Array:
    """Row by row, the quantiles of a density that is exponential between the nodes."""
    log_density = jnp.maximum(log_density - log_density.max(1, keepdims=True), -50)
    density, rise, width = jnp.exp(log_density), jnp.diff(log_density), jnp.diff(grid)
    is_flat = jnp.abs(rise) < 1e-6
    mass = width * jnp.where(is_flat, density[:, 1:], jnp.diff(density) / rise)
    upto = mass @ np.triu(np.ones((mass.shape[1],) * 2))  # quicker than a cumulative sum
    wanted = probabilities * upto[:, -1:]
    cell = (wanted[:, :, None] > upto[:, None, :-1]).sum(2)
    left, width, mass, upto, rise, is_flat = (
        jnp.take_along_axis(values, cell, 1) for values in (grid, width, mass, upto, rise, is_flat)
    )
    share = jnp.clip(1 - (upto - wanted) / mass, 0, 1)
    return left + width * jnp.where(is_flat, share, jnp.log(1 - share + share * jnp.exp(rise)) / rise)
