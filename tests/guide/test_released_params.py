"""`params` saved by a released commit keep their meaning."""

import importlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from sivi_numpyro import SemiImplicitGuide
from sivi_numpyro.guide.params import ParamNames

COUNTS = np.arange(130) // 9 % 7


def walk(counts):
    step = numpyro.sample("step", dist.HalfNormal(0.2))
    level = numpyro.sample("level", dist.GaussianRandomWalk(step, len(counts)))
    numpyro.sample("counts", dist.Poisson(5 * jnp.exp(level)).to_event(1), obs=counts)


def test_numbered_sparse_params_give_the_draws_of_their_release_and_can_be_renamed():
    """The file and these draws come from commit 70a4a54. Never rewrite it."""
    numbered, names = dict(np.load(Path(__file__).with_name("numbered_params.npz"))), ParamNames("auto")
    weights, whitening, layout = names.unpack(numbered)
    named = names.pack(weights, jax.device_get(whitening), layout)
    assert "auto_start_log_scales" in named and not any("conditional" in key for key in named)
    np.testing.assert_equal(
        jax.device_get(jax.tree.leaves(names.unpack(named)[1])), jax.tree.leaves(jax.device_get(whitening))
    )
    draws = SemiImplicitGuide(walk, hidden=(4,)).sample_posterior(
        jax.random.key(0), numbered, COUNTS, sample_shape=(2,)
    )
    np.testing.assert_allclose(draws["step"], [0.3302864, 0.3089174], atol=1e-5)
    np.testing.assert_allclose(
        draws["level"][:, [0, 77]], [[-0.55925, -1.32563], [-0.791449, -0.927553]], atol=1e-5
    )


def test_released_params_give_the_released_medians(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared / "cases")
    model, kwargs = importlib.import_module("cases").load("eight_schools")
    folder = shared / "released" / "773ebe8"
    medians = SemiImplicitGuide(model).median(dict(np.load(folder / "params.npz")), **kwargs)
    released = np.load(folder / "medians.npz")
    assert set(medians) == set(released)
    # The stored medians come from other draws, so they agree to within four Monte Carlo errors.
    for name, sd in {"effect": 1, "mu": 3.3, "tau": 3.2}.items():
        np.testing.assert_allclose(medians[name], released[name], atol=4 * 1.25 * sd * np.sqrt(2 / 10_000))
    # What `median` itself returned at that commit.
    got = [medians["mu"], medians["tau"], medians["effect"][0], medians["effect"][7]]
    np.testing.assert_allclose(got, [4.4852114, 2.7032232, 0.32227996, 0.10615021], atol=1e-5)
