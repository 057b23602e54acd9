"""A fit's HTML report: one page with its figures inside it."""

import os

from fbkmr_jax.plots.captions import from_to
from fbkmr_jax.plots.naming import Labels, Names
from fbkmr_jax.report import facts, scenarios, wording
from fbkmr_jax.report.blocks import Builder
from fbkmr_jax.report.digest import Digest
from fbkmr_jax.report.rendering import render
from fbkmr_jax.system.files import atomic_path


def write_report(digest: Digest, path: str | os.PathLike[str], labels: Labels = None) -> None:
    """Write one self-contained page. A figure or table that fails is replaced by a notice, with a warning."""
    contents, builder = digest.contents, Builder(digest, Names(digest.contents, labels))
    with atomic_path(path) as temporary:  # entered first, so that a bad path is refused before any drawing
        page = render(
            "report.html",
            title=wording.title(contents),
            event=wording.event(contents),
            setting=wording.setting(contents),
            verdict=wording.verdict(contents),
            intervals=wording.intervals(contents),
            exclusions=wording.exclusions(contents),
            no_selection="" if contents.selects else wording.NO_SELECTION,
            r_summary=wording.R_SUMMARY,
            found=digest.diagnostics,
            family=contents.family,
            averaged=any(scale.averaged for scale in contents.family.scales),
            grouped=contents.record.group_labels is not None,
            checks=facts.checks(contents),
            model=facts.model(contents),
            priors=facts.priors(contents),
            run=facts.run(contents),
            dropped=facts.dropped(contents),
            change=from_to(contents, digest.change),
            labels=builder.names.labels,
            curves_note=builder.curves_note,
            few_surfaces=bool(digest.pairs_note),
            causal=scenarios.CAUSAL,
            **builder.sensitivity(),
            **builder.blocks(),
        )
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")
    builder.warn_of_failures()
