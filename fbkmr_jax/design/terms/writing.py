"""Finding the terms among a formula's pieces."""

import re
from collections.abc import Iterator, Sequence

from fbkmr_jax.design.terms import TERMS, Term


def split_terms(formula: str, available: Sequence[str]) -> tuple[str, list[Term]]:
    """The formula of the other covariates, with what the terms leave unpenalised; and the terms."""
    others, terms = [], list[Term]()
    for piece in _pieces(formula):
        call = re.fullmatch(r"([\w.]+)\s*\(.*\)", piece, re.DOTALL)
        if call and call[1] in TERMS:
            terms += TERMS[call[1]].written(piece, available)
        else:
            others.append(piece)
    return (
        " + ".join([*others, *(piece for term in terms for piece in term.unpenalised)]) if terms else formula
    ), terms


def _pieces(formula: str) -> Iterator[str]:
    """Cut at each + that is outside brackets and quotes."""
    depth, start = 0, 0
    for token in re.finditer(r"""`[^`]*`|'[^']*'|"[^"]*"|[][(){}+]""", formula):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if token[0] == "+" and not depth:
            yield formula[start : token.start()].strip()
            start = token.end()
    yield formula[start:].strip()
