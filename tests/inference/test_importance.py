import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sivi_numpyro.inference.sivi import importance


@pytest.mark.parametrize("shape", [0.1, 0.5, 1.0])
def test_pareto_k_recovers_a_known_tail(shape):
    weights = stats.genpareto(shape).rvs(200_000, random_state=0)
    assert importance.pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.1)


@given(st.floats(0, 1), st.floats(-1e6, 1e6))
def test_efficiency_of_lognormal_weights_whatever_their_level(sd, level):
    log_weights = level + sd * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    assert importance.efficiency(log_weights) == pytest.approx(np.exp(-(sd**2)), rel=0.03)


def test_noise_is_not_taken_for_a_gain_nor_a_gain_for_noise():
    rng = np.random.default_rng(0)
    old = rng.normal(0, 2, 4096)
    gain, error = importance.paired_gain(old + rng.normal(0, 0.2, 4096), old)
    assert abs(gain) < 0.04 and error < 0.01
    assert importance.paired_gain(old + 0.1, old) == pytest.approx((0.1, 0))


def test_rejection_turns_a_wide_proposal_into_the_target():
    rng = np.random.default_rng(0)

    def propose():
        x = rng.normal(0, 2, 1000)
        return x, stats.norm.logpdf(x, 0.5) - stats.norm.logpdf(x, 0, 2) + 123

    draws = importance.thin_by_rejection(propose, propose()[1], 3, 5000, rng)
    assert len(np.unique(draws)) == 5000
    assert stats.kstest(draws, stats.norm(0.5).cdf).statistic < 0.02
