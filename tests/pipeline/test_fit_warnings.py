"""What a fit warns of, and what it rightly does not."""

import numpy as np
import pytest

import fbkmr_jax as fb
from fbkmr_jax.inference.sampler import Sampler
from fbkmr_jax.pipeline import stages
from tests.fitting import SHORT, quiet_fit, warned


@pytest.mark.parametrize(("rows", "subsets", "expected"), [(960, 40, True), (1152, 2, False)], ids=["small", "large"])
def test_the_median_warns_where_subsets_are_too_small_for_the_subjects_variance(rows, subsets, expected):
    data = fb.simulate(rows, exposures=2, rows_per_subject=3)
    fit = quiet_fit(data, subject="subject", subsets=subsets, combine="median", warmup=150, draws=100, thin=3)
    assert bool(warned(fit, "too small to estimate the variance between the levels of 'subject'")) == expected
    # The truth is 1.
    assert (fit.summary().loc["lambda_subject", "lower"] > 1) == expected


@pytest.mark.parametrize(
    ("rate", "combine", "lacking"),
    [(0.03, "median", "events"), (0.97, "mixture", "non-events"), (0.5, "median", None)],
)
def test_a_combination_of_subsets_with_few_events_warns(rate, combine, lacking):
    data = fb.simulate(192, family="binomial", event_rate=rate)
    fit = quiet_fit(data, family="binomial", subsets=2, combine=combine, solver="dense", **SHORT)
    found = [message.split(":")[0] for message in warned(fit, "The subsets have too few")]
    assert found == ([f"The subsets have too few {lacking}"] if lacking else [])


def test_a_dropped_site_that_is_also_a_covariate_of_a_binary_outcome_is_not_estimated(monkeypatch):
    data = fb.simulate(1152, exposures=2, family="binomial").assign(x_site=list("abcdef") * 192)
    monkeypatch.setattr(stages, "screen", lambda *_: {2: "exposure-response surface"})
    fit = quiet_fit(data, family="binomial", subsets="x_site", max_rank=32, **SHORT)
    assert fit.diagnostics()["dropped_subsets"] == ["c"]
    sites = fit.summary().filter(like="x_site", axis=0)["estimate"]
    assert sites.index[sites.isna()].tolist() == ["beta[x_site[c]]"]
    assert warned(fit, "No subset that counts can estimate the coefficient of 'x_site[c]'")


@pytest.mark.parametrize(("included", "converged"), [(30, True), (300, False)])
def test_the_r_hat_of_a_rarely_included_r_does_not_stand_for_the_fit(monkeypatch, included, converged):
    """Independent draws, but for one exposure that only the first chain includes, and in one spell."""
    collect, rng = Sampler._collect, np.random.default_rng(0)

    def with_a_spell(self, curves):
        sampled, picks = collect(self, curves), rng.integers(80, size=(2, 1000))
        draws = sampled.draws.flat().map(lambda values: values[picks])
        draws.r[..., 3], draws.r[0, :included, 3] = 0, 0.01
        paths = sampled.paths.take(picks.ravel())._replace(draw=np.arange(picks.size))
        return sampled._replace(draws=draws._replace(included=draws.r > 0), paths=paths)

    monkeypatch.setattr(Sampler, "_collect", with_a_spell)
    fit = quiet_fit(fb.simulate(96), **SHORT)
    own, found = fit.summary().loc["r[z4]"], fit.diagnostics()
    assert own["r_hat"] > 1.02
    assert own["ess_bulk"] < 100
    assert (found["max_r_hat"] < 1.02, found["min_ess_bulk"] > 400, found["converged"]) == (converged,) * 3
