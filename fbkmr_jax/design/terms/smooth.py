"""Penalised splines, spelt as in mgcv: s(x), s(x, bs="cc") and s(east, north), with k=.

The basis is whitened by its penalty, so that its coefficients are independent. It is cleared of the level and slopes,
which the penalty leaves free and which join the covariates, and scaled to a mean prior variance of 1 over the rows.
"""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from fbkmr_jax.design.expressions import plain_column
from fbkmr_jax.design.frames import Columns
from fbkmr_jax.design.terms.term import Term
from fbkmr_jax.model.terms import Table
from fbkmr_jax.numerics.spacing import evenly

DEFAULT_K = (20, 50)  # by the number of variables. The penalty does the smoothing, so these can be generous
KNOTS = (200, 400)  # at the least, where the data has so many values: a thin-plate basis is their leading eigenvectors
BLOCK_ROWS = 4096


class Smooth(Term):
    keywords = ("k", "bs", "period")

    @property
    def is_cyclic(self) -> bool:
        return self.settings.get("bs") == "cc"

    @property
    def unpenalised(self) -> list[str]:
        names = [(plain_column(expression), expression) for expression in self.variables]
        return (
            []
            if self.is_cyclic
            else [f"I({expression})" if name is None else f"`{name}`" for name, expression in names]
        )

    def describe(self) -> str:
        cycle = f", cyclic with a period of {self.settings['period']:g}" if self.is_cyclic else ""
        return f"{self.label}, a penalised spline with k={self.settings['k']}{cycle}"

    def learn(self, columns: Columns) -> tuple[Self, np.ndarray]:
        values = self.values(columns)
        codes, points = _distinct(values)
        shares, low, high = np.bincount(codes) / len(codes), points.min(0), points.max(0)
        found = {"k": min(DEFAULT_K[points.shape[1] - 1], len(points))} | self.settings | {"low": low, "high": high}
        if self.is_cyclic:
            # Whole numbers, such as months, end one step before they begin again.
            found.setdefault("period", float(high[0] - low[0] + (points % 1 == 0).all()))
        else:
            found["knots"], found["weights"] = _thin_plate(
                (points - low) / (high - low).max(), found["k"], found.get("bs")
            )
        free, raw = replace(self, settings=found)._raw(points)
        found["cleared"] = np.linalg.lstsq(np.sqrt(shares)[:, None] * free, np.sqrt(shares)[:, None] * raw)[0]
        found["scale"] = np.sqrt(shares @ ((raw - free @ found["cleared"]) ** 2).sum(1))
        return replace(self, settings=found), values

    def columns(self, values: np.ndarray) -> Table:
        codes, points = _distinct(values)
        free, raw = self._raw(points)
        return Table(codes, (raw - free @ self.settings["cleared"]) / self.settings["scale"])

    def _raw(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns that the penalty leaves free, and the whitened ones."""
        found, ones = self.settings, np.ones((len(points), 1))
        if self.is_cyclic:  # a periodic spline's penalty on curvature has the waves for its eigenvectors
            order = 1 + np.arange(2 * (found["k"] // 2)) // 2
            angles = 2 * np.pi * (points - found["low"]) / found["period"] * order
            return ones, np.cos(angles - np.pi / 2 * (np.arange(len(order)) % 2)) / order**2
        scaled = (points - found["low"]) / (found["high"] - found["low"]).max()
        blocks = np.split(scaled, range(BLOCK_ROWS, len(scaled), BLOCK_ROWS))
        return np.hstack([ones, scaled]), np.vstack(
            [_radial(block, found["knots"]) @ found["weights"] for block in blocks]
        )


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code, and the distinct rows in order."""
    codes, points = pd.factorize(values @ [1, 1j][: values.shape[1]], sort=True)
    return codes, np.column_stack([points.real, points.imag][: values.shape[1]])


def _radial(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The function whose sums have the least curvature, in one dimension or two."""
    distances = cdist(points, knots)
    return distances**3 if points.shape[1] == 1 else xlogy(distances**2, distances)


def _thin_plate(points: np.ndarray, k: int, kind: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Knots, and the weights on their radial functions that make the smoothest columns of unit penalty (Wood 2003)."""
    dimensions = points.shape[1]
    if kind == "cr":
        knots = np.quantile(points, np.linspace(0, 1, k), axis=0)
    else:
        knots = points[evenly(max(KNOTS[dimensions - 1], 2 * k), len(points))]
        # A regular grid has tied eigenvalues, whose eigenvectors would turn with one machine's rounding.
        knots = knots + 1e-5 * (dimensions - 1) * np.random.RandomState(0).standard_normal(knots.shape)
    allowed = np.linalg.qr(np.column_stack([np.ones(len(knots)), knots]), mode="complete")[0][:, dimensions + 1 :]
    sizes, axes = (
        part[..., : dimensions - k : -1] for part in np.linalg.eigh(allowed.T @ _radial(knots, knots) @ allowed)
    )
    weights = (allowed @ axes / np.sqrt(np.abs(sizes)))[:, sizes > 1e-14 * sizes[0]]
    return knots, weights * np.sign(np.sin(np.arange(1, len(knots) + 1)) @ weights)
