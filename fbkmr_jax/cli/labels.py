"""The display names of a fit's figures and report: the file's variable labels, and --label."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from fbkmr_jax.api.fitted import Fit
from fbkmr_jax.api.mediated import Mediation
from fbkmr_jax.cli.terminal import say
from fbkmr_jax.errors import DataError
from fbkmr_jax.plots.naming import labellable
from fbkmr_jax.text.names import find_name, listing, match_names, quote


def read_labels(texts: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """Each NAME=TEXT, by its known name. Either side may hold an equals sign."""
    labels: dict[str, str] = {}
    for text in texts:
        cuts = [(text[:i].strip(), text[i + 1 :].strip()) for i, character in enumerate(text) if character == "="]
        name, label = next((cut for cut in cuts if find_name(cut[0], known) is not None), cuts[0] if cuts else ("", ""))
        if not name or not label:
            raise DataError(f'Cannot read the label {quote(text)}. Write it as in --label "lead=Blood lead (ug/dL)".')
        if (name := known[match_names([name], known, "name")[0]]) in labels:
            raise DataError(f"--label names {quote(name)} twice. Give it one label.")
        labels[name] = label
    return labels


def labelled(fit: Fit | Mediation, from_file: Mapping[str, str], given: Mapping[str, str]) -> Fit | Mediation:
    """The fit with these labels in it, so that its saved copy has them too."""
    if isinstance(fit, Mediation):  # the outcome's fit has every name, and its figures' labels serve both
        return Mediation(_labelled(fit.outcome_fit, from_file, given), fit.mediator_fit)
    return _labelled(fit, from_file, given)


def _labelled(fit: Fit, from_file: Mapping[str, str], given: Mapping[str, str]) -> Fit:
    contents = fit.contents
    names = labellable(contents)
    if unused := [name for name in given if name not in names]:
        say(f"Warning: --label names {listing(unused)}, which no figure of this fit shows.")
    # Surveys give several columns one label, and a figure must still tell them apart.
    texts = [from_file.get(name) for name in names]
    labels = {
        name: f"{text} ({name})" if texts.count(text) > 1 else text
        for name, text in zip(names, texts, strict=True)
        if text
    }
    labels |= {name: text for name, text in given.items() if name in names}
    return Fit(contents._replace(coding=replace(contents.coding, labels=contents.coding.labels | labels)))
