"""The commands remove and replace only what they wrote."""

import shutil

import pytest

pytestmark = pytest.mark.usefixtures("replayed")


def texts(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_users_files_stay_or_are_kept_under_another_name(fit_command, tmp_path):
    for name in ("effects.csv", "survival.csv", "summary.csv", "summary.kept.csv", "report.html"):
        (tmp_path / name).write_text(f"my {name}")
    result = fit_command("--out", tmp_path)
    assert result.exit_code == 0
    assert "summary.csv as summary.kept2.csv" in result.stderr
    assert {name: text[3:].decode() for name, text in texts(tmp_path).items() if text.startswith(b"my ")} == {
        "effects.csv": "effects.csv",
        "survival.csv": "survival.csv",
        "summary.kept.csv": "summary.kept.csv",
        "summary.kept2.csv": "summary.csv",
        "report.kept.html": "report.html",
    }
    before = texts(tmp_path).keys()
    assert "Kept" not in fit_command("--out", tmp_path).stderr
    assert texts(tmp_path).keys() == before


def test_a_table_that_was_edited_and_a_fit_from_elsewhere_are_kept(fit_command, tmp_path):
    fit_command("--out", tmp_path)
    (tmp_path / "pips.csv").write_text("edited")
    (tmp_path / "fit.nc").write_text("saved from Python")
    (tmp_path / "survival.csv").write_text("of that fit")
    fit_command("--out", tmp_path)
    assert {name: text for name, text in texts(tmp_path).items() if "kept" in name} == {
        "pips.kept.csv": b"edited",
        "fit.kept.nc": b"saved from Python",
        "survival.kept.csv": b"of that fit",
    }


def test_report_keeps_them_too(fbkmr, finished, tmp_path):
    shutil.copy(finished.out / "fit.nc", tmp_path)
    for name in ("summary.csv", "paper.html"):
        (tmp_path / name).write_text("mine")
    assert fbkmr("report", tmp_path, "--tables --out", tmp_path / "paper.html").exit_code == 0
    assert {name for name, text in texts(tmp_path).items() if text == b"mine"} == {
        "summary.kept.csv",
        "paper.kept.html",
    }
