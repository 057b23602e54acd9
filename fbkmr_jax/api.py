"""`fit`, `fit_arrays` and `mediate`."""

import functools
import inspect
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from time import perf_counter
from typing import Any, ParamSpec

import numpy as np

from fbkmr_jax.analyses.completed import common_designs, read_completed
from fbkmr_jax.analyses.detection import impute_below_limits
from fbkmr_jax.analyses.imputations import Imputations, Job, specify_design
from fbkmr_jax.analyses.mediator_roles import check_mediator, options_of_fits, rows_with_outcome
from fbkmr_jax.analyses.mixing import too_few_imputations
from fbkmr_jax.design.arrays import array_table
from fbkmr_jax.design.build import Design, build_design
from fbkmr_jax.design.split import split_rows
from fbkmr_jax.design.survey import DESIGN
from fbkmr_jax.errors import FitWarning, UnknownOptionError, check_switch
from fbkmr_jax.fitted import Fit
from fbkmr_jax.mediated import Mediation
from fbkmr_jax.model.priors import Priors
from fbkmr_jax.names import name_list
from fbkmr_jax.options import RunOptions
from fbkmr_jax.pipeline.course import Pipeline
from fbkmr_jax.pipeline.survey import with_design_effect
from fbkmr_jax.posterior.record import Record
from fbkmr_jax.results.contents import Contents, FittedRows, kept_rows, stack_rows, subset_codes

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
OTHER_ARGUMENTS = {
    "iter": "leave it out, and the chains run until they converge; or give warmup and draws",
    "varsel": "use selection, which is on by default",
    "ztest": "name the exposures in selection",
    "id": "use subject",
    "knots": "anchors are chosen automatically",
    "verbose": "use progress",
    "Znew": "call h(profiles) on the fit",
    **dict.fromkeys(("y", "Z", "X"), "for arrays, call fit_arrays(y, Z, X)"),
    **dict.fromkeys(("table", "join", "encoding", "delimiter", "decimal"), "give it to read_table, and pass the frame"),
    "keep_names": "it belongs to fit_arrays",
}


P = ParamSpec("P")


def _known_options_only(function: Callable[P, Fit]) -> Callable[P, Fit]:
    """Explain unknown keywords first. For fit(y=, Z=), Python would only say that `data` is missing."""

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> Fit:
        known = [name for name in inspect.signature(function).parameters if name != "unknown"]
        _refuse_unknown([name for name in kwargs if name not in known], known)
        return function(*args, **kwargs)

    return checked


@_known_options_only
def fit(
    data: Any,
    outcome: str,
    exposures: Sequence[str],
    covariates: Sequence[str] | str | None = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    event: object = None,
    offset: str | None = None,
    time: str | None = None,
    entry: str | None = None,
    selection: bool | str | Sequence[str] = "auto",
    groups: Mapping[str, Sequence[str]] | None = None,
    subject: str | None = None,
    modifier: str | None = None,
    weights: str | None = None,
    strata: str | None = None,
    psu: str | None = None,
    subpopulation: str | None = None,
    lonely_psu: str = "error",
    kernel: str = "ard",
    log: bool | Sequence[str] = False,
    standardize: bool = True,
    intercept: bool = True,
    missing: str = "error",
    imputation: str | None = None,
    below_limit: Mapping[str, Any] | None = None,
    imputations: int | None = None,
    priors: Priors | str | None = None,
    subsets: int | str = "auto",
    combine: str = "pooled",
    robust: bool = True,
    solver: str = "auto",
    max_rank: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    chains: int | None = None,
    seed: int = 0,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    device: Any = "auto",
    precision: str = "auto",
    **unknown: Any,
) -> Fit:
    """Fit a Bayesian kernel machine regression.

    Parameters
    ----------
    data : pandas or polars frame, or path
        A path is read by `read_table`. A list of frames or paths holds imputations of one table.
    outcome : str
    exposures : list of str
    covariates : list of str, or str
        Column names (text and categories are dummy-coded), or a formula such as "age + I(age**2) + C(race)".
    family : {"gaussian", "binomial", "poisson", "negative_binomial", "cox"}
        For "cox", the outcome says whether the event happened.
    link : {"probit", "logit"}, optional
        For "binomial". Default: "probit".
    event : optional
        The value of a binary or Cox outcome that counts as the event. Not needed for 0/1, true/false or yes/no.
    offset : str, optional
        For counts: a column or an expression on the log scale, such as "log(years)".
    time, entry : str, optional
        For "cox": the columns between which a row is at risk, after `entry` (by default the start) and until `time`.
    selection : "auto", bool or list of str
        True selects among all exposures (spike and slab), False keeps all, and a list selects among those and
        keeps the rest. "auto" is True unless the kernel is isotropic.
    groups : dict, optional
        Such as {"traffic": ["pm25", "ec"]}. At most one member of a group is included at a time. An exposure that
        is not named is its own group.
    subject : str, optional
        The column that identifies a subject, for a random intercept.
    weights, strata, psu : str, optional
        The columns of a survey's design. PSU labels count within their stratum. Without `strata` there is one, and
        without `psu` each row is its own. The result is a pseudo-posterior with design-based intervals.
    subpopulation : str, optional
        A true/false column: fit the rows where it is true, and keep the whole design.
    lonely_psu : {"error", "adjust"}
        For a stratum with one PSU. "adjust" centres it on the grand mean.
    modifier : str, optional
        A category of 2 to 10 levels, between which the exposures' effects may differ. The first is the reference.
    kernel : {"ard", "isotropic", "matern"}
        Gaussian with an r for each exposure, or with one for all; or Matern 3/2 with an r for each, which can follow
        a corner or a step.
    log : bool or list of str
        The exposures to log; True for all.
    standardize : bool
        Scale each exposure to mean 0 and sd 1 for the kernel. Tables are in the original units either way.
    intercept : bool
    missing : {"error", "drop"}
    imputation : str, optional
        The column that numbers imputed data sets in long form, such as mice's ".imp". Number 0, the incomplete
        original, is left out. Each is fitted, and their draws are mixed equally.
    below_limit : dict, optional
        Such as {"cadmium": ("cadmium_below", 0.1)}: for an exposure, the column that flags values under its detection
        limit, and the limit as a number or a column. Those values are imputed.
    imputations : int, optional
        How many to make for `below_limit`. Default: 10, or one within each of the data's own.
    priors : "bkmr", "flexible" or Priors, optional
        The default is "bkmr", which tends to straighten a weak effect. "flexible" lets it bend.
    subsets : "auto", int or str
        A count of random subsets, or a column of labels. "auto" is 1 up to 2,000 rows, and then about 1,000 rows
        each, in at most sqrt(n) subsets.
    combine : {"pooled", "median", "mixture"}
        "pooled" is the full-data posterior of the sound subsets. The others combine the subsets' own posteriors.
        It has no effect on one subset.
    robust : bool
        Whether "pooled" leaves out subsets that lie far from the median.
    solver : {"auto", "dense", "compressed", "low_rank"}
        "auto" takes the fastest that is accurate.
    max_rank : int, optional
        The most anchors that compression may use. Default: 1536. Where they are too few, solver="auto" turns to a
        slower solver if there is one for that many rows, and otherwise the fit warns.
    warmup, draws, thin : int, optional
        A chain runs warmup + draws * thin iterations, in every stage. None chooses for each stage. Unless `draws`
        is given, the final chains run on until R-hat, ESS and the PIPs' Monte Carlo errors are adequate.
    chains : int, optional
        Default: 4 for an unsplit or pooled posterior, and 1 for each subset.
    seed : int
    progress : bool
        Show progress bars on standard error.
    checkpoint : path, optional
        A folder in which work is saved as it is done. The same call resumes from it.
    executor : Dask client or concurrent.futures executor, optional
        Runs the subsets and the passes over the rows. The result is the same as without it.
    device : {"auto", "cpu", "gpu", "tpu"} or list of JAX devices
        On accelerators, and on any list of devices, chains run in vmapped batches shared out among the devices.
    precision : {"auto", "float64", "float32"}
        That of the subsets' chains, and of unsplit chains on up to 5,000 rows. "auto" is float32 on accelerators.
        A chain that loses accuracy in float32 is run again in float64.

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
    began = perf_counter()
    options = RunOptions(
        combine, robust, solver, max_rank, warmup, draws, thin, chains, seed, progress, checkpoint, executor, device,
        precision,
    )  # fmt: skip
    design_of = functools.partial(
        build_design,
        outcome=outcome,
        exposures=exposures,
        covariates=covariates,
        family=family,
        link=link,
        event=event,
        offset=offset,
        time=time,
        entry=entry,
        subject=subject,
        modifier=modifier,
        labels=subsets if isinstance(subsets, str) and subsets != "auto" else None,
        log=log,
        standardize=standardize,
        intercept=intercept,
        missing=missing,
        weights=weights,
        strata=strata,
        psu=psu,
        subpopulation=subpopulation,
        lonely_psu=lonely_psu,
    )

    def job_of(design: Design) -> Job:
        design = with_design_effect(design, options)
        specification = specify_design(design, kernel=kernel, selection=selection, groups=groups, priors=priors)
        return Job(design, specification, split_rows(design, subsets, options.seed))

    completed = impute_below_limits(read_completed(data, imputation), below_limit, imputations, design_of, options.seed)
    jobs = {number: job_of(design) for number, design in common_designs(completed, design_of).items()}
    first = next(iter(jobs.values()))
    design, pipeline = first.design, Pipeline(*first, options) if len(jobs) == 1 else Imputations(jobs, options)
    pipeline.timings["data"] = perf_counter() - began
    # What is wrong with the data is said at once, so that a long run need not be wasted on it.
    _warn(design.cautions)
    try:
        record = pipeline.run()
    except KeyboardInterrupt:
        resume = (
            f"Run the same call again to resume from {checkpoint}."
            if checkpoint
            else "With a checkpoint folder, a run can be resumed."
        )
        raise KeyboardInterrupt(f"Stopped. {resume}") from None
    if completed.below_limit:
        record.diagnostics["below_limit"] = dict(completed.below_limit)
    rows = stack_rows([_fitted_rows(job, record) for job in jobs.values()])
    contents = Contents.of(design.coding, record, rows, design.index)
    record.diagnostics["warnings"] += too_few_imputations(contents)
    record.diagnostics["timings"]["total"] = perf_counter() - began
    _warn(record.diagnostics["warnings"][len(design.cautions) :])
    return Fit(contents)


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
    known = [name for name in inspect.signature(fit).parameters if name != "unknown"]
    _refuse_unknown([name for name in options if name not in known], [*known, "mediator"])
    exposures = name_list(exposures, "exposures")
    imputation, below_limit, count = (options.pop(name, None) for name in ("imputation", "below_limit", "imputations"))
    of_outcome, of_mediator = options_of_fits(exposures, mediator, options)
    roles: dict[str, Any] = {"outcome": outcome, "exposures": [*exposures, mediator], "covariates": covariates}
    coded = {name: of_outcome[name] for name in inspect.signature(build_design).parameters if name in of_outcome}
    design_of = functools.partial(build_design, **roles, **coded)
    completed = read_completed(data, imputation)
    check_mediator(completed, outcome, mediator)
    completed = impute_below_limits(completed, below_limit, count, design_of, options.get("seed", 0))
    outcome_fit = fit(completed, **roles, **of_outcome)
    mediator = outcome_fit.contents.coding.exposures[-1]
    same_rows = rows_with_outcome(completed, outcome, mediator)
    return Mediation(outcome_fit, fit(same_rows, mediator, exposures, covariates, **of_mediator))


def _fitted_rows(job: Job, record: Record) -> FittedRows:
    design, kept = job.design, kept_rows(job.split, record)
    others = {name: getattr(design, name) for name in FittedRows._fields if name not in ("kept", "subset")}
    return FittedRows(**others, kept=kept, subset=subset_codes(job.split, record))


def _refuse_unknown(unknown: Sequence[str], known: Sequence[str]) -> None:
    if not unknown:
        return

    def describe(name: str) -> str:
        if name in OTHER_ARGUMENTS:
            return f"There is no option {name!r}: {OTHER_ARGUMENTS[name]}."
        hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, known, 1))
        return f"There is no option {name!r}.{hint}"

    raise UnknownOptionError(f"{' '.join(map(describe, unknown))} The options are: {', '.join(known)}.")


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(FitWarning(message), stacklevel=4)
