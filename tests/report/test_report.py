"""The report and the short summary, as text and in a browser."""

import html
import json
import os
import shutil

import pandas as pd
import pytest

import fbkmr_jax as fb
from fbkmr_jax.plots import forests
from fbkmr_jax.report import formatting, wording
from fbkmr_jax.report.digest import Digest

BROWSER_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


@pytest.fixture(scope="module")
def page(fit, tmp_path_factory):
    """The report of a fit that was saved and loaded."""
    folder = tmp_path_factory.mktemp("report")
    fit.save(folder / "fit.nc")
    fb.load(folder / "fit.nc").report(folder / "report.html")
    return folder / "report.html"


@pytest.fixture
def browser():
    chromium, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not chromium or not driver:
        pytest.skip("chromium and chromedriver are not on PATH")
    webdriver = pytest.importorskip("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for flag in BROWSER_FLAGS.split():
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


def test_the_report_leads_with_trust_and_holds_the_whole_fit(fit, page):
    source = page.read_text(encoding="utf-8")
    text, found = html.unescape(source), fit.diagnostics()
    assert "<script" not in source
    assert 'class="failure"' not in source
    assert "Approximation accepted" not in source
    assert found["warnings"]
    for lead in (*found["warnings"], wording.verdict(fit.contents), "Compression error", f"{found['max_r_hat']:.3f}"):
        assert text.index(lead) < text.index('id="pips"')
    for fact in (*found["priors"].values(), f"jax {found['versions']['jax']}", "1 of 101. By column: x (1)", "Seed"):
        assert fact in text
    assert all(f"<td>{pip:.3f}</td>" in text for pip in fit.pips()["pip"])


def test_a_browser_shows_it_offline_at_any_width(page, awkward, browser):
    for width in (1280, 360):
        metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        browser.get(page.as_uri())
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    assert browser.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    requests = [event["params"] for event in events if event["method"] == "Network.requestWillBeSent"]
    addresses = {request["request"]["url"] for request in requests if request["documentURL"] == page.as_uri()}
    assert {address for address in addresses if not address.startswith("data:")} == {page.as_uri()}
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 8 + 5 + 6
    assert min(widths) > 0
    assert browser.execute_script("return document.scripts.length") == 0
    cells = browser.execute_script("return [...document.querySelectorAll('#pips td')].map(cell => cell.innerText)")
    assert {*awkward, "_<b>"} <= set(cells)


def test_a_binary_report_survives_a_failed_figure(binary_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(forests, "pips", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="incomplete.*ZeroDivisionError") as caught:
        binary_fit.report(tmp_path / "report.html")
    assert len(caught) == 1
    text = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert '"Posterior inclusion probabilities" could not be drawn' in text
    assert text.count("<img") == 10
    assert "The event is ill = case" in text
    assert "one subset's width, roughly 1.4 times" in text
    for scale in ("risk_difference", "risk_ratio"):
        assert formatting.overall_effect(binary_fit.overall_effect(scale=scale)).rows[-1][-1] in text


def test_a_bad_path_is_refused(fit, tmp_path):
    with pytest.raises(fb.DataError, match="Cannot write"):
        fit.report(tmp_path / "absent" / "report.html")
    assert not list(tmp_path.iterdir())


def test_each_table_is_computed_once(fit):
    digest = Digest(fit)
    assert digest.table("overall_effect") is digest.table("overall_effect")
    assert "overall_effect_risk_ratio" not in digest.names


def test_a_fit_prints_a_short_summary(fit, binary_fit, awkward):
    assert str(fit) == repr(fit)
    assert len(str(fit).splitlines()) < 20
    assert all(part in str(fit) for part in ("100 rows, 5 exposures", *awkward, *fit.diagnostics()["warnings"]))
    assert "The event is ill = case" in str(binary_fit)
    assert "&lt;script&gt;x" in fit._repr_html_()
    assert "<script" not in fit._repr_html_()


@pytest.mark.parametrize(
    ("values", "cells"),
    [
        ((3412.34, 12.3, 3388.2, 3436.9), ["3,412", "12", "3,388 to 3,437"]),
        ((-0.0001, 0.25, -0.5, 0.5), ["0.00", "0.25", "-0.50 to 0.50"]),
        ((2.1e-9, 1e-10, 1.9e-9, 2.3e-9), ["2.1e-09", "1e-10", "1.9e-09 to 2.3e-09"]),
        ((1.5, *[float("nan")] * 3), ["1.5", "-", "-"]),
    ],
)
def test_rounding_follows_the_uncertainty(values, cells):
    table = pd.DataFrame([[0.01, *values]], columns=["quantile", "estimate", "sd", "lower", "upper"])
    assert formatting.overall_effect(table.assign(mcse=0.0123)).rows == [["1st", *cells, "0.01"]]


def test_a_low_pip_within_a_group_is_not_called_evidence_against(page):
    text = " ".join(page.read_text().split())
    assert "For a group, or an exposure in none, one well below is evidence against" in text
    assert "a member's low PIP is no evidence against its effect" in text
