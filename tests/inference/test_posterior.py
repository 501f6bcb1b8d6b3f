from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import sivi_numpyro as sn
from sivi_numpyro.target.tracing import Staged

KEY = jax.random.key(0)
BETA = np.random.default_rng(0).normal(size=(500, 2))
X = np.random.default_rng(1).normal(size=(7, 2))


def model(X, y=None, weights=1.0):
    beta = numpyro.sample("beta", dist.Normal().expand([2]).to_event(1))
    noise = numpyro.param("noise", 1.0)
    numpyro.factor("penalty", -beta @ beta)
    with numpyro.plate("rows", len(X), subsample_size=3), numpyro.handlers.scale(scale=weights):
        mean = numpyro.deterministic("mean", numpyro.subsample(X, 1) @ beta)
        numpyro.sample("y", dist.Normal(mean, noise), obs=y)


@pytest.fixture
def posterior():
    draws = {"beta": BETA, "mean": np.zeros((500, 4))}
    return sn.Posterior(draws=draws, method="exact", model=model, params={"noise": np.float32(0.1)})


def test_summary_matches_numpy(posterior):
    summary = posterior.summary(sites=["beta"], level=0.8)
    assert list(summary.index) == ["beta[0]", "beta[1]"]
    expected = [BETA.mean(0), BETA.std(0, ddof=1), *np.quantile(BETA, [0.1, 0.9], axis=0)]
    np.testing.assert_allclose(summary.T, expected)
    with pytest.raises(ValueError, match="no site 'gamma'"):
        posterior.summary(sites="gamma")
    with pytest.raises(ValueError, match="level"):
        posterior.summary(level=95)


def test_predict_uses_every_new_row_and_the_fitted_params(posterior):
    predicted = posterior.predict(KEY, X)
    assert set(predicted) == {"mean", "y"}
    np.testing.assert_allclose(predicted["mean"], BETA @ X.T, atol=1e-5)
    assert np.std(predicted["y"] - predicted["mean"]) == pytest.approx(0.1, rel=0.05)


def test_chunks_do_not_change_predictions(posterior, monkeypatch):
    whole = posterior.predict(KEY, X)["y"]
    monkeypatch.setattr(Staged, "batch_size", lambda _: 33)
    np.testing.assert_allclose(posterior.predict(KEY, X)["y"], whole, atol=1e-5)


def test_predict_runs_a_model_that_needs_concrete_data(posterior):
    def grouped(group):
        effect = numpyro.sample("beta", dist.Normal().expand([len(np.unique(group))]))
        numpyro.deterministic("mean", effect[group])

    group = np.array([1, 0, 1])
    predicted = replace(posterior, model=grouped).predict(KEY, group)
    np.testing.assert_allclose(predicted["mean"], BETA[:, group], rtol=1e-6)


def test_predict_sees_a_changed_closure(posterior):
    factors = [1.0]

    def scaled():
        numpyro.deterministic("mean", factors[-1] * numpyro.sample("beta", dist.Normal().expand([2])))

    posterior = replace(posterior, model=scaled)
    before = posterior.predict(KEY)["mean"]
    factors.append(2.0)
    np.testing.assert_allclose(posterior.predict(KEY)["mean"], 2 * before)


def test_log_likelihood_is_weighted_and_matches_scipy(posterior):
    y, weights = np.arange(7.0), np.linspace(1, 2, 7)
    values = posterior.log_likelihood(X, y, weights)
    assert set(values) == {"y", "penalty"}
    np.testing.assert_allclose(
        values["y"], weights * stats.norm(BETA @ X.T, 0.1).logpdf(y), rtol=1e-4, atol=1e-3
    )
    with pytest.raises(ValueError, match="response"):
        posterior.log_likelihood(X)


def test_problems_show_and_withdraw_trust(posterior):
    doubtful = replace(posterior, problems=("Too short.",))
    assert posterior.trusted and not doubtful.trusted
    assert "Too short." in repr(doubtful)
