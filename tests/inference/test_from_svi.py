import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.infer import SVI, Trace_ELBO, autoguide
from scipy import stats

import sivi_numpyro as sn

pytestmark = pytest.mark.filterwarnings("error::sivi_numpyro.FitWarning")

KEY = jax.random.key(0)
Y = np.array([4.0, 5.0, 6.0])
EXACT = stats.norm(15 / 4, 1 / 2)


def model(y):
    mean = numpyro.sample("mean", dist.Normal())
    numpyro.deterministic("twice", 2 * mean)
    numpyro.sample("y", dist.Normal(mean), obs=y)


def train(guide):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 1500))
    return SVI(model, guide, optimiser, Trace_ELBO(16)).run(KEY, 1500, Y, progress_bar=False)


@pytest.fixture(scope="module")
def result():
    return train(autoguide.AutoNormal(model))


@pytest.mark.parametrize("kind", [autoguide.AutoMultivariateNormal, autoguide.AutoLaplaceApproximation])
def test_autoguides_give_the_conjugate_posterior(kind):
    guide = kind(model)
    posterior = sn.from_svi(KEY, guide, train(guide), Y)
    assert stats.kstest(posterior.draws["mean"], EXACT.cdf).statistic < 0.04
    np.testing.assert_allclose(posterior.draws["twice"], 2 * posterior.draws["mean"])
    assert (posterior.method, posterior.losses.shape) == (kind.__name__, (1500,))


def test_saved_params_fit_a_fresh_guide(result):
    posterior = sn.from_svi(KEY, autoguide.AutoNormal(model), result.params, y=Y, num_draws=3000)
    assert {name: values.shape for name, values in posterior.draws.items()} == {
        "mean": (3000,),
        "twice": (3000,),
    }
    assert stats.kstest(posterior.draws["mean"], EXACT.cdf).statistic < 0.04


def test_wrong_or_broken_params_are_refused(result):
    with pytest.raises(ValueError, match="lack auto_loc"):
        sn.from_svi(KEY, autoguide.AutoDiagonalNormal(model), result, Y)
    with pytest.raises(FloatingPointError, match="mean_auto_loc"):
        sn.from_svi(KEY, autoguide.AutoNormal(model), {**result.params, "mean_auto_loc": np.nan}, Y)
    with pytest.raises(TypeError, match="autoguide"):
        sn.from_svi(KEY, lambda y: None, result, Y)


@pytest.mark.parametrize(
    ("losses", "words"), [(np.linspace(90, 10, 500), "still falling"), (np.full(500, np.nan), "not finite")]
)
def test_unsettled_training_warns(result, losses, words):
    with pytest.warns(sn.FitWarning, match=words):
        posterior = sn.from_svi(KEY, autoguide.AutoNormal(model), result._replace(losses=losses), Y)
    assert not posterior.converged


def test_only_our_guide_can_be_corrected_and_a_model_may_have_data_named_correct(result):
    with pytest.raises(ValueError, match="needs a SemiImplicitGuide"):
        sn.from_svi(KEY, autoguide.AutoNormal(model), result, Y, correct=True)
    posterior = sn.from_svi(KEY, autoguide.AutoNormal(lambda correct: model(correct)), result, correct=Y)
    assert stats.kstest(posterior.draws["mean"], EXACT.cdf).statistic < 0.04


def untrained(model, *args):
    """Our guide and its `params` at the Gaussian warm start."""
    guide = sn.SemiImplicitGuide(model)
    svi = SVI(model, guide, optax.adam(1e-3), sn.SurrogateELBO())
    return guide, svi.get_params(svi.init(KEY, *args))


def test_our_guide_is_trusted_where_it_is_right_and_not_for_other_data():
    guide, params = untrained(model, Y)
    posterior = sn.from_svi(KEY, sn.SemiImplicitGuide(model), params, Y)
    assert posterior.trusted and posterior.diagnostics["efficiency"] > 0.95
    assert stats.kstest(posterior.draws["mean"], EXACT.cdf).statistic < 0.03
    # The weights are 96% efficient, but the draws lie 0.2 sd too low.
    with pytest.warns(sn.FitWarning, match="'mean'.*correct=True"):
        assert not sn.from_svi(KEY, guide, params, Y + 0.4 / 3).trusted
    mended = sn.from_svi(KEY, guide, params, Y + 0.4 / 3, correct=True)
    assert stats.kstest(mended.draws["mean"] - 0.1, EXACT.cdf).statistic < 0.03
    with pytest.raises(ValueError, match="untrained"):
        sn.from_svi(KEY, guide, {"other": np.ones(1)}, Y)


def test_a_mode_that_our_guide_misses_is_reported():
    def mirror():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(0, 10)) ** 2, 0.5), obs=25.0)

    with pytest.warns(sn.FitWarning) as caught:
        sn.from_svi(KEY, *untrained(mirror), correct=True)
    assert any("more than one mode" in str(warning.message) for warning in caught)


def test_a_random_density_is_said_to_be_unchecked():
    def jittered(y):
        model(y + jax.random.normal(numpyro.prng_key(), y.shape))

    with pytest.warns(sn.FitWarning, match="could not be checked"):
        assert sn.from_svi(KEY, *untrained(jittered, Y), Y).draws["mean"].shape == (4000,)


def test_a_guide_with_a_sparse_conditional_is_checked_and_corrected():
    def rates(y):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0).expand([150]))), obs=y)

    y = np.arange(150) % 4
    guide, params = untrained(rates, y)
    assert "auto_start_block_mean" in params
    with pytest.warns(sn.FitWarning, match="does not match"):
        sn.from_svi(KEY, guide, params, y)
    posterior = sn.from_svi(KEY, guide, params, y, correct=True)
    levels = stats.gamma(2 + y, scale=0.5).cdf(posterior.draws["rate"])
    assert posterior.trusted and stats.kstest(levels.ravel(), "uniform").statistic < 0.01


def test_many_rows_are_checked_on_samples_of_them(monkeypatch):
    def level(y):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", dist.Normal(mean), obs=numpyro.subsample(y, 0))

    monkeypatch.setattr("sivi_numpyro.inference.sivi.trained._MOST_EXACT_WORK", 0)
    y = np.random.default_rng(0).normal(size=10_000).astype("float32")
    guide, params = untrained(level, y)
    assert sn.from_svi(KEY, guide, params, y).trusted
    with pytest.warns(sn.FitWarning, match="does not match"):
        sn.from_svi(KEY, guide, params, y + np.float32(0.005))
