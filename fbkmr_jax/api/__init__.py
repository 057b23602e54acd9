"""`fit`, `fit_arrays` and `mediate`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fbkmr_jax.analyses.completed import read_completed
from fbkmr_jax.analyses.mediator_roles import check_mediator, check_outcome_design, options_of_fits, rows_with_outcome
from fbkmr_jax.api.fitted import Fit
from fbkmr_jax.api.fitting import fit_contents, imputed
from fbkmr_jax.api.mediated import Mediation
from fbkmr_jax.design.arrays import array_table
from fbkmr_jax.design.survey import DESIGN
from fbkmr_jax.errors import DataError, check_switch
from fbkmr_jax.model.priors import Priors
from fbkmr_jax.options.keywords import defaults_of, known_options_only, refuse_unknown
from fbkmr_jax.options.records import Options, gather
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import name_list

# Those that `fit_arrays` also takes as arrays.
ROW_LABEL_OPTIONS = (
    "subject",
    "subsets",
    "modifier",
    "imputation",
    "offset",
    "time",
    "entry",
    *DESIGN,
    "subpopulation",
)


@known_options_only
def fit(
    data: Any,
    outcome: str,
    exposures: Sequence[str],
    covariates: Sequence[str] | str | None = None,
    *,
    family: str = "gaussian",
    log: bool | Sequence[str] = False,
    missing: str = "error",
    seed: int = 0,
    link: str | None = None,
    event: object = None,
    offset: str | None = None,
    time: str | None = None,
    entry: str | None = None,
    selection: bool | str | Sequence[str] = "auto",
    groups: Mapping[str, Sequence[str]] | None = None,
    subject: str | None = None,
    modifier: str | None = None,
    kernel: str = "ard",
    priors: Priors | str | None = None,
    standardize: bool = True,
    intercept: bool = True,
    lags: Mapping[str, Sequence[str] | str | int] | None = None,
    indices: Mapping[str, Sequence[str] | str] | None = None,
    order: str | None = None,
    series: str | None = None,
    weights: str | None = None,
    strata: str | None = None,
    psu: str | None = None,
    subpopulation: str | None = None,
    lonely_psu: str = "error",
    imputation: str | None = None,
    below_limit: Mapping[str, Any] | None = None,
    imputations: int | None = None,
    subsets: int | str = "auto",
    combine: str = "pooled",
    robust: bool = True,
    solver: str = "auto",
    max_rank: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    chains: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    device: Any = "auto",
    precision: str = "auto",
    **unknown: Any,
) -> Fit:
    """Fit a Bayesian kernel machine regression.

    Most analyses need only the first few parameters. The rest follow by subject.

    Parameters
    ----------
    data : pandas or polars frame, or path
        A path is read by `read_table`. A list of frames or paths holds imputations of one table.
    outcome : str
        Its column. Case and spacing are forgiven in all names of columns.
    exposures : list of str
        The mixture's columns.
    covariates : list of str, or str
        Column names (text and categories are dummy-coded), or a formula such as "age + I(age**2) + C(race)".
        Either may hold terms such as "(1 | tract)", "s(week)" and "strata(set)": see below.
    family : {"gaussian", "binomial", "poisson", "negative_binomial", "cox"}
        For "cox", the outcome says whether the event happened, and `time` says when.
    log : bool or list of str
        The exposures to log; True for all.
    missing : {"error", "drop"}
        "drop" leaves out rows with a missing or infinite value in a column that is used.
    seed : int
        The same seed gives the same draws.

    Binary outcomes, counts and survival
    ------------------------------------
    - `link`: for "binomial", "probit" (the default) or "logit".
    - `event`: the value of a binary or Cox outcome that counts as the event. Not needed for 0/1, true/false or yes/no.
    - `offset`: for counts, a column or an expression on the log scale, such as "log(years)".
    - `time`, `entry`: for "cox", the columns between which a row is at risk: after `entry` (by default the start) and
      until `time`.

    Random effects and smooths
    --------------------------
    Rows that share a place, a time or a person need these terms in `covariates`. They are spelt as in lme4 and mgcv,
    and go with every family. `summary()` has each one's sd, and ``Priors(sd=...)`` changes its prior.

    - ``(1 | tract)``: a random intercept, which for "cox" is a frailty. ``(1 | school/class)`` is nested, and
      ``(1 | a) + (1 | b)`` crossed.
    - ``(1 + age | id)``: a random slope too, correlated with the intercept unless the bar is ``||``.
    - ``s(week)``, ``s(east, north)``: a penalised spline of one or two columns of numbers or dates. ``k=`` is the size
      of its basis, and ``bs=`` is "tp" (the default) or "cr".
    - ``s(month, bs="cc")``: a cyclic one. Give ``period=`` unless the values cover one whole cycle.

    ``strata(set)`` gives each level a baseline of its own and conditions it away, as matched sets, daily counts and a
    stratified Cox model need. ``strata(year, month)`` crosses its columns. It takes "gaussian", "poisson", "cox" or
    the link "logit". The option `strata` is a survey's, and is something else.

    The model
    ---------
    - `selection`: True selects among all exposures (spike and slab), False keeps all, and a list selects among those
      and keeps the rest. "auto" is True unless the kernel is isotropic.
    - `groups`: such as {"traffic": ["pm25", "ec"]}. At most one member of a group is included at a time. An exposure
      that is not named is its own group.
    - `subject`: the column that identifies a subject, for bkmr's random intercept, with its prior.
    - `modifier`: a category of 2 to 10 levels, between which the exposures' effects may differ. The first is the
      reference.
    - `kernel`: "ard" is Gaussian with an r for each exposure, and "isotropic" with one for all. "matern" is Matern 3/2
      with an r for each, which can follow a corner or a step.
    - `priors`: "bkmr", the default, tends to straighten a weak effect, and "flexible" lets it bend. `Priors` changes
      parts of either.
    - `standardize`: scale each exposure to mean 0 and sd 1 for the kernel. Tables are in the original units either way.
    - `intercept`: whether the model has one.

    Exposure histories and indices
    ------------------------------
    An exposure may be several columns, which enter the kernel as one weighted sum whose weights are learnt. Its name
    stands in `exposures`, and `lag_effects` or `index_effects` gives each column's effect.

    - `lags`: such as {"pm25": ["pm25_1", "pm25_2"]}, in time order; or {"pm25": "pm25_*"}, in the order of the numbers;
      or the name of a matrix within an R data frame; or {"ozone": 7}, to make lags 0 to 7 of that column.
    - `order`, `series`: for lags that are made, the column of dates or counts, and that of the places or people that
      each have a series. Rows without a full history are left out, with a warning.
    - `indices`: such as {"pcbs": ["pcb118", "pcb153"]}, for columns that have no order. Each is standardised.

    Surveys
    -------
    - `weights`, `strata`, `psu`: the columns of the design. PSU labels count within their stratum. Without `strata`
      there is one, and without `psu` each row is its own. The result is a pseudo-posterior with design-based intervals.
    - `subpopulation`: a true/false column. Fit the rows where it is true, and keep the whole design.
    - `lonely_psu`: for a stratum with one PSU, "error", or "adjust" to centre it on the grand mean.

    Imputed data and detection limits
    ---------------------------------
    - `imputation`: the column that numbers imputed data sets in long form, such as mice's ".imp". Number 0, the
      incomplete original, is left out. Each is fitted, and their draws are mixed equally.
    - `below_limit`: such as {"cadmium": ("cadmium_below", 0.1)}. For an exposure, the column that flags values under
      its detection limit, and the limit as a number or a column. Those values are imputed.
    - `imputations`: how many to make for `below_limit`. Default: 10, or one within each of the data's own.

    Large data
    ----------
    - `subsets`: a count of random subsets, or a column of labels. "auto" is 1 up to 2,000 rows, and then about 1,000
      rows each, in at most sqrt(n) subsets.
    - `combine`: "pooled" is the full-data posterior of the sound subsets. "median" and "mixture" combine the subsets'
      own posteriors. It has no effect on one subset.
    - `robust`: whether "pooled" leaves out subsets that lie far from the median.
    - `solver`: "dense", "compressed" or "low_rank". "auto" takes the fastest that is accurate.
    - `max_rank`: the most anchors that compression may use. Default: 1536. Where they are too few, solver="auto" turns
      to a slower solver if there is one for that many rows, and otherwise the fit warns.

    The chains
    ----------
    - `warmup`, `draws`, `thin`: a chain runs warmup + draws * thin iterations, in every stage. None chooses for each
      stage. Unless `draws` is given, the final chains run on until R-hat, ESS and the PIPs' Monte Carlo errors are
      adequate.
    - `chains`: by default 4 for an unsplit or pooled posterior, and 1 for each subset.

    Running
    -------
    - `progress`: show the stage, the share that is done and how far the chains are from converged, on standard error.
      A terminal or notebook gets a bar, and a pipe or log a line now and then.
    - `checkpoint`: a folder in which work is saved as it is done. The same call resumes from it. With a smaller
      `draws`, it ends the final chains with the draws that they have, and warns if they have not converged. The first
      call can still run them to their end afterwards.
    - `executor`: a Dask client or concurrent.futures executor, which runs the subsets and the passes over the rows.
      The result is the same as without it.
    - `device`: "auto", "cpu", "gpu", "tpu" or a list of JAX devices. On accelerators, and on any list of devices,
      chains run in vmapped batches shared out among the devices.
    - `precision`: "float64" or "float32", for the subsets' chains and for unsplit chains on up to 5,000 rows. "auto"
      is float32 on accelerators. A chain that loses accuracy in float32 is run again in float64.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        Before any sampling, if the data or options cannot be used.

    Warns
    -----
    FitWarning
        Of anything that bears on whether the fit can be trusted. `diagnostics()["warnings"]` keeps the messages.
    """
    return Fit(fit_contents(data, gather(Options, locals())))


def fit_arrays(y: Any, Z: Any, X: Any = None, *, keep_names: bool = False, **options: Any) -> Fit:
    """Fit from arrays, whose rows are paired by position and whose columns are named z1, z2, ... and x1, x2, ...

    Parameters
    ----------
    y : (n,)
    Z : (n, exposures)
    X : (n, covariates), optional
    keep_names : bool
        Name the columns of frames as the frames do. That is also done where numbering would give a column another's
        name, as for `d[["z3", "z1"]]`. Otherwise, profiles may use either name.
    **options
        Those of `fit`. `subject` and `subsets` may be arrays of n labels, and `offset`, `time` and `entry` of n
        numbers. So may a survey's `weights`, `strata`, `psu` and `subpopulation`.
    """
    check_switch("keep_names", keep_names)
    labels = {name: options[name] for name in ROW_LABEL_OPTIONS if np.ndim(options.get(name, 0)) == 1}
    table = array_table(y, Z, X, labels, keep_names)
    options.setdefault("covariates", table.covariates)
    options.update(table.labels)
    return fit(table.prepared, table.outcome, table.exposures, **options)


def mediate(
    data: Any,
    outcome: str,
    exposures: Sequence[str],
    covariates: Sequence[str] | str | None = None,
    *,
    mediator: str,
    **options: Any,
) -> Mediation:
    """Split the exposures' effect on a continuous outcome into the part through a continuous mediator, and the rest.

    It fits the outcome with the mediator in its kernel, and the mediator on the exposures, both on the same rows.

    Parameters
    ----------
    data, outcome, exposures, covariates
        As for `fit`.
    mediator : str
        Its column. It is always kept in the outcome's model, and `log=True` spares it.
    **options
        Those of `fit`, for both fits. A prior on `precision` is in the outcome's units, and is the outcome's alone.
    """
    refuse_unknown(options, [*defaults_of(fit), "mediator"])
    exposures = name_list(exposures, "exposures")
    if options.get("lags") or options.get("indices"):
        raise DataError(
            f"A mediation cannot have {option('lags')} or {option('indices')}, since its two fits would each weigh the "
            "columns in their own way. Give means over a few windows as plain exposures."
        )
    # The data is completed once, for both fits.
    imputing = {name: options.pop(name, None) for name in ("imputation", "below_limit", "imputations")}
    of_outcome, of_mediator = options_of_fits(exposures, mediator, options)
    roles: dict[str, Any] = {"outcome": outcome, "exposures": [*exposures, mediator], "covariates": covariates}
    completed = read_completed(data, imputing["imputation"])
    check_mediator(completed, outcome, mediator)
    asked = gather(Options, defaults_of(fit) | roles | of_outcome | imputing)
    completed = imputed(completed, asked)
    check_outcome_design(completed, asked.design)
    first = fit_contents(completed, gather(Options, defaults_of(fit) | roles | of_outcome), "the outcome's fit")
    roles |= {"outcome": first.coding.exposures[-1], "exposures": exposures}
    same_rows = rows_with_outcome(completed, first.coding.outcome)
    second = fit_contents(same_rows, gather(Options, defaults_of(fit) | roles | of_mediator), "the mediator's fit")
    return Mediation(Fit(first), Fit(second))
