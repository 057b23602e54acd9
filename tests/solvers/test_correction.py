"""The fitted correction to a surrogate likelihood."""

import numpy as np

from fbkmr_jax.solvers.correction import fit_correction


def cloud(rng, draws=150):
    return rng.lognormal(-3, 0.5, (draws, 4)) * (rng.random((draws, 4)) < [1, 1, 0.5, 0]), rng.lognormal(0, 0.5, draws)


def test_it_cancels_a_trend_at_new_draws_and_is_flat_far_from_them():
    def errors(r, lambda_):
        return 8 * np.sqrt(r[:, 2]) - np.log(lambda_)

    rng = np.random.default_rng(0)
    fitted, new = cloud(rng), cloud(rng)
    correction, _ = fit_correction(*fitted, errors(*fitted))
    assert np.std(errors(*new) + correction.at(*new)) < 0.2 * np.std(errors(*new))
    assert correction.at(np.full(4, 1e3), np.float64(1e3)) == correction.at(np.full(4, 1e6), np.float64(1e6))


def test_it_claims_nothing_of_errors_that_are_noise():
    rng = np.random.default_rng(1)
    errors = rng.standard_normal(30)
    assert np.std(fit_correction(*cloud(rng, 30), errors)[1]) > np.std(errors)
