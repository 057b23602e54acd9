"""With inert exposures added, the terms agree with R's lme4 and mgcv, to within the posterior's sd."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import fbkmr_jax as fb

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")]
ABSENT = 77


@pytest.fixture
def in_r(tmp_path):
    """Run code that leaves the frames `data` and `found`, and return them. It may start from `data`."""

    def run(package, code, data=None):
        if not shutil.which("Rscript"):
            pytest.skip("R is absent")
        if data is not None:
            data.to_csv(tmp_path / "data.csv")
        script = f"""
            if (!require({package})) quit(status = {ABSENT})
            if (file.exists("data.csv")) data <- read.csv("data.csv", row.names = 1)
            {code}
            write.csv(data, "data.csv")
            write.csv(found, "found.csv")
        """
        (tmp_path / "script.R").write_text(script)
        done = subprocess.run(["Rscript", "script.R"], cwd=tmp_path, capture_output=True, text=True)
        if done.returncode == ABSENT:
            pytest.skip(f"R lacks {package}")
        assert not done.returncode, done.stderr
        return (pd.read_csv(tmp_path / f"{name}.csv", index_col=0) for name in ("data", "found"))

    return run


def fitted(data, outcome, formula, **options):
    z1, z2 = np.random.default_rng(0).normal(size=(2, len(data)))
    run = {"chains": 2, "warmup": 400, "draws": 500, "progress": False}
    return fb.fit(data.assign(z1=z1, z2=z2), outcome, ["z1", "z2"], formula, **run, **options)


def assert_close(ours, theirs):
    """R's standard errors take the variances as known, so ours may be somewhat larger."""
    distance, ratio = (ours["estimate"] - theirs["estimate"]) / ours["sd"], (ours["sd"] / theirs["se"]).dropna()
    assert (distance.abs() < 1).all(), pd.concat([ours, theirs], axis=1)
    assert ratio.between(0.8, 1.3).all(), ratio


def test_sleepstudy(in_r):
    data, found = in_r(
        "lme4",
        """data <- sleepstudy
        fit <- lmer(Reaction ~ Days + (Days | Subject), data)
        found <- data.frame(
          estimate = c(fixef(fit)[2], as.data.frame(VarCorr(fit))$sdcor[1:3], sigma(fit)^2),
          se = c(sqrt(vcov(fit)[2, 2]), NA, NA, NA, NA))""",
    )
    found.index = ["beta[Days]", "sd[Subject]", "sd[Subject: Days]", "cor[Subject: intercept, Days]", "sigma2"]
    assert_close(fitted(data, "Reaction", "Days + (Days | Subject)").summary().loc[found.index], found)


def test_cbpp_as_a_row_for_each_animal(in_r):
    data, found = in_r(
        "lme4",
        """data <- cbpp[rep(seq_len(nrow(cbpp)), cbpp$size), ]
        data$ill <- as.numeric(sequence(cbpp$size) <= data$incidence)
        fit <- glmer(ill ~ period + (1 | herd), data, binomial, nAGQ = 9)
        found <- data.frame(
          estimate = c(fixef(fit)[-1], getME(fit, "theta")), se = c(sqrt(diag(vcov(fit)))[-1], NA))""",
    )
    found.index = [*(f"beta[period[{k}]]" for k in (2, 3, 4)), "sd[herd]"]
    fit = fitted(data, "ill", "factor(period) + (1 | herd)", family="binomial", link="logit")
    assert_close(fit.summary().loc[found.index], found)


def test_a_curve_a_cycle_and_a_surface(in_r):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.random((500, 4)), columns=["x", "season", "east", "north"])
    curves = np.sin(7 * data.x) + np.cos(2 * np.pi * data.season) + np.sin(4 * data.east) * np.cos(3 * data.north)
    data, found = in_r(
        "mgcv",
        """fit <- gam(y ~ s(x, k = 20) + s(season, bs = "cc", k = 20) + s(east, north, k = 50), data = data,
          knots = list(season = 0:1), method = "REML")
        found <- setNames(as.data.frame(predict(fit, se.fit = TRUE)), c("estimate", "se"))""",
        data.assign(y=curves + 0.5 * rng.normal(size=500)),
    )
    fit = fitted(data, "y", "s(x) + s(season, bs='cc', period=1) + s(east, north)")
    assert_close(fit.predict(data.assign(z1=0.0, z2=0.0)), found)
