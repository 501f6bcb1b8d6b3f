"""A mixture of Student's t distributions that is fitted to draws, as an independence proposal."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

# Enough components for a bent ridge or two modes. A proposal need not have converged, so rounds are few.
_COMPONENTS, _ROUNDS = 4, 15
# Heavy tails, and a further component that is so much wider than all the draws and has this share, let
# proposals reach where the chains have not been (Hesterberg, 1995).
_DEGREES, _BROAD, _BROAD_SHARE = 6, 1.5, 0.15


class Mixture(NamedTuple):
    """Log weights (K,), locations (K, G) and Cholesky factors (K, G, G)."""

    log_weights: np.ndarray
    locs: np.ndarray
    roots: np.ndarray

    @classmethod
    def standard(cls, size: int) -> "Mixture":
        return cls(np.zeros(1), np.zeros((1, size)), np.eye(size)[None])

    @classmethod
    def of(cls, draws: np.ndarray, components: int = _COMPONENTS) -> "Mixture":
        """By expectation-maximisation, from slices of `draws` (S, G) along their longest axis."""
        centred, size = draws - draws.mean(0), draws.shape[1]
        along = centred @ np.linalg.svd(centred, full_matrices=False)[2][0]
        low, high = np.quantile(along, [0.01, 0.99])
        edges = np.linspace(low, high, components + 1)[1:-1]
        shares = np.eye(components)[np.searchsorted(edges, along)].T
        for _ in range(_ROUNDS):
            counts = shares.sum(1) + 1e-6
            locs = shares @ draws / counts[:, None]
            gaps = draws - locs[:, None]
            scatter = (gaps * shares[..., None]).mT @ gaps
            # A chain that stood still would make a spike, so each takes on some of the pooled covariance.
            scatter += 5 * size * scatter.sum(0) / len(draws) + 1e-9 * np.eye(size)
            roots = np.linalg.cholesky(scatter / (counts + 5 * size)[:, None, None])
            mixture = cls(np.log(counts / counts.sum()), locs, roots)
            shares = softmax(mixture._log_terms(draws), axis=0)
        # The chains' shares of separate modes are not to be trusted yet, so the weights are evened out.
        weights = np.append((1 - _BROAD_SHARE) * softmax(mixture.log_weights / 2), _BROAD_SHARE)
        broad = _BROAD * np.linalg.cholesky(centred.T @ centred / len(draws) + 1e-9 * np.eye(size))
        return cls(np.log(weights), np.vstack([locs, draws.mean(0)]), np.vstack([roots, broad[None]]))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Shape (count, G)."""
        k = rng.choice(len(self.locs), count, p=np.exp(self.log_weights))
        noise = rng.standard_normal(self.locs[k].shape) / np.sqrt(
            rng.chisquare(_DEGREES, (count, 1)) / _DEGREES
        )
        return self.locs[k] + np.einsum("sij,sj->si", self.roots[k], noise)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Shape (S,) at `x` (S, G), up to a constant."""
        return logsumexp(self._log_terms(x), axis=0)

    def _log_terms(self, x: np.ndarray) -> np.ndarray:
        squares = np.square(np.linalg.solve(self.roots, (x - self.locs[:, None]).mT)).sum(1)
        heights = self.log_weights - np.linalg.slogdet(self.roots)[1]
        return heights[:, None] - (_DEGREES + x.shape[1]) / 2 * np.log1p(squares / _DEGREES)
