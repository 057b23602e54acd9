"""Random effects and smooths in the tables, against closed forms, direct integration, lme4 and mgcv."""

import io
import shutil
import subprocess
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit, ndtri
from scipy.stats import nbinom, norm, poisson

import fbkmr_jax as fb
from fbkmr_jax.analyses.refitting import Refit
from fbkmr_jax.cli.outputs import FitOutput
from fbkmr_jax.families import family_named
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.terms import Grouping
from fbkmr_jax.results import contents, level_effects
from fbkmr_jax.results.intercepts import intercept_quantiles
from tests.helpers import assert_agrees

RUN = {"exposures": ["z"], "selection": False, "warmup": 200, "draws": 200, "thin": 1, "chains": 2}
QUARTILES = [0.25, 0.75]


def study(rows=720, seed=3):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.uniform(-1, 1, rows) for name in ("z", "age", "east", "north")})
    data["week"], data["age"] = rng.integers(0, 50, rows), 5 * data["age"]
    codes = {"id": rng.integers(0, 40, rows), "home": np.arange(rows) % 120, "site": rng.integers(0, 6, rows)}
    data = data.assign(**{name: [f"{name}{k:03}" for k in own] for name, own in codes.items()})
    common = 0.6 * data["z"] + np.sin(data["week"] / 7) + 0.02 * data["week"]
    of_site = np.linspace(-1, 1, 6)[codes["site"]]
    intercept, slope = (rng.normal(0, sd, 40)[codes["id"]] for sd in (1, 0.2))
    place = np.sin(2 * data["east"]) * data["north"]
    data["y"] = 10 * (common + of_site + intercept + slope * data["age"] + place + rng.normal(0, 0.7, rows))
    data["case"] = (rng.random(rows) < expit(common - 1 + rng.normal(0, 1.2, 120)[codes["home"]])).astype(int)
    wait = rng.exponential(np.exp(-common - of_site))
    return data.assign(time=np.minimum(wait, 1.0), died=(wait < 1).astype(int))


DATA = study()


def fit_of(outcome, data=DATA, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FitWarning)
        return fb.fit(data, outcome, progress=False, **RUN, **options)


@pytest.fixture(scope="module")
def continuous():
    return fit_of("y", covariates="age + (1 + age | id) + (1 | site) + s(week) + s(east, north, k=20)")


@pytest.fixture(scope="module")
def binary():
    return fit_of("case", covariates="(1 | home) + s(week)", family="binomial", link="logit")


@pytest.fixture(scope="module")
def cox():
    return fit_of("died", time="time", covariates="(1 | site) + s(week)", family="cox")


def held(fit):
    """Draws (draws, rows) of x'beta, with each term whose coefficients the fit holds."""
    rows, draws = fit.contents.rows, fit.contents.record.draws.flat()
    each = zip(fit.contents.coding.terms, rows.term_values, draws.terms, strict=True)
    parts = (own.coefficients @ t.columns(v).dense().T for t, v, own in each if own.coefficients is not None)
    return draws.beta @ rows.covariates.T + sum(parts)


def normal_conditionals(fit):
    """By dense algebra: the predictor without `id`, its columns, and each draw's mean and covariance of its effects."""
    draws, eta = fit.contents.record.draws.flat(), fit.h_draws(DATA) + held(fit)
    assert draws.terms[0].coefficients is None
    dummies, units = pd.get_dummies(DATA["id"]).to_numpy(float), np.diag([1, 1 / DATA["age"].std(ddof=0)])
    z = np.hstack([dummies, dummies * DATA[["age"]].to_numpy()])
    prior = np.array([np.kron(np.linalg.inv(units @ own @ units), np.eye(40)) for own in draws.terms[0].covariance])
    spread = np.linalg.inv(z.T @ z + prior)
    means = np.einsum("sij,sj->si", spread, (DATA["y"].to_numpy() - eta) @ z)
    return eta, z, means, draws.sigma2[:, None, None] * spread


def assert_mixture(table, means, variances):
    """A table is of normals (draws, rows) mixed equally. Its draws are no worse than as many independent ones."""
    sd, count = np.sqrt(variances.mean(0) + means.var(0)), len(means)
    assert_agrees(table["estimate"], np.sqrt(variances.mean(0) / count), means.mean(0), what="mean", sd=sd)
    assert_agrees(table["sd"], sd / np.sqrt(2 * count), sd, what="sd")
    for end, share in (("lower", 0.025), ("upper", 0.975)):
        below = norm.cdf(table[end].to_numpy(), means, np.sqrt(variances)).mean(0)
        assert_agrees(below, np.sqrt(0.025 * 0.975 / count), share, what=end)


def test_integrated_intercepts_and_slopes_are_the_closed_form(continuous):
    _, _, means, covariances = normal_conditionals(continuous)
    table = continuous.terms("id")
    assert list(table.columns) == ["term", "level", "estimate", "sd", "lower", "upper"]
    assert list(table["term"].unique()) == ["id", "id: age"]
    assert list(table["level"][:40]) == sorted(set(DATA["id"]))
    assert_mixture(table, means, covariances.diagonal(0, 1, 2))
    pd.testing.assert_frame_equal(continuous.terms("id: age"), table[40:].reset_index(drop=True))


def test_a_fitted_level_is_predicted_jointly_with_all_else(continuous):
    eta, z, means, covariances = normal_conditionals(continuous)
    rows = np.arange(60)
    variances = np.einsum("ni,sij,nj->sn", z[rows], covariances, z[rows], optimize=True)
    table, fitted = continuous.predict(DATA.iloc[rows]), eta + means @ z.T
    assert_mixture(table, fitted[:, rows], variances)
    apart = np.sqrt(eta[:, rows].var(0) + (means @ z[rows].T).var(0) + variances.mean(0))
    assert np.median(apart / table["sd"]) > 1.2  # which effects that ignored their own draw would give
    np.testing.assert_allclose(continuous.residuals()["fitted"].iloc[rows], table["estimate"])
    pd.testing.assert_frame_equal(continuous.predict(DATA.iloc[[17, 3]]), table.iloc[[17, 3]])


def test_the_effects_do_not_depend_on_the_batches(continuous, monkeypatch):
    whole = continuous.terms("id")
    monkeypatch.setattr(level_effects, "BATCH_VALUES", 1)
    pd.testing.assert_frame_equal(continuous.terms("id"), whole)


def test_fewer_draws_are_owned_up_to_and_keep_within_their_error(binary, monkeypatch):
    whole = binary.terms("home")
    assert "notes" not in whole.attrs
    monkeypatch.setattr(contents, "AFFORDABLE", 1)
    few = binary.terms("home")
    (note,) = few.attrs["notes"]
    assert "rest on 64 of the draws" in note
    stated = float(note.split("about ")[1].split()[0])
    assert 0 < np.sqrt((((few["estimate"] - whole["estimate"]) / whole["sd"]) ** 2).mean()) < 2 * stated < 0.15
    assert "256 draws were used" in binary.predict(DATA[:3]).attrs["notes"][0]


def test_new_and_absent_levels_are_averaged_over_and_said_to_be(binary):
    draws, eta = binary.contents.record.draws.flat(), (binary.h_draws(DATA) + held(binary))[:, :4]
    normals = ndtri((np.arange(2000) + 0.5) / 2000)
    risks = expit(eta[..., None] + np.sqrt(draws.terms[0].covariance) * normals).mean(2)
    with pytest.warns(fb.FitWarning, match="no column 'home'"):
        absent = binary.predict(DATA[:4].drop(columns="home"))
    np.testing.assert_allclose(absent["estimate"], risks.mean(0), atol=1e-4)
    with pytest.warns(fb.FitWarning, match="2 of 4 rows are of a new level of 'home'"):
        mixed = binary.predict(DATA[:4].assign(home=["home000", "new", "home002", "other"]))
    np.testing.assert_allclose(mixed[1::2], absent[1::2])
    np.testing.assert_allclose(mixed[::2], binary.predict(DATA[:4])[::2], atol=0.005)


def test_a_binary_outcomes_intercepts_and_residuals_are_those_of_direct_integration(binary):
    draws, eta = binary.contents.record.draws.flat(), binary.h_draws(DATA) + held(binary)
    assert draws.terms[0].coefficients is None
    grid, table, fitted = np.linspace(-10, 10, 401), binary.terms("home"), binary.residuals()["fitted"]
    for level in range(0, 120, 12):
        rows = np.flatnonzero(DATA["home"] == table["level"][level])
        risk = expit(eta[:, rows, None] + grid)
        density = np.where(DATA[["case"]].to_numpy()[rows], risk, 1 - risk).prod(1)
        density *= norm.pdf(grid, 0, np.sqrt(draws.terms[0].covariance[:, 0]))
        density /= density.sum(1, keepdims=True)
        mean = density.mean(0) @ grid
        sd = np.sqrt(density.mean(0) @ (grid - mean) ** 2)
        assert_agrees(table.loc[level, ["estimate", "sd"]].to_numpy(float), sd / np.sqrt(2 * len(eta)), [mean, sd])
        expected = (risk * density[:, None]).sum(2).mean(0)
        assert_agrees(fitted[rows], sd * expected * (1 - expected) / np.sqrt(len(eta)), expected)


LOG_DENSITIES = {
    ("binomial", "logit"): lambda y, eta: np.log(expit((2 * y - 1) * eta)),
    ("binomial", "probit"): lambda y, eta: norm.logcdf((2 * y - 1) * eta),
    ("poisson", None): lambda y, eta: poisson.logpmf(y, np.exp(eta)),
    ("negative_binomial", None): lambda y, eta: nbinom.logpmf(y, 2, 2 / (2 + np.exp(eta))),
}


@pytest.mark.parametrize("kind", LOG_DENSITIES)
@pytest.mark.parametrize("widest", [0.9, 16])
def test_an_intercepts_quantiles_are_those_of_direct_integration(kind, widest):
    """Levels of 1 to 150 rows, among them some with no event and some far from the rest."""
    rng, family = np.random.default_rng(1), family_named(*kind)
    codes = np.repeat(np.arange(8), [1, 1, 2, 3, 10, 30, 30, 150])
    eta, variance = rng.normal(-1, 0.5, (3, len(codes))), np.array([1e-4, 0.3, widest])
    y = rng.poisson(np.array([0, 3, 0, 1, 0, 0, 200, 0.3])[codes]).clip(0, 1 if kind[1] else None).astype(float)
    weights, shares = rng.choice([0.5, 1.0], len(y)), np.array([0.025, 0.2, 0.5, 0.8, 0.975])
    found = intercept_quantiles(
        family, eta, Observed(y, weights, None), Grouping(codes, np.ones((len(y), 1)), 8), variance,
        np.full((3, len(family.parameters)), 0.5), np.tile(shares, (3, 8, 1)),
    )  # fmt: skip
    for draw, level in np.ndindex(3, 8):
        own, rows = found[draw, level], codes == level
        grid = own[2] + np.ptp(own) * np.linspace(-3, 3, 1001)
        terms = LOG_DENSITIES[kind](y[rows, None], eta[draw, rows, None] + grid)
        log_density = weights[rows] @ terms - grid**2 / 2 / variance[draw]
        below = cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
        np.testing.assert_allclose(own, np.interp(shares, below / below[-1], grid), atol=0.02 * np.ptp(own) / 4)


def in_r(packages, script, tmp_path):
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    DATA.to_csv(tmp_path / "data.csv", index=False)
    start = f"if (!require({packages}, quietly = TRUE)) quit(status = 77); "
    start += "d <- read.csv('data.csv', stringsAsFactors = TRUE)"
    done = subprocess.run(["Rscript", "-e", f"{start}; {script}"], cwd=tmp_path, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip(f"R has no {packages}")
    assert done.returncode == 0, done.stderr
    return pd.read_csv(io.StringIO(done.stdout))


def assert_near(table, other):
    """Well within the posterior's sd, which is itself far under the effects' spread."""
    assert (abs(table["estimate"].to_numpy() - other) < table["sd"].to_numpy()).all()
    assert np.sqrt(np.mean((table["estimate"].to_numpy() - other) ** 2)) < 0.25 * np.std(other)


def test_the_levels_agree_with_lme4(continuous, binary, tmp_path):
    script = (
        "a <- ranef(lmer(y ~ z + age + poly(week, 6) + north * poly(east, 3) + (1 + age | id) + (1 | site), d)); "
        "b <- ranef(glmer(case ~ z + poly(week, 4) + (1 | home), d, binomial)); "
        "write.csv(data.frame(u = c(unlist(a$id), a$site[[1]], b$home[[1]])), row.names = FALSE)"
    )
    known = np.split(in_r("lme4", script, tmp_path)["u"].to_numpy(), [40, 80, 86])
    tables = continuous.terms("id")[:40], continuous.terms("id: age"), continuous.terms("site"), binary.terms("home")
    for table, other in zip(tables, known, strict=True):
        assert_near(table, other)


def test_the_smooths_agree_with_mgcv(continuous, tmp_path):
    curve, place = continuous.terms("s(week)"), continuous.terms("s(east, north)")
    assert list(curve.columns[:2]) == ["term", "week"]
    assert list(place.columns[:3]) == ["term", "east", "north"]
    pd.concat([curve, place]).fillna(0).to_csv(tmp_path / "at.csv")
    script = (
        "m <- gam(y ~ z + age + s(week, k = 20) + s(east, north, k = 20) + s(id, bs = 're') + s(id, age, bs = 're') + "
        "s(site, bs = 're'), data = d, method = 'REML'); "
        "p <- predict(m, cbind(read.csv('at.csv'), d[1, c('z', 'age', 'id', 'site')], row.names = NULL), "
        "type = 'terms', se.fit = TRUE); "
        "write.csv(setNames(data.frame(p$fit[, 3:4], p$se.fit[, 3]), c('week', 'place', 'se')), row.names = FALSE)"
    )
    known = in_r("mgcv", script, tmp_path)
    assert_near(curve, known["week"][: len(curve)].to_numpy())
    assert_near(place, known["place"][len(curve) :].to_numpy())
    assert 0.85 < np.median(curve["sd"] / known["se"][: len(curve)]) < 1.15


def test_risks_are_averaged_over_the_smooths_and_the_levels(binary):
    h, variance = (
        binary.h_draws(DATA[["z"]].quantile(QUARTILES)),
        binary.contents.record.draws.flat().terms[0].covariance,
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    low, high = (
        expit((own[:, None] + held(binary))[..., None] + np.sqrt(variance) * nodes).mean(1) @ weights for own in h.T
    )
    found = binary.overall_effect([0.75], 0.25, scale="risk_ratio")
    assert found["estimate"][0] == pytest.approx(np.median(high / low), rel=1e-3)


def test_survival_and_hazards_take_in_the_frailty_and_the_smooth(cox):
    linear, time, died = held(cox), DATA["time"].to_numpy(), DATA["died"].to_numpy() == 1
    eta = cox.h_draws(DATA) + linear
    steps = 1 / (np.exp(eta) @ (time[:, None] >= time[died]))  # Breslow's, since no times tie
    risk = np.exp(cox.h_draws({"z": 0.5}) + linear)
    expected = [np.exp(-risk * steps[:, time[died] <= t].sum(1)[:, None]).mean() for t in (0.2, 0.9)]
    table = cox.survival({"z": 0.5}, [0.2, 0.9])
    assert_agrees(table["estimate"], table["sd"] / np.sqrt(len(eta)), expected)
    ratios = np.exp(eta[:, :5] - eta.mean(1, keepdims=True))
    np.testing.assert_allclose(
        cox.predict(DATA[:5])[["estimate", "sd"]].T, [np.median(ratios, 0), ratios.std(0, ddof=1)], rtol=0.01
    )
    np.testing.assert_allclose(cox.residuals()["predictor"], eta.mean(0) - eta.mean(), atol=1e-6)
    assert list(cox.proportional_hazards().index) == ["h", "beta[week]"]


def test_the_log_likelihood_and_replicates_are_given_the_levels(continuous):
    eta, z, means, covariances = normal_conditionals(continuous)
    sigma2, data = continuous.contents.record.draws.flat().sigma2[:, None], continuous.to_arviz(log_likelihood=True)
    centres, variances = eta + means @ z.T, np.einsum("ni,sij,nj->sn", z, covariances, z, optimize=True)
    expected = norm.logpdf(DATA["y"], centres, np.sqrt(sigma2)) - variances / sigma2 / 2
    found = data["log_likelihood"]["y"].to_numpy().reshape(eta.shape)
    assert_agrees(found.mean(0), (found - expected).std(0) / np.sqrt(len(eta)), expected.mean(0))
    replicates = data["posterior_predictive"]["y"].to_numpy().reshape(eta.shape)
    assert_agrees(replicates.mean(0), np.sqrt((sigma2 + variances).mean(0) / len(eta)), centres.mean(0))


def test_rows_beyond_a_smooth_are_warned_of(continuous):
    with pytest.warns(fb.FitWarning, match=r"'week' is beyond the range of s\(week\), 0 to 49"):
        continuous.predict(DATA[:1].assign(week=52))
    assert not continuous.outside(DATA, covariates=True)["outside"].any()


def test_unknown_terms_are_refused(continuous):
    with pytest.raises(fb.DataError, match=r"no term 'week'. It has 'id', 'id: age', 'site', 's\(week\)'"):
        continuous.terms("week")


def test_the_figure_the_report_and_the_shell_show_every_term(continuous, tmp_path):
    titles = [panel.get_title("left") for panel in continuous.plot.terms(labels={"site": "Clinic"}).axes]
    assert titles[:5] == ["id", "id: age", "Clinic", "s(week)", "s(east, north)"]
    output = FitOutput(continuous, QUARTILES)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        output.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.split('<section id="terms">')[1].split("</section>")[0].count("<img") == 5
    assert "LKJ(2)" in page
    assert "cor is the correlation" in page
    assert "highest" in output.text()
    assert output.write_tables(tmp_path)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "terms.csv")["estimate"], continuous.terms()["estimate"])


def test_a_refit_keeps_the_terms_and_their_prior(tmp_path):
    fit_of("y", covariates="(1 | id) + s(week)", priors=fb.Priors(sd=dist.HalfNormal(0.5))).save(tmp_path / "fit.nc")
    fit = fb.load(tmp_path / "fit.nc")
    refit = Refit(fit.contents, {"kernel": "matern"})
    (job,) = refit.jobs.values()
    assert job.specification.priors["sd"] == fit.diagnostics()["priors"]["sd"] != "Exponential(1)"
    assert [own.width for own in job.design.term_columns] == [40, 18]


@pytest.mark.parametrize("subject", ["site", "home"])
def test_subjects_are_averaged_over_beside_a_formulas_levels(subject):
    """Whichever of the two has more levels is integrated out."""
    fit = fit_of("y", covariates="(1 | id)", subject=subject)
    assert [own.coefficients is None for own in fit.contents.record.draws.terms] == [
        subject == "home",
        subject == "site",
    ]
    table = fit.terms()
    assert set(table["term"]) == {"id"}
    expected = fit.h(DATA)["estimate"] + DATA["id"].map(table.set_index("level")["estimate"])
    np.testing.assert_allclose(fit.residuals()["fitted"], expected)
    with pytest.raises(fb.DataError, match="a subject's rows"):
        fit.to_arviz(log_likelihood=True)


def test_each_imputations_effects_come_from_its_own_rows():
    shifted = DATA.assign(y=DATA["y"] + 30 * (DATA["id"] == "id007"))
    fit = fit_of("y", [DATA, shifted], covariates="(1 | id)")
    means, variances = [], []
    for data, part in zip((DATA, shifted), map(fb.Fit, fit.contents.by_imputation()), strict=True):
        draws, z = part.contents.record.draws.flat(), pd.get_dummies(data["id"]).to_numpy(float)
        shrunk = 1 / (z.sum(0) + 1 / draws.terms[0].covariance[:, 0])
        means.append(shrunk * ((data["y"].to_numpy() - part.h_draws(data)) @ z))
        variances.append(shrunk * draws.sigma2[:, None])
    assert_mixture(fit.terms(), np.vstack(means), np.vstack(variances))


def test_a_mediators_terms_are_in_its_distribution():
    """The direct effect grows with the mediator's square, and so with all of its variance."""
    mediator, noise = DATA["y"] / 10, np.random.default_rng(0).normal(0, 0.3, len(DATA))
    data = DATA.assign(m=mediator, y=DATA["z"] * mediator**2 / 4 + noise)[:300]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FitWarning)
        both = fb.mediate(data, "y", covariates="(1 | site) + s(week)", mediator="m", progress=False, **RUN)
        low, high = data["z"].quantile(QUARTILES)
        grid, fit = np.linspace(-9, 9, 91), both.mediator_fit
        change = np.subtract(*(both.outcome_fit.h_draws({"z": [z] * len(grid), "m": grid}) for z in (high, low)))
    means, sd = fit.h_draws({"z": low}) + held(fit), np.sqrt(fit.contents.record.draws.flat().sigma2)
    masses = norm.pdf(grid, means[..., None], sd[:, None, None]).mean(1)
    expected = ((masses * change).sum(1) / masses.sum(1)).mean()
    assert both.effects().loc["direct", "estimate"] == pytest.approx(expected, rel=0.005)
