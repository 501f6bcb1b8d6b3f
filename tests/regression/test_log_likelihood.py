"""Pointwise log-likelihoods are in the response's own units, in every family that rescales it."""

import numpy as np
import pytest
from scipy import stats

import sivi_numpyro as sn

pytestmark = [pytest.mark.arviz, pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")]


class Anywhere:
    """Draws that come from no posterior serve as well, and take no fitting."""

    def run(self, key, target, *, num_draws, progress_bar):
        draws = target.constrain_draws(np.random.default_rng(0).normal(0, 0.5, (8, target.size)))
        return sn.Posterior(draws=draws, method="anywhere", model=target.model)


def gamma(y, mean, shape):
    return stats.gamma.logpdf(y, shape, scale=mean / shape)


def delta_gamma(y, mean, draws):
    chance = stats.logistic.cdf(draws["presence_beta"][:, :1] + draws["presence_beta"][:, 1:] * DEPTH)
    positive = gamma(np.maximum(y, 1e-9), mean / chance, draws["positive_shape"])
    return np.where(y > 0, np.log(chance) + positive, np.log1p(-chance))


DEPTH = np.linspace(10, 90, 40)
LAWS = {
    "gaussian": lambda y, mean, draws: stats.norm.logpdf(y, mean, draws["residual_sd"]),
    "student_t": lambda y, mean, draws: stats.t.logpdf(y, draws["df"], mean, draws["residual_scale"]),
    "gamma": lambda y, mean, draws: gamma(y, mean, draws["shape"]),
    "delta_gamma": delta_gamma,
}


@pytest.mark.parametrize("family", LAWS)
def test_densities_match_scipy_on_the_raw_response(survey, family):
    table = survey[:40].assign(depth=DEPTH)
    table["catch"] = 300 * table.rate * ((table.index % 3 > 0) | (family != "delta_gamma"))
    fitted = sn.SpatialGLMM("catch ~ depth", family).fit(table, method=Anywhere())
    data = fitted.to_arviz(log_likelihood=True)
    draws = {name: np.reshape(values.values, (8, -1)) for name, values in data.posterior.items()}
    expected = LAWS[family](table.catch.to_numpy(), fitted.predict_draws(table), draws)
    np.testing.assert_allclose(data.log_likelihood["y"][0], expected, rtol=1e-3)
    np.testing.assert_allclose(data.observed_data["y"], table.catch)
