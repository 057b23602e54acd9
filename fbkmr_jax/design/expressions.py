"""The expressions inside a covariate formula, such as ``log(age)`` or ``bs(age, df=4)``.

They are interpreted from a list of what is allowed and never passed to ``eval``, because a saved fit carries them and
may come from anyone. A stored expression spells each column ``Q('name')``.
"""

import ast
import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from fbkmr_jax.design.limits import MAX_COVARIATES, check_memory
from fbkmr_jax.errors import DataError, FitWarning
from fbkmr_jax.reading.columns import categories, dates, find_level, numbers
from fbkmr_jax.text.names import find_name, listing, match_names, quote

_UNARY = "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs sign floor ceil sin cos tan arcsin arccos arctan"
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in f"{_UNARY} sinh cosh tanh arcsinh".split()},
    **{name: (getattr(np, name), 2) for name in ("minimum", "maximum", "power")},
    **{name: (getattr(np, name), 3) for name in ("clip", "where")},
}
_TRANSFORMS = ("bs", "cr", "cs", "cc", "ns", "poly", "center", "scale", "standardize")
_CATEGORY_CALLS = ("C", "factor", "as_factor", "as_character")
# For functions that R users reach for.
_INSTEAD = {
    **dict.fromkeys((*_CATEGORY_CALLS, "ordered", "as_ordered", "strata"), "C({}) as a term of its own"),
    **dict.fromkeys(("rcs", "pspline", "nsk"), "ns({0}, df=4) for a spline, or s({0}) for a penalised one"),
    **dict.fromkeys(("as_numeric", "as_integer", "as_double"), "{} alone, and store the column as numbers"),
    "relevel": "C(name, contr.treatment('level')) to choose the reference",
    "ifelse": "where({}, a, b)",
    "cut": "a term for each cut, such as I({} > 40)",
    **{part: f"{{}}.dt.{part}" for part in ("year", "quarter", "month")},
    "pmin": "minimum({}, ...)",
    "pmax": "maximum({}, ...)",
}
_DATE_PARTS = "year quarter month day dayofyear day_of_year dayofweek day_of_week hour decimal_year".split()  # noqa: SIM905
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


def _refuse(node: ast.AST) -> DataError:
    hint = " Write a power as **, not ^." if isinstance(getattr(node, "op", None), ast.BitXor) else ""
    if isinstance(node, ast.Call) and node.args and (instead := _INSTEAD.get(ast.unparse(node.func))):
        hint = f" Write {instead.format(ast.unparse(node.args[0]))}."
    return DataError(
        f"{quote(ast.unparse(node))} is not allowed in a covariate formula.{hint} A formula may use columns, numbers, "
        f"arithmetic, comparisons, date parts such as date.dt.month, and C, I, {', '.join(_TRANSFORMS)}, "
        f"{', '.join(_FUNCTIONS)}. Compute anything else as a column beforehand."
    )


def _parse(text: str) -> ast.expr:
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise DataError(f"Cannot read {quote(text)} in the covariate formula. Check its spelling.") from error


def _dotted(node: ast.expr) -> str:
    """The text of ``a`` or ``a.b.c``, without NumPy's prefix; empty for anything else."""
    text = ast.unparse(node)
    return re.sub(r"^(np|numpy)\.", "", text) if re.fullmatch(r"[\w.]+", text) else ""


def _literal(node: ast.expr) -> Any:
    """A constant. It may be arithmetic, as in df=7*14, or R's TRUE, FALSE or c(1, 2)."""
    match node:
        case ast.Name("TRUE" | "FALSE" as word):
            return word == "TRUE"
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
            return [_literal(item) for item in items]
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.FloorDiv() | ast.Pow() as op, right):
            sides = [_literal(left), _literal(right)]
            if not all(isinstance(side, int | float) and abs(side) < 1e15 for side in sides):
                raise _refuse(node)
            with np.errstate(all="ignore"):
                result = float(_OPERATORS[type(op)](*map(float, sides)))
            return int(result) if result.is_integer() else result
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError) as error:
        raise _refuse(node) from error


def _column(node: ast.AST) -> str | None:
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def column_expression(name: str) -> str:
    """The stored expression for a column as it is."""
    return f"Q({name!r})"


def _checked(node: ast.expr, resolve: Callable[[str], str | None]) -> ast.expr:
    """Rebuild a tree from allowed parts only, with each column spelt Q('name'). `resolve` gives None for pi."""

    def check(child: ast.expr) -> ast.expr:
        return _checked(child, resolve)

    match node:
        case ast.Constant(int() | float() | str()):
            return node
        case ast.Attribute(ast.Name("np" | "numpy"), "pi"):
            return ast.Constant(np.pi)
        case ast.Attribute(ast.Attribute(value, "dt"), part) if part in _DATE_PARTS:
            return ast.Attribute(ast.Attribute(check(value), "dt"), part)
        case ast.Name() | ast.Attribute() | ast.Call(ast.Name("Q")) if name := _column(node) or _dotted(node):
            column = resolve(name)
            return ast.Constant(np.pi) if column is None else _parse(column_expression(column))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return ast.BinOp(check(left), op, check(right))
        case ast.UnaryOp(unary, operand) if type(unary) in _OPERATORS:
            return ast.UnaryOp(unary, check(operand))
        case ast.Compare(left, ops, rights) if all(type(op) in _OPERATORS for op in ops):
            return ast.Compare(check(left), ops, [check(right) for right in rights])
        case ast.Call(ast.Name("I"), [value], []):
            return check(value)
        case ast.Call(func, args, []) if _dotted(func) in _FUNCTIONS and len(args) == _FUNCTIONS[_dotted(func)][1]:
            return ast.Call(ast.Name(_dotted(func)), [check(arg) for arg in args], [])
        case ast.Call(ast.Name(name), [value, *options], keywords) if name in _TRANSFORMS:
            if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in keywords):
                raise _refuse(node)
            for option in [*options, *(keyword.value for keyword in keywords)]:
                _literal(option)
            return ast.Call(ast.Name(name), [check(value), *options], keywords)
    raise _refuse(node)


def _category_options(node: ast.Call) -> dict[str, Any]:
    """The levels and reference that a call of C asks for."""
    options: dict[str, Any] = {}
    for key, value in [*(("contrasts", arg) for arg in node.args[1:]), *((k.arg, k.value) for k in node.keywords)]:
        call = value if isinstance(value, ast.Call) else ast.Call(value, [], [])
        given = [*call.args, *(keyword.value for keyword in call.keywords)]
        if key == "levels" and (isinstance(value, ast.List | ast.Tuple) or _dotted(call.func) == "c"):
            options["levels"] = _literal(value)
        elif key == "contrasts" and _dotted(call.func) in ("contr.treatment", "Treatment") and len(given) < 2:
            options["reference"] = _literal(given[0]) if given else None
        else:
            raise DataError(
                f"{quote(ast.unparse(node))} is not available: categories are dummy-coded. Choose the reference level "
                "with C(name, contr.treatment('level')), or the order with C(name, levels=['a', 'b'])."
            )
    return options


def translate(text: str, available: Sequence[str], may_be_constant: bool = False) -> tuple[str, dict[str, Any] | None]:
    """Check an expression as typed. Return its stored form and, if it is wrapped in C(), that call's options."""

    def resolve(name: str) -> str | None:
        if name == "pi" and name not in available:
            return None
        if "." in name and find_name(name, available) is None and name.split(".")[0] in available:
            raise _refuse(_parse(name))
        return available[match_names([name], available)[0]]

    node, options = _parse(_unticked(text)), None
    if isinstance(node, ast.Call) and _dotted(node.func) in _CATEGORY_CALLS and node.args:
        options = _category_options(node)
        node = node.args[0]
    stored = ast.unparse(_checked(node, resolve))
    if not may_be_constant and not columns_of(stored):
        raise DataError(
            f"{quote(text)} in the covariate formula uses no column. Remove it, or put its arithmetic inside I()."
        )
    return stored, options


def read_constant(text: str) -> Any:
    """A term's setting. A bare word is text, since a shell may have taken its quotes."""
    node = _parse(text)
    return node.id if isinstance(node, ast.Name) else _literal(node)


def _unticked(text: str) -> str:
    return re.sub(r"""('[^']*'|"[^"]*")|`([^`]*)`""", lambda m: m[1] or column_expression(m[2]), text)


def _tree(expression: str) -> ast.expr:
    try:
        return _checked(_parse(expression), lambda name: name)
    except RecursionError as error:
        raise DataError(f"The expression {quote(expression)} is nested too deeply. Simplify it.") from error


def columns_of(expression: str) -> list[str]:
    """The columns that a stored expression reads. Raises if the expression is not allowed."""
    return list(dict.fromkeys(name for node in ast.walk(_tree(expression)) if (name := _column(node)) is not None))


def plain_column(expression: str) -> str | None:
    """The column's name, if the stored expression is nothing but a column."""
    return _column(_parse(expression))


def date_part(expression: str) -> str:
    """Such as "dayofyear", if the stored expression is nothing but that part of a date; else empty."""
    node = _parse(expression)
    return node.attr.replace("_of_", "of") if isinstance(node, ast.Attribute) else ""


def evaluate(expression: str, columns: Mapping[str, pd.Series], state: dict[str, Any], *, learn: bool) -> Any:
    """Compute a stored expression: a column as it is, or an array of shape (n,) or, for a basis, (n, k).

    `state` holds each transform's knots or constants as JSON values. It is filled if `learn`, and else only read.
    """

    def number(node: ast.expr) -> np.ndarray:
        result = value(node)
        if isinstance(result, str):
            raise _refuse(node)
        # Floats throughout, so that 9**9**9 overflows at once instead of being computed.
        array = numbers(result) if isinstance(result, pd.Series) else np.asarray(result, np.float64)
        if array.ndim > 1:
            raise DataError(f"{quote(ast.unparse(node))} gives several columns, so it must be a term of its own.")
        return array

    def compare(left: ast.expr, op: ast.cmpop, right: ast.expr) -> np.ndarray:
        for side, other in ((left, right), (right, left)):
            name = _column(side)
            if name is not None and isinstance(other, ast.Constant) and isinstance(other.value, str):
                if not isinstance(op, ast.Eq | ast.NotEq):
                    return _OPERATORS[type(op)](
                        *(dates(columns[name]) if n is side else _date(other.value, learn) for n in (left, right))
                    ).to_numpy(bool)
                codes, levels = categories(columns[name])
                level = find_level(other.value, levels)
                if level is None and learn:
                    raise DataError(f"Column {quote(name)} is never {quote(other.value)}. It has {listing(levels)}.")
                return _OPERATORS[type(op)](codes, -2 if level is None else level)
        return _OPERATORS[type(op)](number(left), number(right))

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Attribute(ast.Attribute(inner), part) if (name := _column(inner)) is not None:
                if part == "decimal_year":  # in years of equal length, so that it is linear in time
                    days = (dates(columns[name]) - pd.Timestamp("2000-01-01")) / pd.Timedelta(days=1)
                    return 2000 + days.to_numpy(np.float64) / 365.2425
                part = part.replace("dayof", "day_of_")  # pandas is retiring the short spellings
                return getattr(dates(columns[name]).dt, part).to_numpy(np.float64)
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](number(left), number(right))
            case ast.UnaryOp(unary, operand):
                return _OPERATORS[type(unary)](number(operand))
            case ast.Compare(left, ops, rights):
                return reduce(np.logical_and, map(compare, [left, *rights], ops, rights))
            case ast.Call() if (name := _column(node)) is not None:
                return columns[name]
            case ast.Call(ast.Name(name), args) if name in _FUNCTIONS:
                return _FUNCTIONS[name][0](*map(number, args))
            case ast.Call(ast.Name(name), args):
                # Keyed by place in the tree: the text of a node may differ between versions of Python.
                key = str(calls.index(node))
                inputs = number(args[0])
                if not np.isfinite(inputs).all():
                    return inputs  # the caller names the rows
                result, learnt = _transform(name, node, inputs, None if learn else state[key])
                state[key] = learnt
                return result
        raise _refuse(node)

    tree = _tree(expression)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    with np.errstate(all="ignore"):
        return value(tree)


def _transform(name: str, call: ast.Call, x: np.ndarray, saved: dict[str, Any] | None) -> tuple[np.ndarray, Any]:
    """Run one of formulaic's stateful transforms, and return its result and its state as JSON values."""
    from formulaic.transforms import TRANSFORMS  # slow to import, and only formulas need it

    args = [_literal(arg) for arg in call.args[1:]]
    options = {str(keyword.arg): _literal(keyword.value) for keyword in call.keywords}
    if name not in ("center", "scale", "standardize"):
        sizes = [*args[:1], *args[2:3], options.get("df"), options.get("degree"), len(options.get("knots") or ())]
        width = max(size for size in sizes if isinstance(size, int | float))
        if width > MAX_COVARIATES:
            raise DataError(f"{name}() is asked for {width:,} columns, and the limit is {MAX_COVARIATES:,}.")
        check_memory(len(x), 4 * int(width))
    function = "cr" if name == "ns" else name
    if name == "ns" and (df := args[0] if args else options.get("df")) and df > 1 and not options.get("knots"):
        # R puts the knots at quantiles of the values, where cr uses quantiles of the distinct values.
        knots = np.unique(np.quantile(x, np.linspace(0, 1, int(df) + 1)))[1:-1]
        if saved is None and len(knots) != df - 1:
            raise DataError(f"ns() cannot place knots for df={df}: too many values tie. Use a smaller df, or cr().")
        args, options = args[1:], options | {"df": None, "knots": knots.tolist()}
    if function in ("cr", "cs", "cc"):
        options.setdefault("constraints", "center")  # else the basis sums to one, and repeats the intercept

    state: dict[str, Any] = {}
    for key, item in (saved or {}).items():
        if isinstance(item, dict):
            item = {int(degree): constant for degree, constant in item.items()}
        state[key] = np.array(item) if key == "constraints" and isinstance(item, list) else item
    result = TRANSFORMS[function](x, *args, _state=state, **options)
    learnt = json.loads(json.dumps(state, default=lambda array: array.tolist()))
    if saved is not None and learnt != saved:
        raise DataError(f"This version of formulaic does not reuse the fit's constants for {name}(). Fit again.")
    result = getattr(result, "__wrapped__", result)
    return (np.column_stack(list(result.values())) if isinstance(result, dict) else np.asarray(result)), learnt


def _date(text: str, is_new: bool) -> pd.Timestamp:
    """A date in a formula. One that could have the day or the month first has the month first."""
    date = pd.Timestamp(text)
    if is_new and re.match(r"\s*\d\d?[-/.] ?\d\d?[-/.]", text) and date.month != date.day <= 12:
        message = f"The formula's date {quote(text)} is read as {date:%d %B %Y}. Write it year first, as in 2024-02-01."
        warnings.warn(FitWarning(message), stacklevel=2)
    return date
