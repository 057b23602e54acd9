"""Outside their own files and the front doors, no code asks about a modifier, a subject or its solver."""

import re
from pathlib import Path

import pytest

import fbkmr_jax as fb
from fbkmr_jax.solvers import SOLVERS

PACKAGE = Path(fb.__file__).parent
# Where options are read and checked, and where the files of earlier releases are.
FRONT_DOORS = ("api/", "with_numpyro/", "bridge/", "options/", "design/roles.py", "design/survey.py", "simulation.py")
OLD_FORMATS = ("formats/older.py", "formats/journals.py")


def asking(name):
    """A test of something of this name: for None, for truth, or for how many it holds."""
    thing = rf"[\w.]*{name}[\w.]*"
    return (
        rf"{thing}\)* is (not )?None|\b(if|elif|while) (not )?\(?(\w+ := )?{thing}\)?( else\b|:| and | or | %)"
        rf"|len\({thing}\) *[<>=!]"
    )


QUESTIONS = {
    "modifier": (
        rf"{asking('(modifi(er|cation)|kernel_factors)')}|(rows|design|stacked)\.level is ",
        ("modifier.py",),
        ["if coding.modifier is None:", "{% if modification %}", "a if coding.modifier.name else b",
         "if len(coding.modifier.levels) > 1:", "(m := c.modifier) is not None", "design.level is None"],
    ),
    "subject": (
        rf"{asking('subject')}|isinstance\(.*\bSubject\)",
        ("subject.py",),
        ["if subject is not None:", "if design.subject:", "isinstance(term, Subject)"],
    ),
    "solver": (
        rf"""(==|!=| in) [(\[{{]?"({'|'.join(SOLVERS)})"|"""
        r"(isinstance|issubclass)\(.*solver,|solver (is|is not|==|!=) [A-Z](?!one)",
        ("solvers/",),
        ['found["solver"] == "dense"', 'name in ("low_rank", "dense")', "plan.solver is DenseSolver"],
    ),
}  # fmt: skip


@pytest.mark.parametrize("part", QUESTIONS)
def test_no_other_code_asks_about(part):
    question, own, examples = QUESTIONS[part]
    assert all(re.search(question, example) for example in examples)
    sources = {
        path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".html")
    }
    assert len(sources) > 100
    assert not [
        f"{name}: {found[0]}"
        for name, path in sources.items()
        if not any(allowed in name for allowed in (*own, *FRONT_DOORS, *OLD_FORMATS))
        for found in re.finditer(question, path.read_text("utf-8"))
    ]
