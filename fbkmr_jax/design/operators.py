"""Arithmetic that a formula reads as something else: age**2 is age, and weight / height is no ratio."""

import ast
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from fbkmr_jax.errors import DataError
from fbkmr_jax.text.names import quote


class Doubt(NamedTuple):
    """A caution that holds unless one of these factors is a category, which makes the operator a natural choice."""

    message: str
    factors: frozenset[str] = frozenset()


def swallowed_operators(formula: str) -> list[Doubt]:
    """The places where a formula, which has been parsed once already, does not do the arithmetic that it shows."""
    from formulaic.parser import DefaultFormulaParser

    return list(_doubts(DefaultFormulaParser(include_intercept=False).get_ast(formula)))


def loose_conditions(label: str, expression: str) -> list[Doubt]:
    """In `age > 35 & smoker == 1`, as R would write it, & binds first."""
    comparisons = [node for node in ast.walk(ast.parse(expression)) if isinstance(node, ast.Compare)]
    sides = [side for node in comparisons for side in (node.left, *node.comparators)]
    loose = [side for side in sides if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)]
    message = (
        f"In the covariate {quote(label)}, & and | are applied before the comparisons. Put each comparison in "
        "brackets, as in I((age > 35) & (smoker == 1))."
    )
    if any(isinstance(side.left, ast.Constant) for side in loose):  # 35 & smoker, which nobody means
        raise DataError(message)
    return [Doubt(message)] if loose else []


def _doubts(node: Any) -> Iterator[Doubt]:
    if not hasattr(node, "operator"):
        return
    if meaning := _meaning(node):
        written = _written(node)
        message = (
            f"In a covariate formula {quote(written)} is not arithmetic: it {meaning}. "
            f"For the arithmetic, write I({written.replace('^', '**').replace(':', '*')})."
        )
        yield Doubt(message, frozenset(_factors(node) if node.operator.symbol == "/" else ()))
        return
    for argument in node.args:
        yield from _doubts(argument)


def _meaning(node: Any) -> str:
    """What the operator does, if that is unlikely to be what was meant."""
    symbol, (*_, right) = node.operator.symbol, node.args
    left = _terms(node.args[0]) if len(node.args) == 2 else set()
    if symbol in ("**", "^") and len(left) == 1:
        return f"fits {next(iter(left))} alone"
    if symbol in ("*", ":") and len(left) == 1 and left == _terms(right):
        return f"fits {next(iter(left))} alone"
    if symbol == "-" and (absent := sorted(_terms(right) - left - {"0", "1"})):
        return f"removes the term {absent[0]}, which is not there"
    if symbol == "/":
        return "fits the first term and its product with the second"
    return ""


def _terms(node: Any) -> set[str]:
    return {":".join(sorted(factor.expr for factor in term.factors)) for term in node.to_terms()}


def _factors(node: Any) -> list[str]:
    return [name for argument in node.args for name in _factors(argument)] if hasattr(node, "args") else [node.token]


def _written(node: Any, precedence: float = 0) -> str:
    if not hasattr(node, "operator"):
        return node.token if node.kind.value != "name" or re.fullmatch(r"[\w.]+", node.token) else f"`{node.token}`"
    symbol, own = node.operator.symbol, node.operator.precedence
    parts = [_written(argument, own + position) for position, argument in enumerate(node.args)]
    if symbol == "-" and len(parts) == 2 and getattr(getattr(node.args[0], "operator", None), "symbol", "") == "+":
        parts[0] = _written(node.args[0].args[-1], own)  # of a + b - c, only b - c is in doubt
    text = symbol + parts[0] if len(parts) == 1 else (symbol if symbol in "**^:" else f" {symbol} ").join(parts)
    return f"({text})" if own < precedence else text
