"""Simulated data with a known exposure-response function."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from fbkmr_jax.design import limits
from fbkmr_jax.errors import DataError, check_choice
from fbkmr_jax.families import check_options, family_named

_DESIGNS = ("paper", "registry", "births")
_PAPER_CORRELATION = np.array([[1.0, 0.1, 0.8], [0.1, 1.0, 0.3], [0.8, 0.3, 1.0]])
# Two sources, traffic and regional haze, behind seven exposures.
_SOURCES = np.array([[0.8, 0.3], [0.75, -0.1], [0.6, 0.3], [0.4, 0.6], [0.3, 0.7], [-0.4, 0.4], [-0.5, 0.1]])
_REGISTRY_SD = 430.0
_YEAR, _CALENDAR, _PREGNANCY = 52, 12 * 52, 37  # in weeks
_BIRTHS_A_TRACT, _REGIONS_A_SIDE = 490, 4
_WEEKS = np.arange(1, _PREGNANCY + 1)
# When z1, z2 and z3 act: about week 14, from week 27 on, and throughout.
_WINDOWS = np.array([np.exp(-(((_WEEKS - 14) / 4) ** 2) / 2), _WEEKS >= 27, _WEEKS > 0])


def true_h(
    z: ArrayLike | pd.DataFrame, design: str = "paper", family: str = "gaussian", *, strength: float = 1.0
) -> np.ndarray:
    """The exposure-response function behind `simulate`.

    Parameters
    ----------
    z
        Profiles, (P, q), or a frame with the columns z1, z2, ... A frame of births with `windows` is read by its weeks.
    family
        Any but "gaussian" gives the link's scale.
    strength
        As given to `simulate`.

    Returns
    -------
    ndarray
        (P,). A simulated `h_true` column is this plus the intercept, which is 0 for the paper's Gaussian design.
    """
    check_choice("design", design, _DESIGNS)
    measured = family_named(family).has_variance
    needed = {"paper": 2, "registry": 7, "births": 3}[design]
    if isinstance(z, pd.DataFrame) and design == "births" and "z1_1" in z:
        z = _acting([z[[f"z{j + 1}_{week}" for week in _WEEKS]].to_numpy() for j in range(needed)])
    if isinstance(z, pd.DataFrame):
        z = z.filter([f"z{j + 1}" for j in range(needed)])
    profiles = np.atleast_2d(np.asarray(z, np.float64))
    if profiles.ndim != 2 or profiles.shape[1] < needed:
        raise DataError(f"The {design} design's h needs the exposures z1 to z{needed}.")
    if design == "paper":
        z1, z2 = profiles.T[:2]
        return strength * 4 * special.expit(5 / 6 * (z1 + z2 + z1 * z2 / 2))
    if design == "births":
        z1, z2, z3 = profiles.T[:3]
        grams = -14 * z1 - 16 * np.tanh(z2) + 9 * z3 + 4 * z1 * z3
    else:
        z1, z2, z3, z4, _, z6, z7 = profiles.T[:7]
        grams = -11.5 * z1 - 12 * np.tanh(z2) - 4 * z3 + 5 * z4 - 2 * z4**2 + 7 * z6 + 9 * z7 + 3 * z1 * z6
    return strength * (grams if measured else grams / _REGISTRY_SD)


def simulate(
    n: int,
    exposures: int = 4,
    seed: int = 0,
    *,
    correlated: bool = False,
    family: str = "gaussian",
    link: str | None = None,
    event_rate: float | None = None,
    dispersion: float | None = None,
    offset: str | None = None,
    time: str | None = None,
    entry: str | None = None,
    design: str = "paper",
    covariates: int | None = None,
    rows_per_subject: int | tuple[int, int] | None = None,
    subjects: int | None = None,
    subject_sd: float | None = None,
    subsets: int | None = None,
    shrink: float = 1.0,
    noise_sd: float | None = None,
    noise_df: float | None = None,
    strength: float = 1.0,
    shared: float | None = None,
    tracts: int | None = None,
    windows: bool = False,
) -> pd.DataFrame:
    """Simulate a data set.

    The paper's design (Sonabend-W et al., arXiv 2411.10858) has standard normal exposures, a confounder
    ``x ~ N(3 cos z1, sd 2)`` and ``y = 2 x + h(z1, z2) + noise`` of variance 0.5. The registry design resembles birth
    weights: 7 correlated exposures, of which z5 is inert and the others move the outcome by 5 to 16 g over their
    interquartile range, 39 covariates, and noise of 430 g.

    The births design is a registry whose rows are not independent. Births fall in tracts and in the weeks of 12 years.
    Each exposure is a pollutant's mean over the pregnancy, which follows place, season and weather. A little of the
    outcome, under 1% of its variance, follows tract, place, week and season too. z1 to z3 act, and z4 to z7 are inert.
    Its model is ``"age + smokes + (1 | tract) + s(week) + s(season, bs='cc') + s(east, north)"``.

    Parameters
    ----------
    n
        Rows.
    exposures
        How many; those after z2 are inert. The registry and births designs have 7, or more if asked, the further
        ones inert.
    correlated
        The paper's variant: correlations of 0.8 (z1, z3), 0.3 (z2, z3) and 0.1 (z1, z2).
    family, link
        As for `fit`. Unless it is "gaussian", x has the coefficient 0.25 in the paper's design, and the registry's
        effects are divided by its noise's sd. Counts have a mean of 3.
    design
        "paper", "registry" or "births".
    event_rate, dispersion
        The expected share of events, for "binomial" and "cox", and the negative binomial's dispersion. Default: 0.5.
    offset, time, entry
        Names of columns to add, which `fit` takes under the same options: for counts, the log of 0.5 to 2 units of
        time at risk; for "cox", the exit ("time" by default) after a follow-up of 5 to 10, and an entry from 0 to 5.
    covariates
        How many, named x1, x2, ... By default the paper's design has one, named x, and births have age and smokes.
    rows_per_subject, subjects, subject_sd
        Add a `subject` column and a random intercept of this sd (default: the noise's, or 1). Give either the rows of
        each subject, as a number or a range (least, most), or the number of subjects to share the n rows.
    subsets, shrink
        Add a `subset` column with this many labels. In each of the first half, one exposure chosen at random has its
        variance multiplied by `shrink`.
    noise_sd, noise_df
        The sd of the noise, and degrees of freedom (above 2) to make it Student's t with that sd.
    strength
        Multiplies h. With ``(685_857 / n) ** 0.5``, n births hold as much evidence as the paper's registry.
    shared, tracts
        For births: a multiplier of what neighbours and contemporaries share besides their exposures (default 1; at 0
        the rows are independent), and the number of tracts (default: one for 490 births, and at least 20).
    windows
        For births: add each pollutant's weeks, `z1_1` to `z1_37` and so on. z1 then acts only about week 14, z2 from
        week 27 on, and z3 in every week alike.

    Returns
    -------
    DataFrame
        `y`, the covariates, `z1`.., and `h_true`: h with the intercept, on the link's scale. For
        "cox" the intercept is the log of the baseline hazard, which is constant. Births also have `tract`, its
        `east` and `north`, the `week` of conception and its `season`, which is the week of the year.
    """
    check_choice("design", design, _DESIGNS)
    registry, kind = design != "paper", family_named(family, link)
    added = {"offset": offset, "time": time, "entry": entry}
    settings = {"event_rate": event_rate, "dispersion": dispersion, "noise_sd": noise_sd, "noise_df": noise_df, **added}
    settings = {name: value for name, value in settings.items() if value is not None}
    check_options(kind, settings | {"subject": rows_per_subject or subjects}, simulating=True)
    _check_count("n", n, 1, limits.MAX_ROWS)
    _check_count("seed", seed, 0, 2**128)
    q = 7 if registry and exposures == 4 else exposures
    _check_count("exposures", q, 7 if registry else 3 if correlated else 2, limits.MAX_EXPOSURES)
    p = {"paper": 1, "registry": 39, "births": 2}[design] if covariates is None else covariates
    _check_count("covariates", p, 0, limits.MAX_COVARIATES)
    repeated = rows_per_subject is not None or subjects is not None
    for wrong, message in (
        (not all(isinstance(name, str | None) for name in added.values()), "offset, time and entry name new columns."),
        (dispersion is not None and not 0 <= dispersion < np.inf, "dispersion cannot be negative."),
        (event_rate is not None and not 0 < event_rate < 1, "event_rate must lie between 0 and 1."),
        (noise_sd is not None and not noise_sd >= 0, "noise_sd cannot be negative."),
        (noise_df is not None and not 2 < noise_df < np.inf, "noise_df must be above 2, or the noise has no sd."),
        (subject_sd is not None and not repeated, "subject_sd needs rows_per_subject or subjects."),
        (subject_sd is not None and not subject_sd >= 0, "subject_sd cannot be negative."),
        (shrink != 1 and subsets is None, "shrink needs subsets."),
        (not 0 < shrink < np.inf, "shrink must be positive."),
        (not np.isfinite(strength), "strength must be a finite number."),
        (design != "births" and (shared, tracts) != (None, None), "shared and tracts need design='births'."),
        (design != "births" and windows, "windows needs design='births'."),
        (windows and shrink != 1, "shrink does not go with windows."),
        (shared is not None and not 0 <= shared < np.inf, "shared cannot be negative."),
    ):
        if wrong:
            raise DataError(message)
    limits.check_memory(n, 2 * (p + q) + windows * _PREGNANCY * q)

    rng = np.random.default_rng(seed)
    z, where_and_when, in_common = rng.standard_normal((n, q)), dict[str, np.ndarray](), np.zeros(n)
    histories = list[np.ndarray]()
    if design == "births":
        tracts = max(20, n // _BIRTHS_A_TRACT) if tracts is None else tracts
        _check_count("tracts", tracts, 2, limits.MAX_ROWS)
        limits.check_memory(tracts, 6 * _CALENDAR)
        z, where_and_when, in_common = _births(n, q, tracts, rng, histories if windows else None)
        in_common *= (1 if shared is None else shared) / (1 if kind.has_variance else _REGISTRY_SD)
    elif registry or correlated:
        correlation = _SOURCES @ _SOURCES.T if registry else _PAPER_CORRELATION.copy()
        np.fill_diagonal(correlation, 1)
        z[:, : len(correlation)] = z[:, : len(correlation)] @ np.linalg.cholesky(correlation).T
    groups = {"subject": _subjects(n, rows_per_subject, subjects, rng)} if repeated else {}
    if subsets is not None:
        unit = groups.get("subject", np.arange(n))
        _check_count("subsets", subsets, 1, int(unit[-1]) + 1)
        groups["subset"] = unit * subsets // (unit[-1] + 1)
        rows = np.flatnonzero(groups["subset"] < subsets // 2)
        z[rows, rng.integers(q, size=subsets)[groups["subset"][rows]]] *= np.sqrt(shrink)

    if design == "births" and covariates is None:
        names, x = ["age", "smokes"], [rng.normal(29, 6, n), (rng.random(n) < 0.08).astype(np.float64)]
        beta = np.array([4, -180]) / (1 if kind.has_variance else _REGISTRY_SD)
    else:
        names = ["x"] if covariates is None and not registry else [f"x{j + 1}" for j in range(p)]
        x, beta = _covariates(z, p, registry, not kind.has_variance, rng)
    rest = sum((b * column for b, column in zip(beta, x, strict=True)), in_common)
    sd = (
        noise_sd
        if noise_sd is not None
        else 1.0
        if not kind.has_variance
        else _REGISTRY_SD
        if registry
        else np.sqrt(0.5)
    )
    noise = rng.standard_normal(n) if noise_df is None else rng.standard_t(noise_df, n) * np.sqrt(1 - 2 / noise_df)
    if repeated:
        rest += rng.normal(0, sd if subject_sd is None else subject_sd, n)[groups["subject"]]
    h = true_h(_acting(histories) if windows else z, design, family, strength=strength)
    if registry and kind.has_variance:
        h += 3400
    intercept, outcome = kind.simulate(h + rest, noise, settings | {"noise_sd": sd}, rng)

    groups |= where_and_when
    groups |= {f"z{j}_{week}": own[:, week - 1] for j, own in enumerate(histories, 1) for week in _WEEKS}
    others = {**dict(zip(names, x, strict=True)), **{f"z{j + 1}": z[:, j] for j in range(q)}, "h_true": h + intercept}
    asked = [name for name in added.values() if name is not None]
    if len({*asked, "y", *others, *groups}) < len(asked) + 1 + len(others) + len(groups) or (entry, time) == (
        "time",
        None,
    ):
        raise DataError("offset, time and entry must each name a column that the data does not have already.")
    return pd.DataFrame({**outcome, **others, **groups})


def _check_count(option: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= int(value) <= most:
        raise DataError(f"{option}={value!r} is not available here. Give a whole number from {least:,} to {most:,}.")


def _subjects(n: int, rows: int | tuple[int, int] | None, count: int | None, rng: np.random.Generator) -> np.ndarray:
    """Each row's subject, (n,), ascending. The last subject may be cut short."""
    if rows is None:
        assert count is not None
        _check_count("subjects", count, 1, n)
        return np.arange(n) * count // n
    if count is not None:
        raise DataError("n fixes the rows, so give either rows_per_subject or subjects, not both.")
    least, most = rows if isinstance(rows, tuple | list) else (rows, rows)
    _check_count("rows_per_subject", least, 1, n)
    _check_count("rows_per_subject", most, least, n)
    return np.searchsorted(np.cumsum(rng.integers(least, most + 1, n)), np.arange(n), side="right")


def _covariates(
    z: np.ndarray, p: int, registry: bool, linked: bool, rng: np.random.Generator
) -> tuple[list[np.ndarray], np.ndarray]:
    """p columns, each (n,), and their coefficients, (p,), which do not depend on the seed."""
    n, pattern = len(z), np.cos(np.arange(p))
    if registry:
        x = [0.35 * z[:, j] + rng.standard_normal(n) for j in range(min(p, 3))]
        x += [(rng.random(n) < share).astype(np.float64) for share in np.geomspace(0.5, 0.02, p - len(x))]
        return x, 60 * pattern / (_REGISTRY_SD if linked else 1)
    x = [rng.normal(3 * np.cos(z[:, 0]), 2) if j == 0 else rng.standard_normal(n) for j in range(p)]
    return x, np.where(np.arange(p) == 0, 2, 0.5 * pattern) / (8 if linked else 1)


def _acting(histories: list[np.ndarray]) -> np.ndarray:
    """The first exposures' weighted means over their windows."""
    return np.column_stack([own @ window / window.sum() for own, window in zip(histories, _WINDOWS, strict=False)])


def _births(
    n: int, q: int, tracts: int, rng: np.random.Generator, histories: list[np.ndarray] | None
) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
    """The exposures, (n, q); each birth's place and time; and the grams that it owes to those alone, (n,).

    Each exposure's weeks (n, 37) are added to any `histories`.
    """
    from scipy import signal, stats  # slow to import

    places, weeks = rng.random((tracts, 2)), np.arange(_CALENDAR + _PREGNANCY)
    populations = rng.lognormal(sigma=0.5, size=tracts)
    tract, week = rng.choice(tracts, n, p=populations / populations.sum()), rng.integers(_CALENDAR, size=n)
    region = np.ravel_multi_index(tuple((places.T * _REGIONS_A_SIDE).astype(int)), (_REGIONS_A_SIDE,) * 2)

    def on_the_map(reach: float) -> np.ndarray:
        """A smooth surface with an sd of 1 over the tracts."""
        waves = np.sin(places @ rng.normal(0, 1 / reach, (2, 200)) + rng.uniform(0, 2 * np.pi, 200))
        return stats.zscore(waves.sum(axis=1))

    def wave(period: float) -> np.ndarray:
        return np.sin(2 * np.pi * (weeks / period + rng.random()))

    def weather(stations: int) -> np.ndarray:
        """Weekly series with an sd of 1, each week like the last."""
        return signal.lfilter([0.8], [1, -0.6], rng.standard_normal((stations, len(weeks))))

    def in_pregnancy(series: np.ndarray) -> np.ndarray:
        """The means over the pregnancies that begin in each week."""
        totals = np.cumsum(series, axis=-1)
        return (totals[..., _PREGNANCY:] - totals[..., :-_PREGNANCY]) / _PREGNANCY

    urban, national, z = on_the_map(0.2), weather(1), np.empty((n, q))
    for j in range(q):
        usual = 0.45 * urban + 0.35 * on_the_map(0.25) + 0.45 * rng.standard_normal(tracts)
        everywhere = 0.8 * wave(_YEAR) + rng.normal(0, 0.7) * (weeks / _CALENDAR - 0.5) + 0.6 * national
        local = 0.7 * weather(_REGIONS_A_SIDE**2)[region] + 0.5 * weather(tracts)
        z[:, j] = usual[tract] + in_pregnancy(everywhere + local)[tract, week]
        if histories is not None:
            levels = (usual[:, None] + everywhere + local).astype(np.float32)
            histories.append(levels[tract[:, None], week[:, None] + _WEEKS])
    of_tracts = 25 * rng.standard_normal(tracts) + 15 * on_the_map(0.2)
    of_weeks = 10 * wave(_YEAR) + 12 * wave(15 * _YEAR)
    east, north = places[tract].T
    columns = {"tract": tract, "east": east, "north": north, "week": week, "season": week % _YEAR}
    return z, columns, of_tracts[tract] + of_weeks[week]
