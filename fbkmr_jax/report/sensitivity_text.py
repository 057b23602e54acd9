"""`Fit.sensitivity` as a table and in words."""

import pandas as pd

from fbkmr_jax.report.facts import KERNELS
from fbkmr_jax.report.formatting import ABSENT, Grid, fixed, interval_text


def grid(table: pd.DataFrame) -> Grid:
    """A column for each model. A star marks a conclusion that differs from the first model's."""
    models, sds = list(table["model"].unique()), table["sd"].dropna()
    rows = []
    for question, answers in _by_question(table):
        cells = {row["model"]: _cell(row, sds) + (" *" if row["differs"] else "") for _, row in answers.iterrows()}
        rows.append([question[0].upper() + question[1:], *(cells.get(model, ABSENT) for model in models)])
    return Grid(["", *models], rows, 1, table.attrs.get("notes", ()))


def verdict(table: pd.DataFrame) -> str:
    """One sentence, which `changes` follow."""
    count, total = len(changes(table)), len(_by_question(table))
    if unconverged := [name for name, model in table.attrs["models"].items() if not model["converged"]]:
        return (
            f"The chains did not converge under {', '.join(unconverged)}, so the comparison may mislead. "
            f"As it stands, the model changes {count} of {total} conclusions."
        )
    return f"The model changes {count} of {total} conclusions." if count else "No conclusion changes with the model."


def changes(table: pd.DataFrame) -> list[str]:
    """A sentence for each conclusion that is not the same under every model."""
    sds, sentences = table["sd"].dropna(), []
    for question, answers in _by_question(table):
        if answers["differs"].any():
            found = [f"{row['conclusion']} under {row['model']}, at {_cell(row, sds)}" for _, row in answers.iterrows()]
            subject = answers["exposure"].iloc[0] if answers["quantity"].iloc[0] == "pip" else f"The {question}"
            sentences.append(f"{subject} is {'; '.join(found)}.")
    return sentences


def models(table: pd.DataFrame) -> dict[str, str]:
    """Each model's kernel, and its priors of lambda and r and any that differ between the models."""
    described = table.attrs["models"]

    def shown(name: str) -> bool:
        return name in ("lambda_", "r") or len({model["priors"].get(name) for model in described.values()}) > 1

    return {
        name: "; ".join(
            [
                KERNELS.get(model["kernel"], model["kernel"]),
                *(f"{key.rstrip('_')} ~ {text}" for key, text in model["priors"].items() if shown(key)),
            ]
        )
        for name, model in described.items()
    }


def _by_question(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    keys, found = [key for key in ("quantity", "exposure", "level") if key in table], []
    for (quantity, exposure, *level), answers in table.groupby(keys, dropna=False, sort=False):
        words = {"pip": f"PIP of {exposure}", "overall": "overall effect", "single": f"effect of {exposure}"}[quantity]
        found.append((f"{words} ({level[0]})" if level and quantity != "pip" else words, answers))
    return found


def _cell(row: pd.Series, sds: pd.Series) -> str:
    return fixed(row["estimate"], 2) if row["quantity"] == "pip" else interval_text(row, sds)
