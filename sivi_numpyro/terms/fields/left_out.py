"""Joint draws of the kriging error: the part of a field that its basis leaves out.

Its covariance is C(s, t) - features(s) · features(t), whose leading directions come from Nyström's method.
Among the data that part is small and of short range. Over a gap it is large and smooth, and drawing it at
each site on its own would make a total too narrow. So its leading directions are shared. Separate
waters are independent, and each has directions of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sivi_numpyro.spatial.bases.eigenbasis import Kriging, left_out_share
from sivi_numpyro.spatial.bases.matern import correlations
from sivi_numpyro.spatial.coast import Coast
from sivi_numpyro.spatial.spreading import spread_out

# One dense eigenproblem for each water, and so many products for each predicted row and draw.
_ANCHORS, DIRECTIONS = 400, 128


@dataclass(frozen=True, eq=False)
class SharedLeftOut:
    """The leading directions at any site: `from_anchors.features(site) - features(site) @ overlap`."""

    from_anchors: Kriging
    overlap: np.ndarray

    @classmethod
    def of(cls, kriging: Kriging, candidates: np.ndarray) -> "SharedLeftOut":
        """Find them at anchors that are spread evenly among `candidates` (n, d)."""
        anchors = spread_out(candidates, _ANCHORS)[0]
        features = kriging.features(anchors)
        covariance = (
            correlations(anchors, anchors, kriging.range / 2, kriging.smoothness) - features @ features.T
        )
        leading = max(len(anchors) - DIRECTIONS, 0), len(anchors) - 1
        values, vectors = linalg.eigh(covariance, subset_by_index=leading)
        # Signs are fixed, so that a saved fit draws the same with any LAPACK.
        whitening = (
            vectors * np.sign(vectors[0]) * np.where(values > 1e-4, abs(values) + 1e-30, np.inf) ** -0.5
        )
        return cls(Kriging(anchors, whitening, kriging.range, kriging.smoothness), features.T @ whitening)

    def loadings(self, points: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights (n, directions) of the shared normals and (n, 1) of a site's own, whose squares sum to 1.

        The basis has `features` (n, rank) at `points` (n, d).
        """
        loadings = self.from_anchors.features(points) - features @ self.overlap
        shared = np.square(loadings).sum(axis=1, keepdims=True)
        total = np.maximum(left_out_share(features)[:, None], shared) + 1e-30
        return (loadings / np.sqrt(total)).astype(np.float32), np.sqrt(1 - shared / total, dtype=np.float32)


def around(landmarks: np.ndarray) -> np.ndarray:
    """Points (n, d) that fill the outline of `landmarks` (L, d), its holes, and a little way beyond."""
    random = np.random.default_rng(0)
    first, second = landmarks[random.integers(len(landmarks), size=(2, 10 * _ANCHORS))]
    return first + random.uniform(-0.15, 1.15, (len(first), 1)) * (second - first)


def within_water(landmarks: np.ndarray, coast: Coast, water: int) -> np.ndarray:
    """Unfolded points (n, d) that fill one `water`; or lie around its `landmarks`, if it has most."""
    is_own = coast.waters(landmarks) == water
    if is_own.mean() > 0.5:
        points = coast(around(coast.folded(landmarks[is_own])))
    else:
        points = np.pad(coast.places, ((0, 0), (0, 2)))
    return points[coast.waters(points) == water]
