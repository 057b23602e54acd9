"""A scenario's change: for some exposures, an expression that gives each row's new value."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from fbkmr_jax.design.coding import Coding
from fbkmr_jax.design.covariates import coded_names
from fbkmr_jax.design.exposures import level_codes
from fbkmr_jax.design.expressions import columns_of, evaluate, translate
from fbkmr_jax.design.frames import Columns, column_names, complete_columns
from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.columns import find_level, numbers, row_name
from fbkmr_jax.text.messages import option, phrase
from fbkmr_jax.text.names import counted, find_name, fold, listing, quote

# Exposures and their expressions; or texts such as "lead=minimum(lead, 2)", as a shell has them.
Change = Mapping[str, str | float] | Sequence[str] | str

_EQUALS = re.compile("(?<![<>!=])=(?!=)")
_EXAMPLE = phrase(
    '{"lead": "minimum(lead, 2)"}', shell='--change "lead=minimum(lead, 2)"', r='list(lead = "minimum(lead, 2)")'
)


def read_change(coding: Coding, change: Change) -> dict[str, str]:
    """Each expression as it was typed, under the exposure's own name."""
    texts = [change] if isinstance(change, str) else change
    if isinstance(texts, Mapping):
        pairs = list(texts.items())
    elif isinstance(texts, Sequence) and all(isinstance(text, str) for text in texts):
        pairs = [_cut(text, coding.exposures) for text in texts]
    else:
        pairs = []
    if not pairs:
        raise DataError(f"A change names at least one exposure, each with its new value, as in {_EXAMPLE}.")
    found: dict[str, str] = {}
    for asked, expression in pairs:
        name = coding.exposures[coding.exposure_position(asked)]
        if name in found:
            raise DataError(f"The change names {quote(name)} twice. Give it one expression.")
        is_number = isinstance(expression, Real) and np.isfinite(float(expression))
        if not is_number and not isinstance(expression, str):
            raise DataError(
                f"The change of {quote(name)} must be a number, or an expression in quotes as in {_EXAMPLE}, and is "
                f"{quote(expression)}."
            )
        found[name] = str(expression * 1).strip()
    return found


def describe(change: Mapping[str, str]) -> str:
    return "; ".join(f"{name} becomes {text}" for name, text in change.items())


def changed_profiles(
    coding: Coding, change: Mapping[str, str], frame: pd.DataFrame, before: np.ndarray
) -> tuple[Columns, np.ndarray]:
    """The exposures that change, and the rows' profiles after that. Every expression reads the rows as they were.

    In its own expression, an index's name stands for each of its columns in turn. In any other, it is their mean.
    """
    indices, changed, after = {own[0].name: own for own in coding.index_places}, {}, before.copy()
    frame = frame.assign(**{name: before[:, j] for name, (_, j, _) in indices.items()}) if indices else frame
    for name, text in change.items():
        if name not in indices:
            changed[name] = column = _new_values(coding, name, text, frame)
            is_category = name in coding.exposure_levels
            after[:, coding.exposures.index(name)] = column.cat.codes if is_category else column
            continue
        (index, j, wide), own = indices[name], frame.copy(deep=False)
        for k in range(wide.start, wide.stop):
            own[name] = before[:, k]
            after[:, k] = column = _new_values(coding, name, text, own)
        moved = (after[:, wide] != before[:, wide]).any(1)
        after[moved, j] = index.value_of(after[moved, wide], coding.logged[j])
        # A covariate of its name is the column that the lags were made from, or else is taken to be their mean.
        changed[name] = pd.Series(after[:, wide.start if index.order else j], column.index, name=name)
    return changed, after


def names_its_exposure(text: str) -> bool:
    """Whether it is of the form "lead=...", and no bare expression."""
    return _EQUALS.search(text) is not None


def _cut(text: str, exposures: Sequence[str]) -> tuple[str, str | float]:
    """A name may hold an equals sign too."""
    cuts = [(text[: sign.start()].strip(), text[sign.end() :]) for sign in _EQUALS.finditer(text)]
    if not cuts:
        raise DataError(f"The change {quote(text)} does not say which exposure it is of. Write it as in {_EXAMPLE}.")
    return next((cut for cut in cuts if find_name(cut[0], exposures) is not None), cuts[0])


def _new_values(coding: Coding, name: str, text: str, frame: pd.DataFrame) -> pd.Series:
    index = complete_columns(frame, [name], coding.aliases)[name].index
    levels = coding.exposure_levels.get(name, [])
    result = text if find_level(text, levels) is not None else _evaluated(coding, name, text, frame)
    if np.ndim(result) > 1:
        raise DataError(f"The change of {quote(name)} gives several columns. Give an expression with one value a row.")
    column = pd.Series(result.array if isinstance(result, pd.Series) else result, index, name=name)
    if levels:
        codes = level_codes(column * 1 if column.dtype == bool else column, levels)
        return pd.Series(pd.Categorical.from_codes(codes.astype(int), levels), index, name=name)

    def refuse(wrong: np.ndarray, fault: str, remedy: str) -> None:
        if wrong.any():
            raise DataError(
                f"The change {quote(text)} makes {quote(name)} {fault} in {counted(int(wrong.sum()), 'row')}, such as "
                f"{row_name(index, int(wrong.argmax()))}. {remedy}"
            )

    if isinstance(result, str):
        raise DataError(f"The change of {quote(name)} gives the text {quote(result)}. It must give numbers.")
    values = numbers(column)
    refuse(
        ~np.isfinite(values), "missing or infinite",
        "Look for the log or root of a value that is not positive, or a division by zero.",
    )  # fmt: skip
    if coding.logged[coding.exposures.index(name)]:
        refuse(
            values <= 0, "zero or negative",
            "It is logged, so it must stay positive, and the fit knows nothing of no exposure at all. Write the change "
            "in its own units, and stop it at a low value that the data holds, as with maximum(..., 0.1).",
        )  # fmt: skip
    return pd.Series(values, index, name=name)


def _evaluated(coding: Coding, name: str, text: str, frame: pd.DataFrame) -> pd.Series | np.ndarray | float | str:
    present = column_names(frame)
    # Either name of a column given to `fit_arrays` will do.
    other = coding.aliases | {alias: own for own, alias in coding.aliases.items()}
    available = [*present, *(second for first, second in other.items() if first in present and second not in present)]
    try:
        stored, category = translate(text, available, may_be_constant=True)
        if category is not None:
            raise DataError("Leave out C().")
        _refuse_other_days(coding, name, columns_of(stored))
        return evaluate(stored, complete_columns(frame, columns_of(stored), other), {}, learn=True)
    except DataError as error:
        # The interpreter speaks of covariates, and a missing name keeps its kind for the caller.
        reason = re.sub(r"(a|the) covariate formula", r"\1 change", error.text).replace("A formula", "A change")
        raise type(error)(f"Cannot compute the change of {quote(name)}. {reason}") from None
    except (ValueError, TypeError, ArithmeticError, RecursionError) as error:
        raise DataError(f"Cannot compute the change of {quote(name)}: {error}") from error


def _refuse_other_days(coding: Coding, name: str, read: Sequence[str]) -> None:
    """A lag that was made from a series is an earlier row's value, and only its own name is known at that row."""
    for index in coding.indices:
        if index.name != name or index.order is None or len(index.columns) == 1:
            continue
        if others := [own for own in read if fold(own) not in (fold(name), fold(index.series or name))]:
            raise DataError(
                f"Its lags come from earlier rows, and it reads {listing(others)}, which may differ there. It may read "
                f"only {quote(name)} and the column of {option('series')}. For any other, change {quote(name)} in a "
                "copy of the table, and compare the two tables' predictions, whose lags are made afresh."
            )


def covariates_after(coding: Coding, matrix: np.ndarray, frame: pd.DataFrame, changed: Columns) -> np.ndarray:
    """The coded covariates, which may read an exposure too. Only the columns that do are made again."""
    reading = {i for i, factor in enumerate(coding.factors) if changed.keys() & columns_of(factor.expression)}
    products = [product for product in coding.products if reading & {i for i, _ in product}]
    if not products:
        return matrix
    used = sorted({i for product in products for i, _ in product})
    some = replace(
        coding,
        factors=tuple(coding.factors[i] for i in used),
        products=tuple(tuple((used.index(i), reduced) for i, reduced in product) for product in products),
    )
    columns = complete_columns(frame, some.covariate_columns, coding.aliases) | changed
    matrix = matrix.copy()
    names = coded_names(some.factors, some.products)
    matrix[:, [coding.covariates.index(name) for name in names]] = some.covariate_matrix(pd.DataFrame(columns))
    return matrix
