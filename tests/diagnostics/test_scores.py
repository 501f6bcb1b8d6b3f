import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sivi_numpyro import scores


@given(st.integers(0, 1000), st.integers(1, 12))
def test_scores_match_their_definitions_with_ties(seed, size):
    rng = np.random.default_rng(seed)
    y, draws = np.array([0, 1, *rng.integers(0, 2, 8)]), rng.integers(0, 3, (size, 10))
    pairs = np.abs(draws[:, None] - draws).mean()
    assert scores.crps(y, draws) == pytest.approx(np.abs(draws - y).mean() - pairs / 2)
    mean = draws.mean(axis=0)
    assert scores.auc(y, draws) == pytest.approx((np.sign(mean[y == 1, None] - mean[y == 0]).mean() + 1) / 2)
    assert (
        scores.rmspe(y, draws) == scores.rmspe(y, mean) == pytest.approx(np.linalg.norm(y - mean) / 10**0.5)
    )


def test_crps_matches_the_gaussian_closed_form(monkeypatch):
    monkeypatch.setattr(scores, "_VALUES_PER_CHUNK", 100_000)
    y = np.array([-1.0, 0.3, 2.0])
    exact = y * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - np.pi**-0.5
    assert scores.crps(y, np.random.default_rng(0).normal(size=(50_000, 3))) == pytest.approx(
        exact.mean(), abs=0.01
    )


def test_log_score_averages_densities_before_the_log():
    y, means = np.array([0.0, 1.5]), np.random.default_rng(0).normal(size=(50_000, 1))
    exact = -stats.norm(0, 2**0.5).logpdf(y).mean()
    assert scores.log_score(stats.norm(means).logpdf(y)) == pytest.approx(exact, abs=0.01)
    assert scores.log_score(np.full((3, 2), -2000.0)) == pytest.approx(2000)


def test_coverage_includes_the_ends():
    assert scores.coverage([0, 1, 2, 3], [0, 0, 0, 0], [0, 2, 2, 2]) == 0.75


def test_residuals_of_counts_are_normal_only_under_the_right_model():
    rng = np.random.default_rng(1)
    draws = rng.poisson(0.8, (100, 4000))
    assert stats.kstest(scores.quantile_residuals(rng.poisson(0.8, 4000), draws), "norm").pvalue > 0.01
    overdispersed = scores.quantile_residuals(rng.poisson(rng.gamma(0.4, 2, 4000)), draws)
    assert np.isfinite(overdispersed).all()
    assert stats.kstest(overdispersed, "norm").pvalue < 1e-6


@pytest.mark.parametrize(
    ("score", "args", "words"),
    [
        (scores.rmspe, ([1, np.nan], [1, 2]), "observed is missing or infinite in row 1"),
        (scores.rmspe, ([1, 2], [[1], [2]]), "predicted must be shaped"),
        (scores.crps, ([1, 2], [1, 2]), r"draws must be shaped \(draws, 2\)"),
        (scores.auc, ([0, 2], [0.1, 0.2]), "row 1 is 2"),
        (scores.auc, ([1, 1], [0.1, 0.2]), "both 0 and 1"),
        (scores.coverage, ([1, 1], [0, 3], [2, 2]), "row 1"),
        (scores.log_score, ([[0, np.nan]],), "row 1"),
    ],
)
def test_bad_input_is_named(score, args, words):
    with pytest.raises(ValueError, match=words):
        score(*args)
