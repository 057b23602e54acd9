"""The terms that a formula can hold: one file each, and one line below. `term` has their interface."""

from fbkmr_jax.design.terms.subject import Subject
from fbkmr_jax.design.terms.term import Term

# By the function that a formula calls. Saved fits know a term by its name here.
TERMS: dict[str, type[Term]] = {"subject=": Subject}
