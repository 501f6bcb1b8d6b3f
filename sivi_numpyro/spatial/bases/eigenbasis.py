"""A Matérn field of unknown range on a fixed basis, and its extension to new sites.

The coefficients are weighted averages of the field over landmarks, `delta = loadings.T @ field`. The
loadings are the leading eigenvectors of the correlation matrix at one long reference range. So the basis
holds a level and, in a smooth field, trends, and does not sag at the survey's edges.
Lengths here are in units of `Sites.extent`. The range is two length scales: there the correlation is 0.13.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial.distance import pdist, squareform

from sivi_numpyro.machine import light_blas
from sivi_numpyro.spatial.bases.matern import correlations, project, weighted_eigenpairs
from sivi_numpyro.spatial.correlation import matern_correlation
from sivi_numpyro.spatial.sites import Sites

# The eigenproblem is dense, on up to twice as many landmarks, so its time grows with the cube of this.
MAX_RANK = 2000

# Rounding, and the table of Bessel functions, limit the eigenvalues that can be told from zero.
_LEAST_EIGENVALUE = 1e-11
# Noise takes at most this share of the variance in any direction of the coefficients.
_MOST_NOISE = 0.8


def default_rank(num_sites: int) -> int:
    """Every site up to 200, then twice the square root of their number, between 200 and 300."""
    return min(num_sites, int(np.clip(2 * np.sqrt(num_sites), 200, 300)))


@dataclass(frozen=True, eq=False)
class Kriging:
    """The field anywhere, given its coefficients: `features(points) @ weights`, plus a part left out.

    Attributes:
        landmarks: Shape (L, d).
        projection: Shape (L, rank), from correlations with the landmarks to features.
    """

    landmarks: np.ndarray
    projection: np.ndarray
    range: float
    smoothness: float

    def features(self, points: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Shape (n, rank). A row's sum of squares is the share of the field's variance that it holds."""
        out: np.ndarray = np.empty((len(points), self.projection.shape[1]), dtype)
        return project(points, self.landmarks, self.projection, self.range / 2, self.smoothness, out)

    def covariance(self, range_: float) -> np.ndarray:
        """That of the weights (rank, rank), for a field of unit sd and any range."""
        matrix = correlations(self.landmarks, self.landmarks, range_ / 2, self.smoothness)
        return self.projection.T @ matrix @ self.projection


def left_out_share(features: np.ndarray) -> np.ndarray:
    """The share of the field's variance that the basis misses at each site, shape (n,)."""
    return np.clip(1 - np.einsum("ij,ij->i", features, features, dtype=float), 0, 1 - 1e-12)


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """Basis functions that are orthonormal over the training sites.

    Attributes:
        landmarks: Shape (L, d).
        loadings: Shape (L, rank).
        eigenvalues: The coefficients' variances at the reference range, shape (rank,).
        shortest_range: Below this, correlations with the landmarks leave holes between them.
        noisy_sites: At how many sites independent noise stands for what the basis leaves out; all or none.
    """

    landmarks: np.ndarray
    loadings: np.ndarray
    eigenvalues: np.ndarray
    reference_range: float
    shortest_range: float
    smoothness: float
    noisy_sites: int

    @classmethod
    def build(cls, sites: Sites, rank: int, smoothness: float, range_: float | None = None) -> "Eigenbasis":
        """Keep up to `rank` eigenvectors; those that only tell nearly repeated sites apart are dropped."""
        landmarks, shares = sites.landmarks(max(800, min(4 * rank, 2 * MAX_RANK)))
        shortest = 3 * sites.gap_to(landmarks)
        # The smoother the field, the sooner a long range takes its eigenvalues down to that limit.
        reference = max(range_ or min(5 / smoothness, 10), shortest)
        with light_blas(len(landmarks)):
            values, loadings = weighted_eigenpairs(landmarks, shares, rank, reference / 2, smoothness)
        kept = values > _LEAST_EIGENVALUE * values[0]
        return cls(landmarks, loadings[:, kept], values[kept], reference, shortest, smoothness, len(sites))

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    def __call__(self, points: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """The basis at `points`, shape (n, rank), by the Nyström extension."""
        nystrom = self.loadings / self.eigenvalues
        return Kriging(self.landmarks, nystrom, self.reference_range, self.smoothness).features(points, dtype)

    def covariance(self, range_: float) -> np.ndarray:
        """The covariance of the coefficients of a unit field, shape (rank, rank)."""
        # Adding a negligible amount rids the product of subnormal numbers, which are very slow.
        pairs = matern_correlation(self._distances * (2 / range_), self.smoothness) + 1e-100
        return self.loadings.T @ (squareform(pairs) @ self.loadings) + self._gram

    def prior(self, range_: float) -> np.ndarray:
        """That `covariance`, less what belongs to the noise at the sites; shape (rank, rank).

        The noise has the mean of the eigenvalues that are left out, as in probabilistic principal components
        (Tipping and Bishop, 1999). So the field has its true variance, and its true covariance in the basis.
        """
        covariance, count = self.covariance(range_), len(self.landmarks)
        # A nugget far below what any data could show keeps rounding from making it indefinite.
        covariance += (1e-14 + 1e-8 * max(1 - covariance[0, 0], 0)) * np.eye(self.rank)
        if self.noisy_sites <= self.rank:
            return covariance
        white = count * self._gram
        least = linalg.eigvalsh(covariance, white, subset_by_index=(0, 0))[0]
        left_out = max(1 - np.trace(covariance), 0)
        noise = left_out / (self.noisy_sites - self.rank)
        if count < self.noisy_sites:
            # Landmarks alias finer detail into the coefficients: all of it if the spectrum is flat, and
            # in a Matérn spectrum about this power of its fall. The sites would average that away.
            mean = min(left_out / (count - self.rank), least)
            noise += max(mean - noise, 0) * (mean / least) ** 4
        return covariance - min(noise, _MOST_NOISE * least) * white

    @cached_property
    def _gram(self) -> np.ndarray:
        return self.loadings.T @ self.loadings

    @cached_property
    def _distances(self) -> np.ndarray:
        return pdist(self.landmarks)

    def kriging(self, range_: float) -> tuple[Kriging, np.ndarray]:
        """The best predictor at this range, and the (rank, rank) map from coefficients to its weights.

        It has the same coefficients as the basis expansion, and crosses gaps in the data at the fitted
        range instead of the reference one.
        """
        range_ = max(range_, self.shortest_range)
        covariance = self.covariance(range_)
        sds = np.sqrt(np.abs(np.diag(covariance)) + 1e-14)
        values, vectors = linalg.eigh(covariance / np.outer(sds, sds))
        whitening = vectors / np.sqrt(np.maximum(values, 1e-8)) @ vectors.T / sds[:, None]
        return Kriging(self.landmarks, self.loadings @ whitening, range_, self.smoothness), whitening
