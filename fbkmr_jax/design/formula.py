"""Turning a list of names or a formula into the factors and terms that are asked for."""

import keyword
import re
from collections.abc import Sequence, Set
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fbkmr_jax.design.expressions import column_expression, columns_of, plain_column, translate
from fbkmr_jax.design.operators import Doubt, loose_conditions, swallowed_operators
from fbkmr_jax.errors import DataError
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import find_name, match_names, name_list, quote

# A product of factors, each given by its position and whether its reference level is left out.
Product = tuple[tuple[int, bool], ...]
_TERM = re.compile(r"[\w.]+\(.+\)")


@dataclass(frozen=True)
class Request:
    """The covariates as asked for, before any value is looked at."""

    text: str
    factors: list[tuple[str, str, dict[str, Any] | None]]  # label, stored expression, options of C()
    products: list[tuple[int, ...]]
    reference_levels: bool = True  # False after "0 +", when the first category keeps all of its levels
    doubts: tuple[Doubt, ...] = ()

    @property
    def columns(self) -> list[str]:
        """The columns that are read."""
        return list(dict.fromkeys(name for _, expression, _ in self.factors for name in columns_of(expression)))

    def cautions(self, categories: Set[str]) -> list[str]:
        """Where the formula may not mean what it seems to, given the labels of the factors that are categories."""
        return [doubt.message for doubt in self.doubts if not doubt.factors & categories]

    def coded_products(self, categorical: Sequence[bool]) -> list[Product]:
        """Decide where a reference level is left out, so that no term repeats what others span."""
        if self.reference_levels and all(len(product) == 1 for product in self.products):
            return [((product[0], True),) for product in self.products]
        from formulaic import model_matrix

        # formulaic decides this from the kinds of the factors alone, so stand-ins will do.
        toy = pd.DataFrame(
            {f"f{i}": pd.Categorical(["a", "b"]) if c else [0.0, 1.0] for i, c in enumerate(categorical)}
        )
        parts = [str(int(self.reference_levels)), *(":".join(f"f{i}" for i in product) for product in self.products)]
        structure = model_matrix(" + ".join(parts), toy, context={}).model_spec.structure
        return [
            tuple((int(scoped.factor.expr[1:]), scoped.reduced) for scoped in term.factors)
            for encoded in structure
            for term in encoded.scoped_terms
            if term.factors
        ]


def listed_covariates(covariates: object, available: Sequence[str], whole: str = "") -> list[str]:
    """The names in a list of covariates; none for a formula. `whole` has them all, with any terms, as a formula."""
    if covariates is None or (isinstance(covariates, str) and find_name(covariates, available) is None):
        return []
    asked = name_list(covariates, "covariates")
    if terms := [name for name in asked if _TERM.fullmatch(name.strip()) and find_name(name, available) is None]:
        raise DataError(
            f"The covariate {quote(terms[0])} is no column. If it is a formula's term, give all the covariates as one "
            f"text, joined by +: {whole or ' + '.join(asked)!r}."
        )
    return asked


def request_covariates(covariates: object, available: Sequence[str], intercept: bool) -> Request:
    """Read the `covariates` option against the data's column names."""
    if isinstance(covariates, str) and find_name(covariates, available) is None:
        return _from_formula(covariates, available, intercept)
    names = [available[position] for position in match_names(listed_covariates(covariates, available), available)]
    if repeated := [name for i, name in enumerate(names) if name in names[:i]]:
        raise DataError(f"Column {quote(repeated[0])} is listed twice among the covariates. List it once.")
    factors: list[tuple[str, str, dict[str, Any] | None]] = [(name, column_expression(name), None) for name in names]
    return Request(" + ".join(names), factors, [(i,) for i in range(len(names))])


def read_variable(text: str, available: Sequence[str]) -> tuple[str, str, dict[str, Any] | None]:
    """One column or expression in a term's brackets, as `Request.factors` has it."""
    if (position := find_name(text, available)) is not None:
        return available[position], column_expression(available[position]), None
    expression, options = translate(_parsable(f"I({text})", available)[0][2:-1], available)
    return plain_column(expression) or " ".join(text.split()), expression, options


def _from_formula(text: str, available: Sequence[str], intercept: bool) -> Request:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    source, originals = _parsable(text.strip().removeprefix("~"), available)
    try:
        formula = Formula(source)
    except (FormulaicError, SyntaxError, ValueError, KeyError, AttributeError, IndexError, RecursionError) as error:
        reason = (str(error).splitlines() or ["bad syntax"])[0].split(". ")[0].rstrip(".")
        raise DataError(
            f"The covariates {quote(text)} are neither a column nor a formula ({reason}). Give a list of names, or a "
            "formula such as 'age + I(age**2) + C(race)', with arithmetic and comparisons inside I() and unusual "
            "names in `backticks`."
        ) from error
    if not isinstance(formula, SimpleFormula):
        raise DataError(
            f"The covariate formula {quote(text)} has a '~' or '|'. Give only its terms, as in 'age + (1 | tract)': "
            f"the outcome has an option of its own, {option(outcome=...)}."
        )
    factors: list[tuple[str, str, dict[str, Any] | None]] = []
    products, has_intercept = [], False
    for term in formula:
        if str(term) == "1":
            has_intercept = True
            continue
        product = []
        for factor in term.factors:
            is_date_part = ".dt." in factor.expr and find_name(factor.expr, available) is None
            lookup = factor.eval_method.value == "lookup" and not is_date_part
            expression, options = translate(column_expression(factor.expr) if lookup else factor.expr, available)
            label = factor.expr
            for parsable, original in originals.items():
                label = label.replace(parsable, original)
            entry = (plain_column(expression) or label, expression, options)
            if entry not in factors:
                factors.append(entry)
            product.append(factors.index(entry))
        products.append(tuple(product))
    if intercept and not has_intercept:
        raise DataError(
            f"The formula {quote(text)} removes the intercept. Pass {option(intercept=False)} too, or keep it in."
        )
    doubts = swallowed_operators(source) if source.strip() else []
    doubts += [doubt for label, expression, _ in factors for doubt in loose_conditions(label, expression)]
    return Request(text.strip(), factors, products, has_intercept, tuple(doubts))


def _parsable(text: str, available: Sequence[str]) -> tuple[str, dict[str, str]]:
    """Respell what R reads and Python cannot, such as log(PM2.5). What each new spelling stands for comes too."""
    originals = {}

    def respell(found: re.Match[str]) -> str:
        name, is_call = found["name"], bool(found["call"])
        if name is None:
            return found[0]
        if is_call:
            spelt = name.rpartition("::")[2].replace("as.", "as_")
        else:
            column, part = re.split(r"(?=\.dt\.\w+$)|$", name)[:2]
            odd = any(not piece.isidentifier() or keyword.iskeyword(piece) for piece in column.split("."))
            inside = re.search(r"\w\(", text[: found.start()])
            spelt = f"`{column}`{part}" if odd and inside and ("." in column or column in available) else name
        if spelt != name:
            originals[spelt] = name
        return spelt + (found["call"] or "")

    words = r"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w.%])(?P<name>(\w+::(?=[\w.]+\())?[^\W\d][\w.]*)(?P<call>\()?"""
    return re.sub(words, respell, text), originals
