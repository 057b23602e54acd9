"""What each command does."""

import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from fbkmr_jax import api
from fbkmr_jax.analyses.sensitivity import RUN_OPTIONS
from fbkmr_jax.api.fitted import Fit
from fbkmr_jax.api.mediated import Mediation, load
from fbkmr_jax.cli import syntax
from fbkmr_jax.cli.cluster import connected
from fbkmr_jax.cli.folder import FIT, REPORT, attempt, check_neighbour, reserved, save_fit
from fbkmr_jax.cli.labels import labelled, read_labels
from fbkmr_jax.cli.outputs import FitOutput, Output, output_of
from fbkmr_jax.cli.ownership import claimed, is_ours
from fbkmr_jax.cli.priors import read_priors
from fbkmr_jax.cli.terminal import FAILED, say, show
from fbkmr_jax.design.frames import Prepared, column_names
from fbkmr_jax.errors import DataError, FitWarning
from fbkmr_jax.plots.naming import labellable
from fbkmr_jax.reading.file_tables import LABELS
from fbkmr_jax.reading.tables import read_joined
from fbkmr_jax.report.digest import QUARTILES
from fbkmr_jax.simulation import simulate
from fbkmr_jax.text.messages import shell_word

NO_SENSITIVITY = "--sensitivity does not apply to a mediation. Run it again with --priors flexible --kernel matern."
DEMO_ROWS = 500
DEMO_DRAWS = 500  # a chain: enough to converge here, and the tables take time in proportion


def fit_files(files: Sequence[Path], out: Path, flags: dict[str, Any]) -> None:
    """`fbkmr fit` and `fbkmr mediate`. `flags` holds their options and those of `read_table`, as typed."""
    reading = {name: flags.pop(name) for name in ("table", "encoding", "delimiter", "decimal")}
    reading["join"] = syntax.names(flags.pop("join"), []) or None
    change, label = syntax.change(flags.pop("change")), flags.pop("label")
    flags["priors"], address = read_priors(flags["priors"]), flags.pop("executor")
    if (compares := flags.pop("sensitivity")) and "mediator" in flags:
        raise DataError(NO_SENSITIVITY)

    def sample() -> Fit | Mediation:
        data, account, lost_rows, unmatched = read_joined(files, **reading)
        if account and not lost_rows:
            say(account)
        columns = column_names(data)
        flags.update(
            exposures=syntax.names(flags["exposures"], columns),
            covariates=syntax.covariates(flags["covariates"], columns),
            selection=syntax.selection(flags["selection"], flags.pop("no_selection"), columns),
            groups=syntax.groups(flags["groups"], columns),
            lags=syntax.lags(flags["lags"], columns),
            indices=syntax.groups(flags["indices"], columns, "--indices"),
            log=bool(flags["log"]) and syntax.switch_or_names("--log", flags["log"], columns),
            below_limit=syntax.below_limit(flags["below_limit"], columns),
            subsets=syntax.subsets(flags["subsets"]),
        )
        labels = read_labels(label, list(dict.fromkeys([*columns, *flags["exposures"], *(flags["groups"] or ())])))
        try:
            with connected(address) as executor:
                run = api.mediate if "mediator" in flags else api.fit
                table = Prepared(data, [account], unmatched=unmatched) if lost_rows else data
                fit = run(table, executor=executor, **flags)
            return labelled(fit, data.attrs.get(LABELS, {}), labels)
        except KeyboardInterrupt:
            if checkpoint := flags["checkpoint"]:
                raise KeyboardInterrupt(f"Stopped. Run the same command again to resume from {checkpoint}.") from None
            raise KeyboardInterrupt("Stopped. With --checkpoint DIR, the same command resumes a stopped run.") from None

    def compare(fit: Any, output: Output) -> None:
        with connected(address) as executor:
            _compare(fit, output, executor=executor, **{name: flags[name] for name in RUN_OPTIONS if name in flags})

    _fit_into(out, sample, files, flags["progress"], change, compare if compares else None)


def demo(out: Path) -> None:
    """`fbkmr demo`."""

    def sample() -> Fit:
        say(
            f"Simulated {DEMO_ROWS} people. The exposures z1 and z2 raise the outcome y together; z3 and z4 do nothing."
        )
        try:
            return api.fit(simulate(DEMO_ROWS, seed=1), "y", ["z1", "z2", "z3", "z4"], ["x"], draws=DEMO_DRAWS)
        except KeyboardInterrupt:
            raise KeyboardInterrupt("Stopped.") from None

    _fit_into(out, sample, (), progress=True)


def report(
    file: Path, out: Path | None, tables: bool, label: Sequence[str], change: str, sensitivity: bool = False
) -> None:
    """`fbkmr report`."""
    file = file / FIT if file.is_dir() else file
    fit = load(file)
    known = labellable((fit if isinstance(fit, Fit) else fit.outcome_fit).contents)
    output = output_of(labelled(fit, {}, read_labels(label, known)), syntax.change(change))
    if out is not None and out.suffix.lower() in (".html", ".htm") and not out.is_dir():
        page = out
    else:
        page = (out or file.parent) / REPORT
    if tables or page.name == REPORT:
        check_neighbour(page.parent, file)
    with reserved(page.parent):
        if sensitivity:
            _compare(fit, output)
        complete = not tables or output.write_tables(page.parent)
        _write_report(output, page)
    say(f"Wrote {page} and the tables beside it." if tables else f"Wrote {page}.")
    if not complete:
        sys.exit(FAILED)


def _fit_into(
    out: Path,
    sample: Callable[[], Fit | Mediation],
    sources: Sequence[Path],
    progress: bool,
    change: Sequence[float] = QUARTILES,
    compare: Callable[[Fit | Mediation, Output], None] | None = None,
) -> None:
    # A fit's warnings are part of its result, whatever PYTHONWARNINGS says.
    warnings.simplefilter("always", FitWarning)
    with reserved(out, sources):
        if is_ours(out / FIT):
            say(f"{out} holds an earlier fit, which this one will replace when it has been sampled.")
        fit = sample()
        output = output_of(fit, change)
        try:
            folder = save_fit(fit, out)
        except DataError:
            show(output.text())
            raise
    again = f"fbkmr report {shell_word(str(folder / FIT))} --tables"
    if tuple(change) != QUARTILES:
        again += f" --change {change[0]:g},{change[1]:g}"
    if compare is not None:
        again += " --sensitivity"
    try:
        if progress:
            say(f"Saved {folder / FIT}. Writing the tables and the report.")
        done = [
            compare is None or attempt("compare the models", lambda: compare(fit, output)),
            output.write_tables(folder),
            attempt("print the tables", lambda: show(output.text())),
            attempt(f"write {folder / REPORT}", lambda: _write_report(output, folder / REPORT)),
        ]
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"Stopped. The fit is saved. For its tables and report, run: {again}") from None
    if not all(done):
        say(f"The fit itself is saved. To try the rest again, run: {again}")
    else:
        say(f"Wrote the fit, its tables and {folder / REPORT}.")
    if not all(done) or folder != out:
        sys.exit(FAILED)


def _write_report(output: Output, page: Path) -> None:
    with claimed(page):
        output.write_report(page)


def _compare(fit: Fit | Mediation, output: Output, **options: Any) -> None:
    """Add a sensitivity analysis to the output."""
    if not (isinstance(fit, Fit) and isinstance(output, FitOutput)):
        raise DataError(NO_SENSITIVITY)
    output.digest.sensitivity = fit.sensitivity(change=output.digest.change, **options)
