"""The commands. Nothing heavy is imported until one runs, so that `--help` is quick."""

from pathlib import Path
from typing import Any

import click

from fbkmr_jax.cli.flags import FILES, FOLDER_HELP, MAIN, MEDIATOR, PATH, RESULTS, SECTIONS, Sectioned
from fbkmr_jax.cli.terminal import plain_terminal
from fbkmr_jax.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110})
@click.version_option(__version__, prog_name="fbkmr")
def main() -> None:
    """Fast Bayesian kernel machine regression. Start with `fbkmr demo`."""


@main.command(
    cls=Sectioned,
    params=[FILES, *MAIN],
    sections=SECTIONS,
    short_help="Fit a model to a data file, and write its tables and report.",
)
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


@main.command(
    cls=Sectioned,
    params=[FILES, MEDIATOR, *MAIN],
    sections=SECTIONS,
    short_help="Split the exposures' effect into the part through a mediator, and the rest.",
)
@click.pass_context
def mediate(context: click.Context, /, **flags: Any) -> None:
    """Estimate direct and indirect effects, for a continuous mediator and outcome. The other flags are those of fit.

    \b
      fbkmr mediate births.csv --outcome score --exposures lead,arsenic --mediator length --covariates age --out out

    DIR gets fit.nc, which holds both fits, report.html, effects.csv, and each fit's PIPs and summary.
    """
    context.invoke(fit, **flags)


@main.command(short_help="Fit simulated data with a known answer.")
@click.option("--out", type=PATH, default="fbkmr-demo", metavar="DIR", help=FOLDER_HELP)
def demo(out: Path) -> None:
    """Fit simulated data in which z1 and z2 affect the outcome, and z3 and z4 do not."""
    with plain_terminal():
        from fbkmr_jax.cli import running

        running.demo(out)


@main.command(
    cls=Sectioned, sections={"The tables and the report": RESULTS}, short_help="Write the report of a saved fit."
)
@click.argument("file", type=PATH)
@click.option("--out", type=PATH, help="An .html file, or a folder. Default: report.html beside FILE.")
@click.option("--tables", is_flag=True, help="Also write the CSV files, beside the report.")
def report(file: Path, out: Path | None, tables: bool, label: tuple[str, ...], change: str, sensitivity: bool) -> None:
    """Write the report of a saved fit, such as out/fit.nc. The original data is not needed."""
    with plain_terminal():
        from fbkmr_jax.cli import running

        running.report(file, out, tables, label, change, sensitivity)


@main.command(short_help="Estimate what a change of the exposures would do, from a saved fit.")
@click.argument("file", type=PATH)
@click.option(
    "--change",
    required=True,
    multiple=True,
    metavar="NAME=EXPRESSION",
    help="An exposure's new value, in the data's units. Repeat it for each exposure that changes.",
)
@click.option("--by", metavar="NAME", help="A column to split the rows by.")
@click.option("--time", type=float, help="For cox: the outcome is the risk by this time.")
@click.option("--data", type=PATH, metavar="FILE", help="Another population. Default: the fitted rows.")
@click.option("--out", type=PATH, metavar="DIR", help="A folder for scenario.csv and scenario.png.")
def scenario(**flags: Any) -> None:
    """Average the outcome over the rows of a saved fit, as they are and with their exposures changed.

    \b
      fbkmr scenario out/fit.nc --change "lead=minimum(lead, 2)" --change "pm25=0.8 * pm25" --by sex
    """
    with plain_terminal():
        from fbkmr_jax.cli.scenario import scenario as run

        run(**flags)


@main.command(short_help="Time a GPU or TPU against the CPU, and check that their answers agree.")
@click.option("--rows", type=click.IntRange(100), default=685_857, help="How many births to simulate.")
@click.option("--on-cpu", is_flag=True, help="Run the accelerator's batched path on the CPU, to try it without one.")
def accelerator(rows: int, on_cpu: bool) -> None:
    """Fit a simulated registry twice on the CPU and twice on the accelerator, and compare the times and the answers.

    It exits with 1 unless the answers agree within Monte Carlo error, and with 2 if there is no accelerator.
    """
    with plain_terminal():
        from fbkmr_jax.cli.accelerator import compare_devices

        compare_devices(rows, on_cpu)


@main.command(hidden=True)
def bridge() -> None:
    """Answer the R package over standard input and output."""
    from fbkmr_jax.bridge.server import serve
    from fbkmr_jax.cli.cluster import connected

    serve(connected)
