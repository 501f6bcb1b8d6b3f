"""The checks behind `trusted` can see what is wrong, and the corrections mend it."""

from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import sivi_numpyro as sn
from benchmarks import solvable, trust
from sivi_numpyro.inference.sivi import correction, importance

pytestmark = pytest.mark.usefixtures("optimised")


@pytest.mark.parametrize(
    "name",
    [
        "rare_level-200000-3-0",
        "hierarchy-centred-20-0.3",
        "hierarchy-centred-200-0.6",
        "hierarchy-by hand-20-0.3",
        "gamma_hierarchy-20-50",
    ],
)
def test_problems_that_weights_alone_cannot_see_are_fitted_rightly(name):
    record = trust.measure(name, seed=0)
    assert record["trusted"] and record["ks"] < 0.04


def test_if_chains_fail_in_place_of_the_network_it_is_trained_after_all():
    run_chains = correction.run_chains

    def failing_untrained(target, gaussian, first, trained, *others):
        found = run_chains(target, gaussian, first, trained, *others)
        return found._replace(draws=found.draws + 1, faults=["they stuck"]) if trained is None else found

    model, args, truths = solvable.separation(np.random.default_rng(0), 20, False, "normal")
    assert sn.fit(0, model, *args, progress_bar=False).stages == ("gaussian", "chains")
    with mock.patch.object(correction, "run_chains", failing_untrained):
        posterior = sn.fit(0, model, *args, progress_bar=False)
    assert posterior.trusted and "network" in posterior.stages
    assert all(stats.kstest(posterior.draws[site], cdf)[0] < 0.04 for site, cdf in truths.items())


def test_the_benchmarks_quadrature_agrees_with_a_closed_form():
    first, second = solvable.marginals(
        lambda a, b: -(((a - 5) / 0.01) ** 2) / 2 + stats.cauchy.logpdf(b, 0, 3)
    )
    levels = np.linspace(0.01, 0.99, 30)
    np.testing.assert_allclose(first(stats.norm(5, 0.01).ppf(levels)), levels, atol=0.003)
    np.testing.assert_allclose(second(stats.cauchy(0, 3).ppf(levels)), levels, atol=0.003)


def test_the_benchmark_counts_both_kinds_of_mistake():
    fits = [(0.06, True), (0.06, False), (0.02, False), (0.02, True), (0.04, False)]
    counts = trust.table([{"kind": "any", "ks": ks, "trusted": trusted} for ks, trusted in fits]).loc["All"]
    assert list(counts) == [5, 2, 1, 2, 1, 0.06]


def test_rows_that_depend_on_their_chunk_are_fitted_together():
    y = np.random.default_rng(0).normal(size=6000).cumsum().astype("float32")

    def model(y):
        sd = numpyro.sample("sd", dist.ImproperUniform(dist.constraints.positive, (), ()))
        with numpyro.plate("rows", len(y)):
            y = numpyro.subsample(y, event_dim=0)
            numpyro.sample("step", dist.Normal(0, sd), obs=y - jnp.concatenate([jnp.zeros(1), y[:-1]]))

    posterior = sn.fit(0, model, y, progress_bar=False)
    exact = stats.invgamma((6000 - 1) / 2, scale=np.sum(np.diff(y, prepend=0) ** 2) / 2)
    assert stats.kstest(posterior.draws["sd"] ** 2, exact.cdf).statistic < 0.03


def test_even_weights_that_shift_one_latent_are_seen_and_noise_is_not():
    rng = np.random.default_rng(0)
    draws, shift = rng.normal(size=(4000, 50)), 0.25
    assert importance.efficiency(shift * draws[:, 7]) > 0.9
    distances = importance.distances(draws, shift * draws[:, 7])
    assert distances[7] == pytest.approx(2 * stats.norm.cdf(shift / 2) - 1, abs=0.015)
    assert np.delete(distances, 7).max() < 0.003
