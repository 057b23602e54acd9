"""What is said of lags and indices."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import pandas as pd

from fbkmr_jax.design.indices import Index
from fbkmr_jax.design.series import Step
from fbkmr_jax.plots.captions import percentile
from fbkmr_jax.report import formatting
from fbkmr_jax.report.formatting import Grid
from fbkmr_jax.report.topic import Topic
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.text.names import counted

LISTED = 6  # columns of an index


def described(contents: Contents) -> str:
    """Which exposures are several columns, and what their one value is. Empty if none is."""
    if not (indices := contents.coding.indices):
        return ""
    each = "; ".join(map(_columns, indices))
    return (
        f"Some exposures are sums of columns, with weights that the fit learns: {each}. Such an exposure's value is "
        "its columns' mean, and its effect is that of all of them together."
    )


def topics(contents: Contents, change: Sequence[float]) -> Iterator[Topic]:
    kinds, span = {index.is_lagged for index in contents.coding.indices}, [percentile(end) for end in change]
    if True in kinds:
        yield Topic(
            "lag_effects",
            "Windows",
            "Which lags matter",
            f"The effect of one lag alone, from the {span[0]} to the {span[1]} percentile of the exposure's mean over "
            "its lags, with all else at the median",
            "A window is a run of lags whose intervals exclude no effect. An exposure's lag effects add up to about "
            "its whole effect. Neighbouring lags are taken to act alike, so a sharp edge is rounded off, and a "
            "window's ends are uncertain by a lag or two. A lag outside a window may still matter.",
            "",
            windows,
        )
    if False in kinds:
        yield Topic(
            "index_effects",
            "Indices",
            "Which columns of an index matter",
            f"The effect of one column alone, from its {span[0]} to its {span[1]} percentile, with all else at the "
            "median",
            "An index's columns share one curve, and each has a weight in it. The more alike they are, the more their "
            "effects are drawn towards one another.",
            "",
            lambda table: formatting.named_effects(
                table.assign(column=table["exposure"] + ": " + table["column"]), "column"
            ),
        )


def windows(table: pd.DataFrame) -> Grid:
    """`Fit.lag_effects` on the link's scale, as its runs of lags whose intervals exclude zero."""
    keys, rows = [key for key in ("level", "exposure") if key in table], []
    for names, block in table.groupby(keys, sort=False):
        signs = np.where(block["lower"] > 0, 1, 0) - (block["upper"] < 0).to_numpy()
        runs = [list(run) for sign, run in groupby(range(len(block)), signs.__getitem__) if sign]
        for run in (block.iloc[own] for own in runs):
            peak, span = run.iloc[run["estimate"].abs().argmax()], dict.fromkeys(map(str, run["lag"].iloc[[0, -1]]))
            rows.append(
                [*map(str, names), " to ".join(span), str(peak["lag"]), *formatting.estimate_cells(peak, block["sd"])]
            )
        if not runs:
            rows.append([*map(str, names), "none", *[formatting.ABSENT] * 4])
    return Grid(
        [*keys, "window", "largest at", *formatting.ESTIMATE_HEADS], rows, len(keys) + 2, table.attrs.get("notes", ())
    )


def _columns(index: Index) -> str:
    names = index.columns
    if index.order is not None and index.step is not None:
        return (
            f"{index.name} has lags 0 to {len(names) - 1}, in steps of {Step(*index.step).describe()} in {index.order}"
        )
    if index.is_lagged:
        return f"{index.name} has {counted(len(names), 'lag')}, from {names[0]} to {names[-1]}"
    more = f" and {len(names) - LISTED} more" if len(names) > LISTED else ""
    return f"{index.name} is an index of {', '.join(names[:LISTED])}{more}"
