"""The independence proposal for hyperparameters."""

import numpy as np
from scipy import stats

from sivi_numpyro.inference.mixture import Mixture


def test_its_density_is_that_of_its_draws_and_follows_a_bend():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    mixture = Mixture.of(np.column_stack([x, rng.normal(x**2, 0.3)]))
    draws = mixture.sample(rng, 20_000)
    parts = [
        (np.exp(log_weight), stats.multivariate_t(loc, root @ root.T, df=6))
        for log_weight, loc, root in zip(*mixture, strict=True)
    ]
    expected = np.log(sum(weight * law.pdf(draws[:50]) for weight, law in parts))
    assert np.ptp(mixture.log_density(draws[:50]) - expected) < 1e-9

    def margin(y):
        return sum(w * stats.t.cdf(y, 6, law.loc[1], law.shape[1, 1] ** 0.5) for w, law in parts)

    assert stats.kstest(draws[:, 1], margin)[0] < 0.012
    # One Gaussian would put a quarter of its draws so near the ridge.
    assert np.mean(abs(draws[:, 1] - draws[:, 0] ** 2) < 0.6) > 0.4
