"""Models with a sparse block, against a posterior that is Gaussian given one scale and so is known."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import SVI
from scipy import stats
from tqdm import tqdm

import sivi_numpyro as sn
from sivi_numpyro.gaussian.probed import conditional_start
from sivi_numpyro.inference.hmc import kernel
from sivi_numpyro.target import sparsity

STEPS, NOISE = 200, 0.5
RANDOM = np.random.default_rng(0)
Y = (np.cumsum(RANDOM.normal(0, 0.4, STEPS)) + RANDOM.normal(0, NOISE, STEPS)).astype(np.float32)


def by_distribution(y):
    level = numpyro.sample("level", dist.GaussianRandomWalk(numpyro.sample("sd", dist.HalfNormal()), STEPS))
    numpyro.sample("y", dist.Normal(level, NOISE).to_event(1), obs=y)


def by_scan(y):
    sd = numpyro.sample("sd", dist.HalfNormal())

    def step(before, seen):
        level = numpyro.sample("level", dist.Normal(before, sd))
        numpyro.sample("y", dist.Normal(level, NOISE), obs=seen)
        return level, None

    scan(step, 0.0, y)


def non_centred(y):
    sd = numpyro.sample("sd", dist.HalfNormal())
    unit = numpyro.sample("unit", dist.ImproperUniform(dist.constraints.real, (), (STEPS,)))
    numpyro.factor("walk", -jnp.sum(jnp.diff(unit, prepend=0.0) ** 2) / 2)
    numpyro.sample("y", dist.Normal(numpyro.deterministic("level", sd * unit), NOISE).to_event(1), obs=y)


def worst_distance(draws):
    """The largest KS distance of the sd and of every tenth level from the truth, by quadrature."""
    sds = np.linspace(0.15, 0.9, 300)
    values, vectors = np.linalg.eigh(np.minimum.outer(*[np.arange(1.0, STEPS + 1)] * 2))
    signal, turned = sds[:, None] ** 2 * values, Y @ vectors
    log_weights = stats.norm.logpdf(turned, 0, np.sqrt(signal + NOISE**2)).sum(1) - sds**2 / 2
    weights = np.exp(log_weights - log_weights.max())
    weights, kept = weights / weights.sum(), signal / (signal + NOISE**2)
    means, spreads = kept * turned @ vectors.T, NOISE * np.sqrt(kept @ vectors.T**2)
    distances = [stats.kstest(draws["sd"], lambda x: np.interp(x, sds, weights.cumsum() - weights / 2))[0]]
    for t in range(0, STEPS, 10):
        x = np.asarray(draws["level"][:, t])[:, None]
        distances.append(stats.kstest(stats.norm.cdf(x, means[:, t], spreads[:, t]) @ weights, "uniform")[0])
    return max(distances)


@pytest.mark.parametrize("model", [by_distribution, by_scan, non_centred])
def test_any_idiom_gets_the_exact_posterior_through_a_sparse_factor(model):
    posterior = sn.fit(0, model, Y, progress_bar=False)
    assert posterior.trusted and posterior.diagnostics["min_ess"] > 1000
    assert worst_distance(posterior.draws) < 0.04
    assert max(np.size(array) for array in posterior.params.values()) < STEPS**2 / 2


def test_nuts_takes_short_paths_in_the_same_coordinates():
    method = sn.NUTS(num_chains=2, num_warmup=150)
    posterior = sn.fit(0, by_distribution, Y, method=method, num_draws=3000, progress_bar=False)
    assert worst_distance(posterior.draws) < 0.05
    assert np.median(posterior.sample_stats["n_steps"]) <= 15


def test_stock_svi_trains_it_and_saved_params_draw_the_same(tmp_path):
    guide, key = sn.SemiImplicitGuide(by_distribution), jax.random.key(0)
    svi = SVI(by_distribution, guide, optax.adam(1e-3), sn.SurrogateELBO())
    params = svi.run(key, 400, Y, progress_bar=False).params
    draws = guide.sample_posterior(key, params, Y, sample_shape=(3000,))
    assert worst_distance(draws) < 0.1
    np.savez(tmp_path / "params.npz", **params)
    saved = dict(np.load(tmp_path / "params.npz"))
    again = sn.SemiImplicitGuide(by_distribution).sample_posterior(key, saved, Y, sample_shape=(3000,))
    np.testing.assert_array_equal(again["level"], draws["level"])


def test_chains_that_hardly_move_are_reported(monkeypatch):
    monkeypatch.setattr(kernel, "_INTEGRATION_TIME", 0.05)
    with pytest.warns(sn.FitWarning, match="mixed poorly.*effective sample size"):
        posterior = sn.fit(0, by_distribution, Y, method=sn.SIVI(effort=0.02), progress_bar=False)
    assert not posterior.trusted and posterior.diagnostics["min_ess"] < 200


def test_too_many_links_are_refused_before_they_are_listed(monkeypatch):
    monkeypatch.setattr(sparsity, "memory_limit", lambda: 1e4)
    monkeypatch.delattr(sparsity, "_pattern")
    with pytest.raises(MemoryError, match=r"about [4-8].\de\+02 links.*fewer times"):
        sn.fit(0, by_distribution, Y, progress_bar=False)


def test_progress_names_the_stage_the_effective_size_and_the_time_left(monkeypatch):
    lines = []
    monkeypatch.setattr(tqdm, "set_description_str", lambda self, text, **_: lines.append(text))
    monkeypatch.setattr(kernel, "_INTEGRATION_TIME", 0.8)
    sn.fit(0, by_distribution, Y, num_draws=1600)
    assert lines[0] == "Gaussian start" and lines[-1] == "Fitted"
    assert any(
        re.fullmatch(r"Chains: effective size [\d,]+ of [\d,]+, about \d+ s left", line) for line in lines
    )


def test_a_factor_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(conditional_start, "memory_limit", lambda: 1e4)
    with pytest.raises(MemoryError, match="200 latents has [0-9,]+ entries.*coarser"):
        sn.fit(0, by_distribution, Y, progress_bar=False)
