"""A fit's main tables, as text for the terminal."""

import textwrap

from fbkmr_jax.plots import captions
from fbkmr_jax.report import facts, formatting, sensitivity_text, wording
from fbkmr_jax.report.digest import Digest

WIDTH = 100
PRINTED_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def results_text(digest: Digest) -> str:
    """What was fitted, whether to trust it, the PIPs, the main effects and the parameters."""
    contents = digest.contents
    blocks = ["\n".join(textwrap.fill(line, WIDTH) for line in wording.overview(contents))]

    def add(title: str, table: formatting.Grid) -> None:
        notes = (textwrap.fill(text, WIDTH, break_on_hyphens=False) for text in table.notes)
        blocks.append("\n".join([textwrap.fill(title, WIDTH), table.as_text(), *notes]))

    def note(text: str) -> None:
        if text:
            blocks.append(textwrap.fill(text, WIDTH, break_on_hyphens=False))

    if contents.selects:
        add("Posterior inclusion probabilities", formatting.pips(digest.table("pips")))
    else:
        note(wording.NO_SELECTION)
    for scale in (None, *digest.scales[:1]):
        effect = captions.effect_name(contents, scale)
        overall, single = digest.table("overall_effect", scale), digest.table("single_exposure_effects", scale)
        add(
            f"{effect}: all exposures at a percentile, against all at their medians",
            formatting.overall_effect(overall[overall["quantile"].isin(PRINTED_QUANTILES)]),
        )
        add(
            f"{effect}: one exposure {captions.from_to(contents, digest.change)}, the others at their medians",
            formatting.exposure_effects(single[single["others"] == 0.5].drop(columns="others")),
        )
    note(wording.exclusions(contents))
    for topic in digest.topics:
        add(topic.title, topic.grid(digest.table(topic.table)))
        note(topic.text)
    if digest.sensitivity is not None:
        add("Sensitivity to the model; * marks a changed conclusion", sensitivity_text.grid(digest.sensitivity))
        note(sensitivity_text.verdict(digest.sensitivity))
    add("Parameters", formatting.summary(digest.table("summary")))
    note(f"{wording.R_SUMMARY} {facts.covariate_coding(contents)}")
    note(wording.intervals(contents))
    if left_out := digest.pairs_note:
        note(f"bivariate_response.csv: {left_out}")
    return "\n\n".join(blocks)
