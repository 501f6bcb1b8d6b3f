import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import sivi_numpyro as sn
from sivi_numpyro.inference.mcmc import sampling
from sivi_numpyro.target import compilation

pytestmark = pytest.mark.filterwarnings("error::sivi_numpyro.FitWarning")

_rng = np.random.default_rng(0)
X = np.column_stack([np.ones(60), _rng.normal(2000, 30, 60)])  # a covariate in raw units
Y = X @ [1.0, 0.01] + _rng.normal(size=60)
METHODS = {"nuts": "nuts", "mh": "mh", "hmc": sn.NUTS(num_steps=6)}


def regression(X, y):
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([2]).to_event(1))
    numpyro.sample("y", dist.Normal(X @ beta), obs=y)


def fit(method, *, seed=0, **options):
    return sn.fit(jax.random.key(seed), regression, X, Y, method=method, progress_bar=False, **options)


@pytest.mark.parametrize("name", METHODS)
def test_defaults_recover_a_conjugate_posterior(name):
    posterior = fit(METHODS[name])
    covariance = np.linalg.inv(X.T @ X + np.eye(2) / 100)
    exact = stats.multivariate_normal(
        covariance @ X.T @ Y, stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
    )
    beta = posterior.draws["beta"]
    for column, mean, variance in zip(beta.T, exact.mean, np.diag(covariance), strict=True):
        assert stats.kstest(column, stats.norm(mean, np.sqrt(variance)).cdf).statistic < 0.035
    assert (posterior.method, posterior.num_chains, posterior.trusted) == (name, 4, True)
    assert {values.shape for values in posterior.sample_stats.values()} == {(4000,)}
    assert np.std(posterior.sample_stats["lp"] - exact.logpdf(beta)) < 0.01
    summary = posterior.summary()
    assert (np.abs(summary["mean"] - exact.mean) < 4 * summary["mcse"]).all()
    # The least effective size also counts that of the spreads.
    assert 0.7 < posterior.diagnostics["min_ess"] / summary["ess"].min() < 1.001


def test_preconditioning_shortens_trajectories():
    stock = fit(sn.NUTS(precondition=False), num_draws=12_000)
    whitened = fit("nuts")
    assert whitened.sample_stats["n_steps"].mean() < stock.sample_stats["n_steps"].mean() / 5
    assert sn.compare({"stock": stock, "nuts": whitened}).methods["verdict"].iloc[0] == "agrees"


def test_unthinned_chain_reports_how_often_it_moves():
    posterior = fit(sn.MH(num_chains=1, thinning=1), num_draws=20_000)
    moved = np.mean(np.diff(posterior.draws["beta"][:, 0]) != 0)
    assert posterior.diagnostics["acceptance_rate"] == pytest.approx(moved, abs=0.015)
    assert 0.25 < moved < 0.45


@pytest.mark.parametrize("num_draws", [3, 203])
def test_short_runs_return_exactly_the_draws_asked_for_and_warn(num_draws):
    with pytest.warns(sn.FitWarning, match="num_draws"):
        posterior = fit("mh", num_draws=num_draws)
    assert posterior.draws["beta"].shape == (num_draws, 2)
    assert not posterior.converged
    assert len(posterior.summary()) == 2


def test_the_key_fixes_the_draws_and_nothing_compiles_again():
    first = fit("mh").draws["beta"]
    compiled = compilation._jitted.cache_info().misses
    np.testing.assert_array_equal(fit("mh").draws["beta"], first)
    assert not np.array_equal(first[:1000], first[1000:2000])
    other = sn.fit(jax.random.key(1), regression, X, Y + 1, method="mh", num_draws=3000, progress_bar=False)
    assert other.trusted
    assert compilation._jitted.cache_info().misses == compiled


def test_threads_keep_the_callers_precision(float64):
    assert fit(sn.MH(precondition=False, num_warmup=10_000)).draws["beta"].dtype == np.float64


def test_divergences_bring_a_careful_second_run_and_then_a_warning():
    def cliff():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("wall", -1e6 * (x > 1))

    with pytest.warns(sn.FitWarning) as caught:
        method = sn.NUTS(precondition=False, max_tree_depth=5)
        posterior = sn.fit(jax.random.key(0), cliff, method=method, num_draws=1000, progress_bar=False)
    assert any("diverged" in str(warning.message) for warning in caught)
    assert posterior.diagnostics["divergences"] == posterior.sample_stats["diverging"].sum() > 0
    assert posterior.diagnostics["target_accept_prob"] > 0.9


def test_slow_chains_are_run_again_with_thinning_unless_it_is_fixed():
    with pytest.warns(sn.FitWarning):
        assert (
            fit(sn.NUTS(max_tree_depth=1, target_accept_prob=0.95, thinning=1)).diagnostics["thinning"] == 1
        )
    posterior = fit(sn.NUTS(max_tree_depth=1, target_accept_prob=0.95))
    assert posterior.diagnostics["thinning"] > 1
    assert posterior.trusted


def test_chains_that_disagree_or_never_move_are_problems():
    thetas, stats = np.random.default_rng(1).normal(size=(4000, 2)), {"acceptance_rate": np.ones(4000)}
    assert sampling.judge(thetas, stats, 4)[1] == ()
    thetas[:1000, 1] += 1
    assert "R-hat" in sampling.judge(thetas, stats, 4)[1][0]
    thetas[:, 1] = 0
    assert "never moved" in sampling.judge(thetas, stats, 4)[1][0]


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [
        (sn.NUTS, "num_chains", 0),
        (sn.NUTS, "num_warmup", -1),
        (sn.NUTS, "num_steps", 2.5),
        (sn.NUTS, "target_accept_prob", 1),
        (sn.MH, "thinning", 0),
        (sn.MH, "num_warmup", 1e4),
    ],
)
def test_bad_options_are_named(method, option, value):
    with pytest.raises(ValueError, match=option):
        method(**{option: value})


def test_a_random_walk_refuses_too_many_latents():
    def wide():
        numpyro.sample("x", dist.Normal().expand([1001]))

    with pytest.raises(ValueError, match="at most 1000 latents"):
        sn.fit(jax.random.key(0), wide, method="mh")
