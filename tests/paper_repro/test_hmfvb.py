import numpy as np
import pytest
from scipy import optimize, special, stats

from paper_repro import hmfvb


def simulated(family, rows, rank):
    random = np.random.default_rng(0)
    design = random.uniform(-1, 1, (rows, 1 + rank))
    eta = design @ random.normal(size=1 + rank)
    y = random.poisson(np.exp(eta)) if family == "poisson" else random.binomial(1, special.expit(eta))
    return design[:, :1], design[:, 1:], y


def by_quadrature(family, X, basis, y):
    """The log evidence, and the means and sds of (beta, delta), for one column of each."""
    axis, log_sigma2 = np.linspace(-3, 3, 151), np.linspace(-6, 8, 141)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    eta = points @ np.hstack([X, basis]).T
    if family == "poisson":
        fit = eta @ y - np.exp(eta).sum(axis=1) - special.gammaln(y + 1).sum()
    else:
        fit = eta @ y - np.logaddexp(0, eta).sum(axis=1)
    mixture = (
        stats.norm(0, np.exp(log_sigma2 / 2)).pdf(points[:, 1:]) @ stats.norm(1, 1).pdf(log_sigma2) * 0.1
    )
    joint = fit + stats.norm(0, 10).logpdf(points[:, 0]) + np.log(mixture)
    masses = special.softmax(joint)
    mean = masses @ points
    return special.logsumexp(joint) + 2 * np.log(0.04), mean, np.sqrt(masses @ (points - mean) ** 2)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_is_near_the_exact_posterior(family):
    data = simulated(family, 300, 1)
    fitted, (_, mean, sd) = hmfvb.fit(family, *data), by_quadrature(family, *data)
    draws = fitted.draws(np.random.default_rng(0), 20_000)
    coefficients = np.hstack([draws["beta"], draws["delta"]])
    assert fitted.converged
    np.testing.assert_allclose((coefficients.mean(axis=0) - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(coefficients.std(axis=0), sd, rtol=0.1)


def test_binary_bound_rises_to_just_below_the_evidence():
    data = simulated("bernoulli", 300, 1)
    bounds, evidence = hmfvb.fit("bernoulli", *data).bounds, by_quadrature("bernoulli", *data)[0]
    assert len(bounds) > 2 and np.diff(bounds).min() > -1e-9
    assert evidence - 0.3 < bounds[-1] < evidence


def test_count_mean_is_the_mode_under_the_expected_prior_precision():
    X, basis, y = simulated("poisson", 500, 12)
    fitted, design = hmfvb.fit("poisson", X, basis, y), np.hstack([X, basis])
    precision = np.exp(-fitted.draws(np.random.default_rng(0), 100_000)["log_sigma2"]).mean()
    prior = np.r_[0.01, np.full(12, precision)]
    root = optimize.root(lambda b: design.T @ (y - np.exp(design @ b)) - prior * b, np.round(fitted.mean, 1))
    np.testing.assert_allclose(fitted.mean, root.x, atol=1e-4)


def test_reports_its_limits():
    data = simulated("poisson", 50, 2)
    assert not hmfvb.fit("poisson", *data, max_sweeps=1).converged
    with pytest.raises(ValueError, match="not 'gamma'"):
        hmfvb.fit("gamma", *data)
