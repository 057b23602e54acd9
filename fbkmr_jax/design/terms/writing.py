"""Finding the terms among the covariates, and refusing the spellings of other packages that have none here."""

import re
from collections.abc import Sequence

from fbkmr_jax.design.terms import TERMS, Term
from fbkmr_jax.design.terms.brackets import as_call, cut, is_balanced, outermost, outside_calls, unquoted
from fbkmr_jax.errors import DataError
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import find_name, quote


def split_terms(formula: str, available: Sequence[str]) -> tuple[str, list[Term]]:
    """The formula of the other covariates, which may be empty, and the terms."""
    text = formula.strip().removeprefix("~")
    if find_name(formula, available) is not None or not is_balanced(text) or "~" in outermost(text):
        return formula, []  # a column, or else refused as any broken formula is
    if "|" in outermost(text):
        raise DataError(
            f"The covariate formula {quote(formula)} has a '|' outside brackets. Write a random intercept as "
            "(1 | group), and a condition as I((a > 0) | (b > 0))."
        )
    others, terms = "", list[Term]()
    for sign, piece in zip(["+", *re.findall("[-+]", outermost(text))], cut(text, "[-+]"), strict=True):
        found = _terms_of(piece, available)
        if found and sign == "-":
            raise DataError(f"The term {quote(piece)} follows a minus. Add it with +, or leave it out.")
        terms += found
        others += f" {sign} {piece}" if piece and not found else ""
    return others.removeprefix(" +").strip() if terms else formula, _told_apart(terms)


def split_listed(items: Sequence[str], available: Sequence[str]) -> tuple[list[str], list[Term]]:
    """The other names in a list of covariates, and the terms."""
    each = [split_terms(item, available) for item in items]
    others = [rest for rest, terms in each if rest or not terms]
    return others, _told_apart([term for _, terms in each for term in terms])


def _told_apart(terms: list[Term]) -> list[Term]:
    kinds = {type(term) for term in terms}
    apart = {kind: iter(kind.told_apart([term for term in terms if type(term) is kind])) for kind in kinds}
    return [next(apart[type(term)]) for term in terms]


def _terms_of(piece: str, available: Sequence[str]) -> list[Term]:
    function, inside = as_call(piece) or (None, "")
    if function == "" and "|" in outermost(inside):
        return TERMS["|"].written(piece, available)
    if function is not None and function in TERMS:
        return TERMS[function].written(piece, available)
    if function and (remedy := _instead(function, inside)):
        raise DataError(f"The term {quote(piece)} is not available. {remedy}")
    if re.search(r"(?<![\w.])strata\s*\(", unquoted(piece)):
        raise DataError(
            f"In {quote(piece)}, strata() is inside a product, a function or further brackets. It must stand by "
            "itself, joined to the rest by +. To cross two columns, write strata(a, b); for a slope in each stratum, "
            "strata(a) + x:C(a)."
        )
    if "|" in outside_calls(piece) or TERMS.keys() & set(re.findall(r"([\w.]+)\s*\(", unquoted(piece))):
        raise DataError(
            f"In {quote(piece)}, a smooth or a random effect is inside a product, a function or further brackets. Each "
            "must stand by itself, joined to the rest by +. For a curve in each group, write group * ns(x, df=4); for "
            "a slope in each, (1 + x | group)."
        )
    return []


def _instead(function: str, inside: str) -> str:
    """The nearest spelling that works, for a function of mgcv, survival or glmmTMB."""
    columns = [piece for piece in cut(inside, ",") if "=" not in outermost(piece)] or ["x"]
    first = columns[0].strip("`")
    if function in ("te", "ti", "t2"):
        pair = ", ".join(f"scale({column})" for column in columns[:2])
        return (
            f"Write s({pair}), which holds each column's own curve too." if columns[1:] else f"Write s({columns[0]})."
        )
    if function in ("pspline", "lo"):
        return f"Write s({', '.join(columns[:2])})."
    if function.partition(".")[0] == "frailty":
        return f"Write (1 | {columns[0]}), which is a log-normal frailty."
    if function in ("us", "diag", "cs", "ar1", "ou", "toep") and "|" in outermost(inside):
        return "Write (1 + x | group), or (1 + x || group) for no correlation. For a pattern in time, write s(time)."
    if function == "cluster":
        return (
            f"For cluster-robust intervals, pass {option(psu=first)}. For a random intercept, write (1 | {columns[0]})."
            " Only the second goes with lags or indices."
        )
    if function == "offset":
        return f"For counts, pass {option(offset=inside.strip())}. A continuous outcome can have it subtracted first."
    return ""
