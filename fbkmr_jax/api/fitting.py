"""From the options of `fit` to its result: read and impute the data, run the pipeline, and warn."""

import warnings
from collections.abc import Sequence
from functools import partial
from time import perf_counter
from typing import Any

from fbkmr_jax.analyses.completed import Completed, common_designs, read_completed
from fbkmr_jax.analyses.dependence import dependence_warning, find_dependence
from fbkmr_jax.analyses.detection import impute_below_limits
from fbkmr_jax.analyses.imputations import Imputations, Job, specify_design
from fbkmr_jax.analyses.misfit import misfit
from fbkmr_jax.analyses.mixing import too_few_imputations
from fbkmr_jax.analyses.stiff_smooths import stiff_smooths
from fbkmr_jax.design.build import build_design
from fbkmr_jax.design.matrices import Design
from fbkmr_jax.design.split import split_rows
from fbkmr_jax.errors import DataError, FitWarning
from fbkmr_jax.options.records import Options
from fbkmr_jax.pipeline.stages import Pipeline
from fbkmr_jax.pipeline.survey import with_design_effect
from fbkmr_jax.posterior.record import Record
from fbkmr_jax.results.contents import Contents, FittedRows, kept_rows, stack_rows, subset_codes
from fbkmr_jax.text.messages import option


def fit_contents(data: Any, options: Options, called: str = "") -> Contents:
    """All that a fit holds. Where it is one of several, its warnings and progress say what it is `called`."""
    began, run = perf_counter(), options.run
    completed = imputed(read_completed(data, options.imputing.imputation), options)
    if options.design.indexing.order is not None and len(completed.tables) > 1:
        raise DataError(
            f"{option('order')} does not go with imputations, whose stacked rows would repeat each date. Make the lags "
            f"as columns of each completed table, and name those in {option('lags')}."
        )
    designs = common_designs(completed, partial(build_design, options=options.design))
    jobs = {number: _job(design, options) for number, design in designs.items()}
    first = next(iter(jobs.values()))
    design, pipeline = first.design, Pipeline(*first, run) if len(jobs) == 1 else Imputations(jobs, run)
    pipeline.timings["data"], pipeline.title = perf_counter() - began, called.removeprefix("the ").capitalize()
    # What is wrong with the data is said at once, so that a long run need not be wasted on it.
    _warn(design.cautions, called)
    try:
        record = pipeline.run()
    except KeyboardInterrupt:
        resume = (
            f"Run the same call again to resume from {run.checkpoint}."
            if run.checkpoint
            else "With a checkpoint folder, a run can be resumed."
        )
        raise KeyboardInterrupt(f"Stopped. {resume}") from None
    if completed.below_limit:
        record.diagnostics["below_limit"] = dict(completed.below_limit)
    if options.imputing.imputation is not None:
        record.diagnostics["rows_per_imputation"] = len(next(iter(completed.tables.values())).frame)
    rows = stack_rows([_fitted_rows(job, record) for job in jobs.values()])
    contents = Contents.of(design.coding, record, rows, design.index)
    found = find_dependence(contents, next(iter(completed.tables.values())), design.positions)
    record.diagnostics["dependence"] = {each.name: each.ratio for each in found}
    record.diagnostics["warnings"] += too_few_imputations(contents) + misfit(contents)
    record.diagnostics["warnings"] += [*dependence_warning(found, contents), *stiff_smooths(contents)]
    record.diagnostics["timings"]["total"] = perf_counter() - began
    _warn(record.diagnostics["warnings"][len(design.cautions) :], called)
    return contents


def imputed(completed: Completed, options: Options) -> Completed:
    """With any values under a detection limit imputed."""
    asked, design_of = options.imputing, partial(build_design, options=options.design)
    return impute_below_limits(completed, asked.below_limit, asked.imputations, design_of, options.run.seed)


def _job(design: Design, options: Options) -> Job:
    design = with_design_effect(design, options.run)
    specification = specify_design(design, **vars(options.model))
    return Job(design, specification, split_rows(design, options.design.columns.subsets, options.run.seed))


def _fitted_rows(job: Job, record: Record) -> FittedRows:
    design, kept = job.design, kept_rows(job.split, record)
    others = {name: getattr(design, name) for name in FittedRows._fields if name not in ("kept", "subset")}
    return FittedRows(**others, kept=kept, subset=subset_codes(job.split, record))


def _warn(messages: Sequence[str], called: str) -> None:
    for message in messages:
        warnings.warn(FitWarning(f"In {called}: {message}" if called else message), stacklevel=4 if called else 5)
