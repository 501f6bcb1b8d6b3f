"""Hybrid mean-field variational Bayes (HMFVB), the paper's baseline for binary and Poisson data.

The posterior is approximated by q(beta, delta) q(log_sigma2), under the default priors of `BasisSGLMM`.
The first factor is Gaussian: from the bound of Jaakkola and Jordan for binary data, and from a Laplace
approximation for counts. The second is the exact mean-field optimum, held on a grid.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

_BETA_VARIANCE = 100.0
_LOG_SIGMA2 = np.linspace(-12, 12, 12_001)
_LOG_PRIOR = special.log_softmax(stats.norm(1, 1).logpdf(_LOG_SIGMA2))


@dataclass(frozen=True, eq=False)
class MeanField:
    """The `mean` (p + rank,) and `covariance` of (beta, delta), and the grid masses of log_sigma2.

    `bounds` holds the evidence lower bound after each sweep; it is empty for counts, which have none.
    """

    mean: np.ndarray
    covariance: np.ndarray
    masses: np.ndarray
    num_fixed: int
    bounds: list[float]
    converged: bool

    def draws(self, random: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        coefficients = random.multivariate_normal(self.mean, self.covariance, count, method="cholesky")
        beta, delta = np.split(coefficients, [self.num_fixed], axis=1)
        return {"beta": beta, "delta": delta, "log_sigma2": random.choice(_LOG_SIGMA2, count, p=self.masses)}


def fit(
    family: str,
    X: np.ndarray,
    basis: np.ndarray,
    y: np.ndarray,
    *,
    tolerance: float = 1e-4,
    max_sweeps: int = 500,
) -> MeanField:
    """Update the factors in turn until no mean moves by more than `tolerance` of its sd."""
    if family not in ("bernoulli", "poisson"):
        raise ValueError(f"HMFVB is for the bernoulli and poisson families, not {family!r}.")
    design, fixed, rank = np.hstack([X, basis], dtype=np.float64), X.shape[1], basis.shape[1]
    mean, tangents, inverse_variance = np.zeros(fixed + rank), np.ones(len(y)), 1.0
    bounds: list[float] = []
    for _ in range(max_sweeps):
        prior = np.r_[np.full(fixed, 1 / _BETA_VARIANCE), np.full(rank, inverse_variance)]
        before = np.r_[mean, np.log(inverse_variance)]
        if family == "bernoulli":
            mean, covariance, tangents, expected_fit = _jaakkola_jordan(design, y, prior, tangents)
        else:
            mean, covariance = _laplace_step(design, y, prior, mean)
        squares = mean**2 + covariance.diagonal()
        log_masses = _LOG_PRIOR - (rank * _LOG_SIGMA2 + squares[fixed:].sum() * np.exp(-_LOG_SIGMA2)) / 2
        masses = special.softmax(log_masses)
        inverse_variance = masses @ np.exp(-_LOG_SIGMA2)
        if family == "bernoulli":
            entropy = (np.linalg.slogdet(covariance)[1] + len(mean)) / 2
            beta_prior = -(squares[:fixed] / _BETA_VARIANCE + np.log(_BETA_VARIANCE)).sum() / 2
            bounds.append(float(expected_fit + entropy + beta_prior + special.logsumexp(log_masses)))
        sds = np.sqrt(np.r_[covariance.diagonal(), 2 / rank])
        if (np.abs(np.r_[mean, np.log(inverse_variance)] - before) < tolerance * sds).all():
            return MeanField(mean, covariance, masses, fixed, bounds, converged=True)
    return MeanField(mean, covariance, masses, fixed, bounds, converged=False)


def _covariance(design: np.ndarray, weights: np.ndarray, prior: np.ndarray) -> np.ndarray:
    scaled = design * np.sqrt(weights)[:, None]
    return np.linalg.inv(scaled.T @ scaled + np.diag(prior))


def _jaakkola_jordan(
    design: np.ndarray, y: np.ndarray, prior: np.ndarray, tangents: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The best Gaussian under the bound that touches at `tangents`; the best tangents for it; its bound."""
    covariance = _covariance(design, np.tanh(tangents / 2) / (2 * tangents), prior)
    mean = covariance @ (design.T @ (y - 0.5))
    eta = design @ mean
    tangents = np.sqrt(eta**2 + np.vecdot(design @ covariance, design)).clip(min=1e-12)
    return mean, covariance, tangents, np.sum((y - 0.5) * eta - tangents / 2 + special.log_expit(tangents))


def _laplace_step(
    design: np.ndarray, y: np.ndarray, prior: np.ndarray, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One Newton step towards the mode, shortened so that no log rate moves by more than 2."""
    rate = np.exp(design @ mean)
    covariance = _covariance(design, rate, prior)
    step = covariance @ (design.T @ (y - rate) - prior * mean)
    return mean + step / max(1, np.abs(design @ step).max() / 2), covariance
