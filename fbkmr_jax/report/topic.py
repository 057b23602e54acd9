"""A part of the results that only some fits have."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from fbkmr_jax.report.formatting import Grid


class Topic(NamedTuple):
    """It becomes a section of the report, a table in the terminal and a CSV file."""

    table: str  # the fit's method
    link: str  # in the report's contents
    heading: str
    title: str  # of the table
    text: str  # how to read it
    parameters: str  # how to read its rows of the summary
    grid: Callable[[pd.DataFrame], Grid]
