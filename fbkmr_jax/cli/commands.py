"""The commands and their flags. Nothing heavy is imported until one runs, so that `--help` is quick."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from fbkmr_jax import choices
from fbkmr_jax.cli.terminal import plain_terminal
from fbkmr_jax.version import __version__

PATH = click.Path(path_type=Path, readable=False)  # the library's messages about paths name the remedy
FOLDER_HELP = "The folder for fit.nc, report.html and a CSV file for each table. An earlier fit there is replaced."


def _choice(flag: str, values: tuple[str, ...], text: str) -> Callable[[Any], Any]:
    """A flag whose default is its first choice."""
    return click.option(flag, type=click.Choice(values), default=values[0], help=text)


_label = click.option(
    "--label", multiple=True, metavar="NAME=TEXT", help="A column's name in the figures. Default: its variable label."
)
_change = click.option(
    "--change", default="0.25,0.75", metavar="FROM,TO", help="The quantiles between which a single exposure moves."
)
_sensitivity = click.option(
    "--sensitivity", is_flag=True, help="Compare bkmr's model with flexible priors and the Matern kernel: one more fit."
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110})
@click.version_option(__version__, prog_name="fbkmr")
def main() -> None:
    """Fast Bayesian kernel machine regression. Start with `fbkmr demo`."""


@main.command(short_help="Fit a model to a data file, and write its tables and report.")
@click.argument("files", type=PATH, nargs=-1, required=True, metavar="FILE...")
@click.option("--outcome", required=True, metavar="NAME", help="The outcome's column.")
@click.option("--exposures", required=True, multiple=True, metavar="NAMES", help="The exposures' columns.")
@click.option(
    "--covariates", multiple=True, metavar="NAMES|FORMULA", help="Columns, or a formula: 'age + I(age**2) + C(race)'."
)
@click.option("--out", type=PATH, default="fbkmr-out", metavar="DIR", help=FOLDER_HELP)
@_choice("--family", choices.FAMILIES, "For cox, the outcome says whether the event happened.")
@click.option("--link", type=click.Choice(choices.LINKS), help="For binomial: probit, the default, or logit.")
@click.option("--event", metavar="VALUE", help="The value that counts as the event, unless 1, true or yes.")
@click.option("--offset", metavar="NAME|EXPRESSION", help="For counts, on the log scale: 'log(years)'.")
@click.option("--time", metavar="NAME", help="For cox: when the row had its event or was last seen.")
@click.option("--entry", metavar="NAME", help="For cox: the time after which the row is at risk.")
@click.option(
    "--selection",
    is_flag=False,
    flag_value="true",
    multiple=True,
    metavar="[auto|true|false|NAMES]",
    help="Select among all exposures, none, or those named. auto, the default, is true unless the kernel is isotropic.",
)
@click.option("--no-selection", is_flag=True, help="Keep every exposure in the model.")
@click.option(
    "--groups", multiple=True, metavar="LABEL=NAMES", help="Groups of exposures: 'traffic=pm25,ec;metals=pb,cd'."
)
@click.option("--subject", metavar="NAME", help="The column that identifies a subject, for a random intercept.")
@click.option("--weights", metavar="NAME", help="A survey's sampling weights.")
@click.option("--strata", metavar="NAME", help="A survey's strata. Default: one.")
@click.option("--psu", metavar="NAME", help="A survey's clusters, numbered within strata. Default: each row.")
@click.option("--subpopulation", metavar="NAME", help="A true/false column: fit these rows, and keep the whole design.")
@_choice("--lonely-psu", choices.LONELY_PSU, "For a stratum with one PSU: adjust centres it on the grand mean.")
@click.option("--modifier", metavar="NAME", help="A category of 2 to 10 levels, between which the effects may differ.")
@_choice(
    "--kernel", choices.KERNELS, "Gaussian with an r for each exposure, or one for all; matern can follow a corner."
)
@click.option(
    "--log", is_flag=False, flag_value="true", multiple=True, metavar="[NAMES]", help="Log these exposures; bare, all."
)
@click.option("--standardize/--no-standardize", default=True, help="Scale each exposure to sd 1 for the kernel.")
@click.option("--intercept/--no-intercept", default=True, help="Whether the model has an intercept.")
@_choice("--missing", choices.MISSING, "What to do about rows with gaps.")
@click.option("--imputation", metavar="NAME", help="The column that numbers imputed data sets, such as .imp.")
@click.option(
    "--below-limit",
    multiple=True,
    metavar="NAME=FLAG,LIMIT",
    help="Impute values under a detection limit, a number or a column: 'cd=cd_flag,0.1;pb=pb_flag,lod'.",
)
@click.option("--imputations", type=int, help="How many imputations to make for --below-limit. Default: 10.")
@click.option(
    "--priors",
    multiple=True,
    metavar="bkmr|flexible|NAME=PRIOR",
    help="flexible lets a weak effect bend. Parts are changed as in "
    "'lambda=Gamma(mean=10,sd=10);r=InverseUniform(0,100);inclusion=Beta(1,4)'. The other names are "
    "lambda_subject, precision, isotropic and beta_sd (a number).",
)
@click.option("--subsets", default="auto", metavar="auto|COUNT|NAME", help="Random subsets, or a column of labels.")
@_choice("--combine", choices.COMBINATIONS, "pooled is the full-data posterior of the sound subsets.")
@click.option("--robust/--no-robust", default=True, help="Whether pooling leaves out subsets far from the median.")
@_choice("--solver", choices.SOLVERS, "auto takes the fastest that is accurate.")
@click.option("--max-rank", type=int, help="The most anchors that compression may use.")
@click.option("--warmup", type=int, help="Iterations before the first kept draw. Default: chosen for each stage.")
@click.option("--draws", type=int, help="Kept draws a chain. Default: run on until the chains converge.")
@click.option("--thin", type=int, help="Iterations a kept draw. Default: chosen for each stage.")
@click.option("--chains", type=int, help="Default: 4 for an unsplit or pooled posterior, and 1 for each subset.")
@click.option("--seed", type=int, default=0, help="The same seed gives the same draws.")
@click.option("--progress/--no-progress", default=True, help="Show progress on standard error.")
@click.option("--checkpoint", type=PATH, metavar="DIR", help="Save work as it is done. The same command resumes.")
@click.option("--executor", "--scheduler", metavar="ADDRESS", help="A Dask scheduler, as tcp://HOST:PORT.")
@_choice("--device", choices.DEVICES, "Where the chains run.")
@_choice("--precision", choices.PRECISIONS, "auto is float32 on accelerators.")
@click.option(
    "--table",
    "--sheet",
    multiple=True,
    metavar="NAME",
    help="A sheet, R data frame or SAS table. Repeat it to join several.",
)
@click.option("--join", multiple=True, metavar="NAMES", help="The ID on which to join several files or tables.")
@click.option("--encoding", metavar="NAME", help="The file's encoding, such as cp1251, if it cannot be detected.")
@click.option("--delimiter", metavar="CHARACTER|tab", help="What separates the columns, if it cannot be detected.")
@click.option("--decimal", metavar=".|,", help="The decimal mark, if it cannot be detected.")
@_label
@_change
@_sensitivity
def fit(files: tuple[Path, ...], out: Path, **flags: Any) -> None:
    """Fit a model to FILE: CSV, TSV, Excel, Parquet, Feather, SAS, Stata, SPSS, rds or RData.

    \b
      fbkmr fit births.csv --outcome weight --exposures pm25,ec,ozone --covariates age,race --out out
      fbkmr fit exam.xpt metals.xpt --join SEQN --outcome BPXSY1 --exposures LBXBPB,LBXBCD

    NAMES are separated by commas; put "double quotes" around one that holds a comma. Tables go to standard output,
    progress and warnings to standard error. Bad input exits with 2. In DIR, fit.nc and residuals.csv hold
    individual-level values.
    """
    # A shell cuts a list apart at any space, and its later names then arrive here.
    if stray := [str(file) for file in files[1:] if not flags["join"] and not file.exists()]:
        raise click.UsageError(
            f"Got unexpected extra arguments ({' '.join(stray)}). Join names with commas and no spaces, and put quotes "
            "around anything that holds a space."
        )
    with plain_terminal():
        from fbkmr_jax.cli import running

        running.fit_files(files, out, flags)


@main.command(short_help="Split the exposures' effect into the part through a mediator, and the rest.")
@click.option("--mediator", required=True, metavar="NAME", help="The mediator's column.")
@click.pass_context
def mediate(context: click.Context, /, **flags: Any) -> None:
    """Estimate direct and indirect effects, for a continuous mediator and outcome. The other flags are those of fit.

    \b
      fbkmr mediate births.csv --outcome score --exposures lead,arsenic --mediator length --covariates age --out out

    DIR gets fit.nc, which holds both fits, report.html, effects.csv, and each fit's PIPs and summary.
    """
    context.invoke(fit, **flags)


mediate.params = [*fit.params[:3], *mediate.params, *fit.params[3:]]


@main.command(short_help="Fit simulated data with a known answer.")
@click.option("--out", type=PATH, default="fbkmr-demo", metavar="DIR", help=FOLDER_HELP)
def demo(out: Path) -> None:
    """Fit simulated data in which z1 and z2 affect the outcome, and z3 and z4 do not."""
    with plain_terminal():
        from fbkmr_jax.cli import running

        running.demo(out)


@main.command(short_help="Write the report of a saved fit.")
@click.argument("file", type=PATH)
@click.option("--out", type=PATH, help="An .html file, or a folder. Default: report.html beside FILE.")
@click.option("--tables", is_flag=True, help="Also write the CSV files, beside the report.")
@_label
@_change
@_sensitivity
def report(file: Path, out: Path | None, tables: bool, label: tuple[str, ...], change: str, sensitivity: bool) -> None:
    """Write the report of a saved fit, such as out/fit.nc. The original data is not needed."""
    with plain_terminal():
        from fbkmr_jax.cli import running

        running.report(file, out, tables, label, change, sensitivity)


@main.command(hidden=True)
def bridge() -> None:
    """Answer the R package over standard input and output."""
    from fbkmr_jax.bridge.server import serve
    from fbkmr_jax.cli.cluster import connected

    serve(connected)
