"""A remedy is data, and each language spells it."""

import ast
import pickle
import re
import shlex
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fbkmr_jax as fb
from fbkmr_jax.text.messages import option, prior_option, shell_word, speaking, spell
from fbkmr_jax.text.names import quote

LANGUAGES = ("python", "shell", "r")


@pytest.mark.parametrize(
    ("remedy", "expected"),
    [
        (option(missing="drop"), ('missing="drop"', "--missing drop", 'missing = "drop"')),
        (option(event="not ill"), ('event="not ill"', "--event 'not ill'", 'event = "not ill"')),
        (option(robust=False), ("robust=False", "--no-robust", "robust = FALSE")),
        (option(standardize=True), ("standardize=True", "--standardize", "standardize = TRUE")),
        (option(log=["a,1", "b"]), ('log=["a,1", "b"]', "--log '\"a,1\",b'", 'log = c("a,1", "b")')),
        (option(decimal=","), ('decimal=","', '--decimal ","', 'decimal = ","')),
        (option(max_rank=5), ("max_rank=5", "--max-rank 5", "max_rank = 5")),
        (option(subject=...), ("subject=", "--subject", "subject =")),
        (option("max_rank"), ("max_rank", "--max-rank", "max_rank")),
        (prior_option("lambda_"), ("Priors(lambda_=...)", "--priors lambda=...", "the prior lambda")),
    ],
    ids=range(10),
)
def test_each_language_has_its_spelling(remedy, expected):
    assert tuple(spell(remedy, language) for language in LANGUAGES) == expected


@settings(derandomize=True, max_examples=50)
@given(st.text(min_size=1))
def test_a_spelt_value_reads_back(value):
    assert ast.literal_eval(spell(option(event=value), "python").removeprefix("event=")) == value
    assert shlex.split(spell(option(event=value), "shell")) == ["--event", value]


def test_a_users_name_is_never_respelt():
    text = f"Column {quote(option(seed=1))} of runs/seed=2/data.csv"
    assert spell(text, "shell") == text


@pytest.mark.parametrize("kind", [fb.DataError, fb.FitWarning])
def test_errors_and_warnings_keep_their_remedies_through_pickling(kind):
    raised = pickle.loads(pickle.dumps(kind(f"Pass {option(robust=False)}.")))
    assert str(raised) == raised.args[0] == "Pass robust=False."
    with speaking("r"):
        assert str(raised) == "Pass robust = FALSE."


def test_a_saved_fits_warnings_keep_their_remedies(tmp_path):
    fit = fb.load(Path(__file__).parent / "formats" / "fit_1.nc")
    fit.contents.record.diagnostics["warnings"] = [f"Pass {option(robust=False)}."]
    fit.save(tmp_path / "fit.nc")
    fit = fb.load(tmp_path / "fit.nc")
    assert fit.diagnostics()["warnings"] == ["Pass robust=False."]
    with speaking("shell"):
        assert "Warning: Pass --no-robust." in str(fit)


@pytest.mark.parametrize(
    ("text", "expected"),
    [(r"C:\out\fit.nc", r"C:\out\fit.nc"), ("my out\\", r'"my out\\"'), ("R&D's", '"R&D\'s"'), ('a"b', '"a""b"')],
)
def test_windows_gets_its_own_quotes(text, expected):
    assert shell_word(text, windows=True) == expected


def test_no_message_spells_an_option_by_hand():
    by_hand = re.compile(r"\b(missing|family|combine|solver|robust|standardize|subsets|event|encoding|table)=")
    found = []
    for path in Path(fb.__file__).parent.rglob("*.py"):
        if path.parent.name == "with_numpyro":  # these are called from Python alone
            continue
        tree = ast.parse(path.read_text(encoding="utf-8"))
        docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        texts = [n.value for n in ast.walk(tree) if isinstance(n, ast.Constant) and id(n) not in docstrings]
        found += [(path.name, text) for text in texts if isinstance(text, str) and by_hand.search(text)]
    assert not found
