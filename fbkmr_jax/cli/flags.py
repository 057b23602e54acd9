"""The flags of `fbkmr fit`, in the sections in which `--help` shows them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from fbkmr_jax.options import choices

PATH = click.Path(path_type=Path, readable=False)  # the library's messages about paths name the remedy
FOLDER_HELP = "The folder for fit.nc, report.html and a CSV file for each table. An earlier fit there is replaced."


class Sectioned(click.Command):
    """A command whose help lists its own flags first, and then further ones under their sections' titles."""

    def __init__(self, *args: Any, sections: Mapping[str, Sequence[click.Option]], **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.titles = {option: title for title, options in sections.items() for option in options}
        self.params += self.titles

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                sections.setdefault(self.titles.get(option, "Main options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def flag(*names: str, **settings: Any) -> click.Option:
    return click.Option(names, **settings)


def _choice(name: str, values: tuple[str, ...], text: str) -> click.Option:
    """A flag whose default is its first choice."""
    return flag(name, type=click.Choice(values), default=values[0], help=text)


FILES = click.Argument(["files"], type=PATH, nargs=-1, required=True, metavar="FILE...")
MEDIATOR = flag("--mediator", required=True, metavar="NAME", help="The mediator's column.")
RESULTS = [
    flag(
        "--label",
        multiple=True,
        metavar="NAME=TEXT",
        help="A column's name in the figures. Default: its variable label.",
    ),
    flag(
        "--change", default="0.25,0.75", metavar="FROM,TO", help="The quantiles between which a single exposure moves."
    ),
    flag(
        "--sensitivity",
        is_flag=True,
        help="Compare bkmr's model with flexible priors and the Matern kernel: one more fit.",
    ),
]
MAIN = [
    flag("--outcome", required=True, metavar="NAME", help="The outcome's column."),
    flag("--exposures", required=True, multiple=True, metavar="NAMES", help="The exposures' columns."),
    flag(
        "--covariates",
        multiple=True,
        metavar="NAMES|FORMULA",
        help="Columns, or a formula: 'age + I(age**2) + C(race)'. It may hold random effects and smooths, as in lme4 "
        "and mgcv: '(1 | tract) + (1 + age | id) + s(week) + s(month, bs=cc) + s(east, north)'. "
        "'strata(set)' conditions on matched sets or other strata.",
    ),
    _choice("--family", choices.FAMILIES, "For cox, the outcome says whether the event happened."),
    flag(
        "--log",
        is_flag=False,
        flag_value="true",
        multiple=True,
        metavar="[NAMES]",
        help="Log these exposures; bare, all.",
    ),
    _choice("--missing", choices.MISSING, "What to do about rows with gaps."),
    flag("--seed", type=int, default=0, help="The same seed gives the same draws."),
    flag("--out", type=PATH, default="fbkmr-out", metavar="DIR", help=FOLDER_HELP),
]
SECTIONS = {
    "Binary outcomes, counts and survival": [
        flag("--link", type=click.Choice(choices.LINKS), help="For binomial: probit, the default, or logit."),
        flag("--event", metavar="VALUE", help="The value that counts as the event, unless 1, true or yes."),
        flag("--offset", metavar="NAME|EXPRESSION", help="For counts, on the log scale: 'log(years)'."),
        flag("--time", metavar="NAME", help="For cox: when the row had its event or was last seen."),
        flag("--entry", metavar="NAME", help="For cox: the time after which the row is at risk."),
    ],
    "The model": [
        flag(
            "--selection",
            is_flag=False,
            flag_value="true",
            multiple=True,
            metavar="[auto|true|false|NAMES]",
            help="Select among all exposures, none, or those named. auto, the default, is true unless the kernel is "
            "isotropic.",
        ),
        flag("--no-selection", is_flag=True, help="Keep every exposure in the model."),
        flag(
            "--groups",
            multiple=True,
            metavar="LABEL=NAMES",
            help="Groups of exposures: 'traffic=pm25,ec;metals=pb,cd'.",
        ),
        flag(
            "--subject",
            metavar="NAME",
            help="A subject's ID, for bkmr's random intercept. For others, add (1 | NAME) to --covariates.",
        ),
        flag("--modifier", metavar="NAME", help="A category of 2 to 10 levels, between which the effects may differ."),
        _choice(
            "--kernel",
            choices.KERNELS,
            "Gaussian with an r for each exposure, or one for all; matern can follow a corner.",
        ),
        flag(
            "--priors",
            multiple=True,
            metavar="bkmr|flexible|NAME=PRIOR",
            help="flexible lets a weak effect bend. Parts are changed as in "
            "'lambda=Gamma(mean=10,sd=10);r=InverseUniform(0,100);inclusion=Beta(1,4)'. The other names are "
            "sd (of the formula's terms), lambda_subject, precision, isotropic and beta_sd (a number).",
        ),
        flag("--standardize/--no-standardize", default=True, help="Scale each exposure to sd 1 for the kernel."),
        flag("--intercept/--no-intercept", default=True, help="Whether the model has an intercept."),
    ],
    "Exposure histories and indices": [
        flag(
            "--lags",
            multiple=True,
            metavar="NAME=NAMES|PATTERN|COUNT",
            help="An exposure's columns in time order, or the longest lag to make of it: 'pm25=pm25_*;ozone=7'.",
        ),
        flag("--order", metavar="NAME", help="For lags that are made: the column of dates, or of counts."),
        flag("--series", metavar="NAME", help="For lags that are made: the place or person that each row is of."),
        flag(
            "--indices",
            multiple=True,
            metavar="NAME=NAMES|PATTERN",
            help="An exposure that is a weighted sum of columns with no order: 'pcbs=pcb118,pcb153'.",
        ),
    ],
    "Surveys": [
        flag("--weights", metavar="NAME", help="A survey's sampling weights."),
        flag("--strata", metavar="NAME", help="A survey's strata. Default: one. For matched sets, see --covariates."),
        flag("--psu", metavar="NAME", help="A survey's clusters, numbered within strata. Default: each row."),
        flag("--subpopulation", metavar="NAME", help="A true/false column: fit these rows, and keep the whole design."),
        _choice("--lonely-psu", choices.LONELY_PSU, "For a stratum with one PSU: adjust centres it on the grand mean."),
    ],
    "Imputed data and detection limits": [
        flag("--imputation", metavar="NAME", help="The column that numbers imputed data sets, such as .imp."),
        flag(
            "--below-limit",
            multiple=True,
            metavar="NAME=FLAG,LIMIT",
            help="Impute values under a detection limit, a number or a column: 'cd=cd_flag,0.1;pb=pb_flag,lod'.",
        ),
        flag("--imputations", type=int, help="How many imputations to make for --below-limit. Default: 10."),
    ],
    "Reading the files": [
        flag(
            "--table",
            "--sheet",
            multiple=True,
            metavar="NAME",
            help="A sheet, R data frame or SAS table. Repeat it to join several.",
        ),
        flag("--join", multiple=True, metavar="NAMES", help="The ID on which to join several files or tables."),
        flag("--encoding", metavar="NAME", help="The file's encoding, such as cp1251, if it cannot be detected."),
        flag("--delimiter", metavar="CHARACTER|tab", help="What separates the columns, if it cannot be detected."),
        flag("--decimal", metavar=".|,", help="The decimal mark, if it cannot be detected."),
    ],
    "The tables and the report": RESULTS,
    "Large data": [
        flag("--subsets", default="auto", metavar="auto|COUNT|NAME", help="Random subsets, or a column of labels."),
        _choice("--combine", choices.COMBINATIONS, "pooled is the full-data posterior of the sound subsets."),
        flag("--robust/--no-robust", default=True, help="Whether pooling leaves out subsets far from the median."),
        _choice("--solver", choices.SOLVERS, "auto takes the fastest that is accurate."),
        flag("--max-rank", type=int, help="The most anchors that compression may use."),
    ],
    "The chains": [
        flag("--warmup", type=int, help="Iterations before the first kept draw. Default: chosen for each stage."),
        flag("--draws", type=int, help="Kept draws a chain. Default: run on until the chains converge."),
        flag("--thin", type=int, help="Iterations a kept draw. Default: chosen for each stage."),
        flag("--chains", type=int, help="Default: 4 for an unsplit or pooled posterior, and 1 for each subset."),
    ],
    "Running": [
        flag("--progress/--no-progress", default=True, help="Show progress on standard error."),
        flag(
            "--checkpoint",
            type=PATH,
            metavar="DIR",
            help="Save work as it is done. The same command resumes; with fewer --draws, it finishes sooner.",
        ),
        flag("--executor", "--scheduler", metavar="ADDRESS", help="A Dask scheduler, as tcp://HOST:PORT."),
        _choice("--device", choices.DEVICES, "Where the chains run."),
        _choice("--precision", choices.PRECISIONS, "auto is float32 on accelerators."),
    ],
}
