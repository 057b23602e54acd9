"""What the rest of the package asks of a kind of outcome, beyond its likelihood."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from fbkmr_jax.errors import DataError
from fbkmr_jax.families.scales import Scale
from fbkmr_jax.model.likelihood import Likelihood, Observed
from fbkmr_jax.numerics.arrays import namespace
from fbkmr_jax.reading.columns import numbers, row_name
from fbkmr_jax.text.names import counted, quote

MOST_NODES = 100
NEEDS_BASELINE = (
    "needs a baseline, and this fit has none: strata() gives each stratum its own, and conditions it away. Effects and "
    "contrasts, which compare rows of one stratum, keep their meaning."
)


class Outcome(NamedTuple):
    values: np.ndarray  # (n,) float64
    event: str | None  # the value that counts as the event
    cautions: list[str]


class Kind(NamedTuple):
    """Rows of which every subset needs some, as does every level of a covariate."""

    name: str
    rows: np.ndarray  # (n,) bool
    lacking: str  # what a set of rows has, if it has none of these


class Source(NamedTuple):
    """Where the observed values came from, for messages."""

    names: Mapping[str, str]  # of "outcome", and of those of "offset", "time" and "entry" that were given
    index: pd.Index

    def refuse(self, wrong: np.ndarray, role: str, values: np.ndarray, fault: str, remedy: str) -> None:
        """Raise if any row is `wrong`."""
        if wrong.any():
            first = int(wrong.argmax())
            raise DataError(
                f"The {role} {quote(self.names[role])} is {fault} in {counted(int(wrong.sum()), 'row')}, such as "
                f"{values[first]:g} in {row_name(self.index, first)}. {remedy}"
            )


class Noise(NamedTuple):
    """The parameters of the outcome's spread. Each broadcasts against eta."""

    sigma2: Any = 1.0
    parameters: tuple[Any, ...] = ()  # the family's own

    @classmethod
    def of(cls, draws: Any) -> "Noise":
        """From flat `Draws`, for an eta of (draws, rows)."""
        return cls(draws.sigma2[:, None], tuple(draws.of_family.T[..., None]))


class Fitted(NamedTuple):
    """A few posterior draws at some of the fitted rows, among which each subject has all its rows."""

    eta: np.ndarray  # (draws, rows): with the offset, and without the subjects' intercepts
    y: np.ndarray
    subject: np.ndarray | None  # (rows,): their codes, or those of the strata or a grouping that was integrated out
    h: np.ndarray  # (draws, rows): eta's part
    z: np.ndarray  # (rows, exposures): each times the root of its typical r, so that h varies over about one unit
    roughness: float  # the exposures' total variance in those units


class Simulated(NamedTuple):
    intercept: float
    columns: dict[str, np.ndarray]


class Family(Likelihood):
    """A kind of outcome. eta is always the whole linear predictor, with any offset.

    A new one needs `name`, `title`, `scales`, `row_log_likelihood`, `inverse_link`, `variance`, `draw` and
    `distribution`, and an entry in `FAMILIES`.
    """

    link: ClassVar[str] = "log"
    noun: ClassVar[str] = "another kind of outcome"
    title: ClassVar[str]
    link_words: ClassVar[str] = "log"  # as in "on the log scale"; empty for the outcome's own
    scales: ClassVar[tuple[Scale, ...]]  # the link's first, and then the others as a report shows them
    link_aliases: ClassVar[tuple[str, ...]] = ()
    options: ClassVar[tuple[str, ...]] = ("subject",)  # of "event", "offset", "time", "entry" and "subject"
    simulation_options: ClassVar[tuple[str, ...]] = ()  # of `simulate`, besides those
    mean_words: ClassVar[str] = "mean"
    parameter_words: ClassVar[str] = ""  # a sentence on its own parameters
    weighs_whole_strata: ClassVar[bool] = False  # the rows of a stratum must have one weight
    toward_strata: ClassVar[str] = ""  # the nearest options that take strata(), if it does not
    is_count: ClassVar[bool] = False  # its zeros are compared with those that the fit expects

    @property
    def has_times(self) -> bool:
        """Whether rows are followed until an event. Such a family is a `families.cox.Cox`."""
        return "time" in self.options

    # The data
    def read(self, column: pd.Series, event: object) -> Outcome:
        """The outcome's column as numbers."""
        return Outcome(numbers(column).copy(), None, [])

    def check(self, observed: Observed, source: Source) -> list[str]:
        """Refuse what the likelihood cannot take, and return cautions about what deserves a look."""
        return []

    def kinds(self, y: np.ndarray) -> list[Kind]:
        return []

    def informative(self, y: np.ndarray) -> list[np.ndarray]:
        return [kind.rows for kind in self.kinds(y)] or super().informative(y)

    # The outcome, given eta
    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def mean(self, eta: np.ndarray, spread: Any) -> np.ndarray:
        """The mean outcome, where the predictor is normal about eta with the variance `spread`."""
        return normal_average(self.inverse_link, eta, spread)

    def variance(self, mean: np.ndarray, noise: Noise, spread: Any) -> np.ndarray:
        """That of an outcome with this `mean`."""
        raise NotImplementedError

    def draw(self, eta: np.ndarray, noise: Noise, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def distribution(self, eta: Any, noise: Noise) -> Any:
        """The rows' NumPyro distribution."""
        raise NotImplementedError

    def row_log_density(self, eta: np.ndarray, observed: Observed, noise: Noise) -> np.ndarray:
        """Each row's whole log likelihood, unweighted: (draws, rows), as eta is."""
        import jax

        with jax.enable_x64(True):
            return np.asarray(self.distribution(eta, noise).log_prob(observed.y))

    def expected(self, eta: np.ndarray, observed: Observed) -> np.ndarray:
        """Where eta has no level: the means of all the rows (n,), at the baselines that fit them best."""
        raise NotImplementedError

    def joint_log_density(self, eta: Any, observed: Observed, noise: Noise) -> Any:
        """Where eta has no level: that of all the rows together, for NumPyro."""
        return self.log_likelihood(eta, observed, self.prepare(observed), namespace(eta).array(noise.parameters))

    def doubts(self, name: str, fitted: Callable[[], Fitted]) -> list[str]:
        """Warnings that the fit shows this family to be the wrong one for the outcome `name`."""
        return []

    def simulate(
        self, eta: np.ndarray, normal: np.ndarray, settings: Mapping[str, Any], rng: np.random.Generator
    ) -> Simulated:
        """The column `y` and any others, from an eta without its intercept and a unit noise for each row."""
        return Simulated(-eta.mean(), {"y": self.draw(eta - eta.mean(), Noise(), rng)})

    # Words
    def describe(self, observed: Observed, outcome: str) -> str:
        """A sentence or two to head a summary. `outcome` includes the event, if there is one."""
        return f"{self.title} model."

    def scale(self, name: str | None) -> Scale | None:
        """None if the family has no such scale."""
        name = "link" if name is None or name in self.link_aliases else name
        return next((scale for scale in self.scales if scale.name == name), None)


def normal_average(function: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, variance: Any) -> np.ndarray:
    """The mean of a function that bends over about one unit, as a logistic or a survival curve does."""
    widest = float(np.max(variance))
    if not widest:
        return function(centre)
    nodes, weights = hermegauss(min(MOST_NODES, int(2 + 6 * np.sqrt(widest) + 4 * widest)))
    terms = (weight * function(centre + node * np.sqrt(variance)) for node, weight in zip(nodes, weights, strict=True))
    return sum(terms, np.zeros(())) / weights.sum()
