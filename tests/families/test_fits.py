"""Whole fits of counts, and of a family that the package does not have."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from click.testing import CliRunner
from numpyro.infer import MCMC

import fbkmr_jax as fb
from fbkmr_jax.cli.commands import main
from fbkmr_jax.families import FAMILIES
from fbkmr_jax.families.family import Family
from fbkmr_jax.families.scales import log_of, ratio
from fbkmr_jax.pipeline import fit_warnings
from fbkmr_jax.results.inference_data import arviz
from tests.fitting import SHORT, quiet_fit, warned
from tests.helpers import REFERENCE

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")]
COUNTS = pd.read_csv(REFERENCE / "negative_binomial.csv")


class Exponential(Family):
    """A positive amount whose sd is its mean."""

    name, title = "exponential", "Exponential"
    scales = (log_of("mean"), ratio("mean"))

    def check(self, observed, source):
        source.refuse(observed.y <= 0, "outcome", observed.y, "not positive", "Leave those rows out.")
        return []

    def row_log_likelihood(self, eta, y, parameters):
        return -eta - y * jnp.exp(-eta)

    def variance(self, mean, noise, spread):
        return mean**2 * (2 * np.exp(spread) - 1)

    def draw(self, eta, noise, rng):
        return rng.exponential(np.exp(eta))

    def distribution(self, eta, noise):
        return dist.Exponential(jnp.exp(-eta))


def test_a_further_family_needs_one_small_class(monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "exponential", {"log": Exponential()})
    data = fb.simulate(150, 2, family="exponential")
    with pytest.raises(fb.DataError, match="not positive"):
        quiet_fit(data.assign(y=data["y"] - 1), family="exponential")
    quiet_fit(data, family="exponential", chains=2, warmup=200, draws=100).save(tmp_path / "fit.nc")
    fit = fb.load(tmp_path / "fit.nc")
    h, beta = fit.h(data), fit.summary().loc["beta[x]"]
    assert np.sqrt(np.mean(((h["estimate"] - data["h_true"]) / h["sd"]) ** 2)) < 2.5
    assert abs(beta["estimate"] - 0.25) < 4 * beta["sd"] < 0.25
    assert fit.overall_effect([0.75], scale="mean_ratio")["lower"].item() > 1
    assert (fit.to_arviz().posterior_predictive["y"] > 0).all()
    assert "Exponential model" in repr(fit)
    assert fit.plot.residuals().axes


def test_overdispersed_counts_warn_and_the_offsets_unit_does_not_matter():
    z, x = COUNTS[["z1", "z2"]], COUNTS["x1"]
    years, days = (
        fb.fit_arrays(
            COUNTS["y"], z, x, family="poisson", offset=np.log(unit * COUNTS["years"]), progress=False, **SHORT
        )
        for unit in (1, 365)
    )
    assert 'family="negative_binomial"' in warned(years, "overdispersed")[0]
    np.testing.assert_allclose(years.residuals(), days.residuals(), atol=0.05)
    once, twice = (years.predict(COUNTS[:3].assign(offset=np.log(span)))["estimate"] for span in (1, 2))
    np.testing.assert_allclose(twice, 2 * once)
    with pytest.raises(fb.DataError, match="offset"):
        years.predict(COUNTS[:3])
    link, rates = (years.overall_effect([0.75], scale=scale) for scale in ("link", "rate_ratio"))
    np.testing.assert_allclose(np.exp(link[["lower", "upper"]]), rates[["lower", "upper"]], rtol=1e-3)


def test_a_poor_stand_in_warns_even_when_every_draw_is_kept(monkeypatch):
    monkeypatch.setattr(fit_warnings, "POOR_APPROXIMATION", 0.99)
    options = {"family": "negative_binomial", "offset": "log(years)", "chains": 2, "warmup": 200, "progress": False}
    every, thinned = (
        fb.fit(COUNTS, "y", ["z1", "z2"], ["x1"], thin=thin, draws=draws, **options)
        for thin, draws in ((1, 1000), (10, 200))
    )
    assert warned(every, "suits this outcome poorly")
    assert every.diagnostics()["stand_in_acceptance"] == pytest.approx(
        thinned.diagnostics()["stand_in_acceptance"], abs=0.05
    )


def test_the_command_line_fits_counts(tmp_path):
    flags = "--outcome y --exposures z1,z2 --covariates x1 --family negative_binomial --offset log(years) --no-progress"
    flags += "".join(f" --{name} {value}" for name, value in SHORT.items())
    file = str(REFERENCE / "negative_binomial.csv")
    result = CliRunner().invoke(main, ["fit", file, *flags.split(), "--out", str(tmp_path)])
    assert result.exit_code == 0, result.output
    assert "Rate ratio for y" in result.output
    assert "dispersion" in (tmp_path / "summary.csv").read_text()
    assert (tmp_path / "overall_effect_rate_ratio.csv").exists()
    report = (tmp_path / "report.html").read_text()
    assert 'class="failure"' not in report
    assert "Approximation accepted" in report
    assert "Exponential(1)" in report


def test_arviz_reads_a_run_of_the_kernel():
    rows = COUNTS[:40]
    with jax.enable_x64(True):
        mcmc = MCMC(fb.BKMRKernel(), num_warmup=20, num_samples=20, progress_bar=False)
        arrays = (rows["y"].values, rows[["z1", "z2"]].values, rows["x1"].values)
        mcmc.run(jax.random.key(0), *arrays, family="negative_binomial", offset=np.log(rows["years"].values))
        converted = arviz().from_numpyro(mcmc, log_likelihood=False)
    assert {"beta", "dispersion", "h", "r"} <= set(converted.posterior.data_vars)
    np.testing.assert_array_equal(converted.observed_data["y"], rows["y"])
