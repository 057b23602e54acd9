"""How the data was turned into numbers, kept so that new data is treated alike."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fbkmr_jax.design.covariates import Factor, coded_matrix, coded_names, factor_values
from fbkmr_jax.design.exposures import level_codes
from fbkmr_jax.design.expressions import columns_of
from fbkmr_jax.design.formula import Product
from fbkmr_jax.design.frames import Data, as_frame, complete_columns
from fbkmr_jax.design.indices import Index, columns_given, complete_histories
from fbkmr_jax.design.modifier import Modifier
from fbkmr_jax.design.outcome import Offset
from fbkmr_jax.design.terms import Strata, Term
from fbkmr_jax.errors import DataError
from fbkmr_jax.families import family_named, stratified
from fbkmr_jax.families.family import Family
from fbkmr_jax.model.parameters import places
from fbkmr_jax.reading.columns import numbers
from fbkmr_jax.text.names import counted, find_name, fold, listing, match_names, quote

Profiles = Data | np.ndarray | Sequence[float] | Sequence[Sequence[float]]


@dataclass(frozen=True)
class Coding:
    """The roles of the columns, and every constant that coding them needs. Names are the data's own.

    Attributes
    ----------
    event
        The value of a binary outcome that counts as the event, as text.
    logged, centre, scale
        For each of the q exposures: the kernel sees ``(log(z) if logged else z) - centre`` over ``scale``.
    covariates
        The names of the p coded columns, such as "age" and "race[Black]".
    covariate_terms
        The covariates as asked for, such as "age + race"; empty if there is none.
    factors, products
        The recipe of the coded columns.
    terms
        The random effects and smooths, with their levels and knots.
    strata
        The formula's strata(), with its levels' names. It is not among `terms`.
    exposure_levels
        For each exposure that is a category, the levels coded 0 and 1.
    aliases, numbered
        For columns given to `fit_arrays`: a second name that new data may use, and the name by position, as "z1".
    labels
        Display names for the figures.
    link, offset, time, entry
        None for the family's default link, and where there is no such column. `offset` is an `Offset`'s fields.
    indices
        The exposures that are several columns. Wide profiles hold those columns after the q exposures.
    """

    outcome: str
    family: str
    event: str | None
    exposures: tuple[str, ...]
    logged: tuple[bool, ...]
    centre: tuple[float, ...]
    scale: tuple[float, ...]
    covariates: tuple[str, ...]
    covariate_terms: str
    factors: tuple[Factor, ...]
    products: tuple[Product, ...]
    intercept: bool
    standardize: bool
    terms: tuple[Term, ...]
    exposure_levels: dict[str, list[str]] = field(default_factory=dict, hash=False)
    aliases: dict[str, str] = field(default_factory=dict, hash=False)
    numbered: dict[str, str] = field(default_factory=dict, hash=False)
    labels: dict[str, str] = field(default_factory=dict, hash=False)
    link: str | None = None
    offset: tuple[str, str] | None = None
    time: str | None = None
    entry: str | None = None
    modifier: Modifier = field(default_factory=Modifier)
    strata: Strata | None = None
    indices: tuple[Index, ...] = ()

    @property
    def outcome_family(self) -> Family:
        family = family_named(self.family, self.link)
        return family if self.strata is None else stratified(family)

    @property
    def kernel_columns(self) -> tuple[str, ...]:
        return *self.exposures, *self.modifier.kernel_factors

    @property
    def index_places(self) -> list[tuple[Index, int, slice]]:
        """Each index, with its position among the exposures and that of its columns in a wide profile."""
        wide = places([len(index.columns) for index in self.indices], len(self.exposures))
        return [(index, self.exposures.index(index.name), own) for index, own in zip(self.indices, wide, strict=True)]

    @property
    def column_owners(self) -> np.ndarray:
        """The exposure that each column of a wide profile belongs to, but for a modifier's."""
        owners = (j for index, j, _ in self.index_places for _ in index.columns)
        return np.array([*range(len(self.exposures)), *owners])

    @property
    def covariate_columns(self) -> tuple[str, ...]:
        """The columns that `covariate_matrix` reads."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in columns_of(factor.expression)))

    @property
    def names_in_checkpoints(self) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
        """The names of the outcome, exposures and coded covariates by which a checkpoint knows its fit."""
        outcome, *exposures = (self.numbered.get(name, name) for name in (self.outcome, *self.exposures))
        factors = [replace(factor, label=self.numbered.get(factor.label, factor.label)) for factor in self.factors]
        return outcome, tuple(exposures), tuple(coded_names(factors, self.products))

    def exposure_position(self, name: str) -> int:
        """The position of an exposure. Case and spacing are forgiven."""
        known = {fold(alias): own for own, alias in self.aliases.items() if own in self.exposures}
        if find_name(str(name), self.exposures, "exposure") is None:
            name = known.get(fold(str(name)), name)
        return match_names([str(name)], self.exposures, "exposure")[0]

    def kernel_inputs(self, raw: np.ndarray) -> np.ndarray:
        """Exposures in their own units, (P, q), as the kernel sees them: logged and standardised, (P, q).

        A further column of a modifier's codes stays as it is. In wide profiles, an index's columns are only logged.
        """
        inputs, owners = np.array(raw, np.float64, order="C"), self.column_owners
        widths = [(width + codes,) for width in (len(self.exposures), len(owners)) for codes in (0, self._codes)]
        if inputs.shape[-1:] not in widths:
            raise DataError(f"Profiles of shape {inputs.shape} do not match the exposures {listing(self.exposures)}.")
        if inputs.shape[-1] < len(owners) + self._codes:
            owners = owners[: len(self.exposures)]
        for column in np.flatnonzero(np.take(self.logged, owners)):
            values, j = inputs[..., column], owners[column]
            if (bad := values[values <= 0]).size:
                raise DataError(
                    f"The exposure {quote(self.exposures[j])} is logged, so must be positive, but is {bad[0]:g} or the "
                    f"like in {counted(bad.size, 'profile')}. Give concentrations in their own units, not their logs."
                )
            np.log(values, out=values)
        inputs[..., : len(self.exposures)] -= self.centre
        inputs[..., : len(self.exposures)] /= self.scale
        return inputs

    def widened(self, profiles: np.ndarray) -> np.ndarray:
        """Profiles, with any modifier's codes, in which each index's one value is spread over its columns."""
        if not self.indices or profiles.shape[1] > len(self.kernel_columns):
            return profiles
        values, codes = np.split(profiles, [len(self.exposures)], axis=1)
        columns = (index.columns_at(values[:, j], self.logged[j]) for index, j, _ in self.index_places)
        return np.hstack([values, *columns, codes])

    def row_profiles(self, held: Any, rows: np.ndarray | slice) -> np.ndarray:
        """Some rows of a design or a fit as `exposure_matrix` would give them."""
        exposures = held.exposures[rows]
        if self.indices:
            exposures = np.hstack([exposures, held.index_columns[rows]])
        return self.modifier.profiles(exposures, held.level[rows])

    def exposure_matrix(self, profiles: Any) -> np.ndarray:
        """Exposures in their own units, (P, q); then any indices' columns; and with a modifier, its codes.

        `profiles` is a frame, a Series, a dict of scalars or lists, or a path, all matched by name; or a plain array
        of shape (P, q) or (q,) in the fit's order.
        """
        named = isinstance(profiles, str | os.PathLike | Mapping | pd.Series) or hasattr(type(profiles), "columns")
        records = isinstance(profiles, list) and bool(profiles) and isinstance(profiles[0], Mapping)
        q, first = len(self.exposures), self.exposures[0]
        if isinstance(profiles, pd.Series) and q == 1 and profiles.name in (first, self.aliases.get(first, first)):
            profiles = profiles.to_frame()
        elif getattr(getattr(profiles, "dtype", None), "names", None):
            profiles = pd.DataFrame(profiles)
        elif not (named or records):
            expected = f"a frame with the columns {listing(self.exposures)}, or an array with those {q} in that order"
            try:
                array = np.ma.filled(np.ma.asarray(profiles, np.float64), np.nan)
            except (TypeError, ValueError) as error:
                raise DataError(f"The profiles are not numbers. Give {expected}.") from error
            if array.ndim < 2:
                array = array.reshape((-1, 1) if q == 1 else (1, -1))
            if array.shape[1:] != (q,):
                raise DataError(f"The profiles have shape {np.shape(profiles)}. Give {expected}.")
            profiles = pd.DataFrame(array, columns=list(self.exposures))
        frame = complete_histories(as_frame(profiles), self.indices)
        given = {index.name: columns_given(index, frame) for index in self.indices}
        names = [own for name in self.kernel_columns for own in given.get(name, (name,))]
        columns = complete_columns(frame, names, self.aliases)
        codes, levels = self.modifier.take_codes(columns), self.exposure_levels
        values = {k: level_codes(v, levels[k]) if k in levels else numbers(v) for k, v in columns.items()}
        wide = []
        for index, j, _ in self.index_places:
            if given[index.name] == index.columns:
                wide.append(np.column_stack([values[name] for name in index.columns]))
                values[index.name] = index.value_of(wide[-1], self.logged[j])
            else:
                wide.append(index.columns_at(values[index.name], self.logged[j]))
        return self.modifier.profiles(np.column_stack([*(values[name] for name in self.exposures), *wide]), codes)

    def covariate_matrix(self, data: Data) -> np.ndarray:
        """New data's coded covariates, (P, p), with the fit's levels, knots and centring."""
        frame = as_frame(data)
        columns = complete_columns(frame, self.covariate_columns, self.aliases)
        values = [factor_values(factor, columns) for factor in self.factors]
        return coded_matrix(self.factors, self.products, values, len(frame))

    def offset_values(self, frame: pd.DataFrame) -> np.ndarray:
        """New data's offset, (P,)."""
        if self.offset is None:
            return np.zeros(len(frame))
        offset = Offset(*self.offset)
        return offset.values(complete_columns(frame, offset.columns, self.aliases))

    def term_values(self, frame: pd.DataFrame) -> list[np.ndarray]:
        """Each term's values in new data."""
        return [term.new_values(frame, self.aliases) for term in self.terms]

    def check(self) -> None:
        """Raise unless the parts of a coding that was read from a file agree, and its expressions are allowed."""
        lengths = {len(self.exposures), len(self.logged), len(self.centre), len(self.scale)}
        reads = [*(columns_of(factor.expression) for factor in self.factors), *(term.reads for term in self.terms)]
        if len(lengths) > 1 or not all(reads) or len(coded_names(self.factors, self.products)) != len(self.covariates):
            raise ValueError("the parts of the coding disagree")

    @property
    def _codes(self) -> int:
        """How many columns of a profile hold a modifier's codes."""
        return len(self.modifier.kernel_factors)
