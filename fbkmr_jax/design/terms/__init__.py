"""The terms that a formula can hold: one file each, and one line below. `term` has their interface."""

from fbkmr_jax.design.terms.random_effects import RandomEffects
from fbkmr_jax.design.terms.smooth import Smooth
from fbkmr_jax.design.terms.strata import Strata
from fbkmr_jax.design.terms.subject import Subject
from fbkmr_jax.design.terms.term import Term

# By the function or sign that a formula has. Saved fits know a term by its name here.
TERMS: dict[str, type[Term]] = {"s": Smooth, "|": RandomEffects, "subject=": Subject, "strata": Strata}
