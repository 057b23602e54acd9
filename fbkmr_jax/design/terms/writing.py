"""Finding the terms among a formula's pieces."""

import re
from collections.abc import Sequence
from itertools import pairwise

from fbkmr_jax.design.terms import TERMS, Term


def split_terms(formula: str, available: Sequence[str]) -> tuple[str, list[Term]]:
    """The formula of the other covariates, with what the terms leave unpenalised; and the terms."""
    others, terms = [], list[Term]()
    for piece in _pieces(formula):
        call = re.fullmatch(r"([\w.]+)\s*\(.*\)", piece, re.DOTALL)
        if call and call[1] in TERMS:
            terms += TERMS[call[1]].written(piece, available)
        elif piece.startswith("(") and piece.endswith(")") and "|" in _outermost(piece[1:-1]):
            terms += TERMS["|"].written(piece, available)
        else:
            others.append(piece)
    return (
        " + ".join([*others, *(piece for term in terms for piece in term.unpenalised)]) if terms else formula
    ), terms


def _pieces(formula: str) -> list[str]:
    """Cut at each + that is outside brackets and quotes."""
    cuts = [-1, *(sign.start() for sign in re.finditer(r"\+", _outermost(formula))), len(formula)]
    return [formula[start + 1 : end].strip() for start, end in pairwise(cuts)]


def _outermost(text: str) -> str:
    """With blanks for all that is in brackets or quotes."""
    depth, kept = 0, []
    for token in re.findall(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        kept.append(token if len(token) == 1 and not depth else " " * len(token))
    return "".join(kept)
