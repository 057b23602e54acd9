"""The indices' columns, in the coordinates in which their weights are sampled.

An index's weights are L @ raw, for standard normals `raw`. L is chosen so that the scores, (columns - centre) @ L, are
uncorrelated. Every score is kept. A `unit` is raw, scaled so that its index has an sd of 1.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fbkmr_jax.design.matrices import Design
from fbkmr_jax.model.indices import weights_root
from fbkmr_jax.model.parameters import places


class Layout(NamedTuple):
    """Several indices' coordinates, end to end."""

    variances: np.ndarray  # (columns,): the scores'
    owner: np.ndarray  # (columns,): 0, 1, ... along the indices
    starts: np.ndarray  # (indices,)

    @classmethod
    def of(cls, variances: Sequence[np.ndarray]) -> "Layout":
        sizes = [len(own) for own in variances]
        return cls(np.concatenate(variances), np.repeat(np.arange(len(sizes)), sizes), np.cumsum([0, *sizes[:-1]]))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """(..., indices), from (..., columns)."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def covariances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of the indices that two sets of weights make."""
        return self.totals(self.variances * first * second)

    def unit(self, raw: np.ndarray) -> np.ndarray:
        return raw / np.sqrt(self.covariances(raw, raw))[..., self.owner]


class Scores:
    def __init__(self, columns: Iterable[np.ndarray], is_lagged: Sequence[bool], inputs: Sequence[int]) -> None:
        """Each index's `columns` (columns, n), read one at a time, and its place among the kernel's inputs."""
        self.values, centres, roots, variances = [], [], [], []
        for own, lagged in zip(columns, is_lagged, strict=True):
            centres.append(own.mean(1, dtype=float))
            centred = own - centres[-1][:, None]
            covariance = centred @ centred.T / (centred.shape[1] - 1)
            root = weights_root(np.sqrt(covariance.diagonal()) + 1e-150, lagged)
            sizes, axes = np.linalg.eigh(root.T @ covariance @ root)
            roots.append(root @ axes / np.sqrt(sizes.sum()))
            variances.append(np.maximum(sizes, 0) / sizes.sum())
            self.values.append((roots[-1].T @ centred).astype(np.float32))  # each pass is bound by reading these
        self.inputs, self.centre, self.root = np.array(inputs), np.concatenate(centres), block_diag(*roots)
        self.layout, self.places = Layout.of(variances), list(places([len(own) for own in variances]))

    @classmethod
    def of(cls, design: Design, rows: np.ndarray | slice) -> "Scores":
        coding, held, first = design.coding, design.index_columns, len(design.coding.exposures)
        assert held is not None
        indices, inputs, wide = zip(*coding.index_places, strict=True)
        blocks = (held[rows, own.start - first : own.stop - first].T for own in wide)
        columns = (np.log(own, dtype=float) if coding.logged[j] else own for own, j in zip(blocks, inputs, strict=True))
        return cls(columns, [index.is_lagged for index in indices], inputs)

    @property
    def size(self) -> int:
        return len(self.centre)

    def of_some(self, numbers: np.ndarray) -> tuple[Layout, np.ndarray]:
        """The layout of some indices, and their coordinates among all."""
        layout = Layout.of([self.layout.variances[self.places[k]] for k in numbers])
        return layout, np.flatnonzero(np.isin(self.layout.owner, numbers))

    def fill(self, z: np.ndarray, unit: np.ndarray, numbers: Sequence[int] | np.ndarray | None = None) -> np.ndarray:
        """Write the indices, or some of them, into the kernel's inputs z (inputs, n)."""
        for k in range(len(self.inputs)) if numbers is None else numbers:
            z[self.inputs[k]] = unit[self.places[k]].astype(np.float32) @ self.values[k]
        return z

    def weights(self, raw: np.ndarray) -> np.ndarray:
        """Those of the columns themselves: (..., columns)."""
        return self.layout.unit(raw) @ self.root.T
