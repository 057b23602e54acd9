"""What is said of a modifier."""

from collections.abc import Iterator, Sequence

import numpy as np

from fbkmr_jax.plots.captions import from_to
from fbkmr_jax.report import formatting
from fbkmr_jax.report.topic import Topic
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.text.names import counted


def levels(contents: Contents) -> str:
    """The modifier's levels and their sizes. Empty if there is none."""
    modifier = contents.coding.modifier
    sizes = zip(modifier.levels, np.bincount(contents.rows.level).tolist(), strict=True)
    first, *rest = (f"{level} ({counted(rows, 'row')})" for level, rows in sizes)
    return f"The modifier {modifier.name} has the levels {first}, the reference, and {', '.join(rest)}." if rest else ""


def topics(contents: Contents, change: Sequence[float]) -> Iterator[Topic]:
    if len((modifier := contents.coding.modifier).levels) > 1:
        yield Topic(
            "modifier_effects",
            "Modifier",
            "Whether the effects differ between levels",
            f"Each level of {modifier.name} against {modifier.levels[0]}: the difference in the effect of all "
            f"exposures (overall), or of one with the others at their medians, {from_to(contents, change)}",
            "A modifier's PIP is the probability that the exposures' effects differ between its levels; a constant "
            "difference does not count. A draw that leaves it out has exactly no difference on the link's scale, so an "
            "interval that ends at no difference includes it.",
            "rho is the correlation of h between the modifier's levels, and 1 if they do not differ. A level's "
            "coefficient trades off with its h, so it is not the difference between levels.",
            lambda table: formatting.named_effects(table, "exposure"),
        )
