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
