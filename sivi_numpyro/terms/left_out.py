"""Joint draws of the part of a surface that its basis leaves out.

Among the data that part is small and of short range. Over a gap it is large and smooth, and drawing it at
each site on its own would make a total too narrow. So its leading directions are shared.
"""

import zlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from sivi_numpyro.spatial.bases.eigenbasis import Kriging, left_out_share
from sivi_numpyro.spatial.bases.matern import correlations
from sivi_numpyro.terms.effect import Seed, keyed_normals

_ANCHORS, _DIRECTIONS = 400, 128


@dataclass(frozen=True, eq=False)
class SharedLeftOut:
    """The leading directions at any site: `from_anchors.features(site) - features(site) @ overlap`."""

    from_anchors: Kriging
    overlap: np.ndarray

    @classmethod
    def of(cls, kriging: Kriging, candidates: np.ndarray) -> "SharedLeftOut":
        """Find them at anchors that are spread evenly among `candidates` (n, d)."""
        chosen, gaps = [0], np.full(len(candidates), np.inf)
        while len(chosen) < _ANCHORS:
            gaps = np.minimum(gaps, np.square(candidates - candidates[chosen[-1]]).sum(axis=1))
            chosen.append(int(gaps.argmax()))
        anchors = candidates[chosen]
        features = kriging.features(anchors)
        covariance = (
            correlations(anchors, anchors, kriging.range / 2, kriging.smoothness) - features @ features.T
        )
        values, vectors = linalg.eigh(covariance, subset_by_index=(_ANCHORS - _DIRECTIONS, _ANCHORS - 1))
        # Signs are fixed, so that a saved fit draws the same with any LAPACK.
        whitening = (
            vectors * np.sign(vectors[0]) * np.where(values > 1e-4, abs(values) + 1e-30, np.inf) ** -0.5
        )
        return cls(Kriging(anchors, whitening, kriging.range, kriging.smoothness), features.T @ whitening)

    def normals(
        self, points: np.ndarray, features: np.ndarray, keys: np.ndarray, seed: Seed, name: str, count: int
    ) -> np.ndarray:
        """Standard normals (n, count) at `points` (n, d), where the basis has `features` (n, rank).

        `keys` (n, d + 1) name each row's site and then its copy of the surface. Copies are independent.
        """
        loadings = self.from_anchors.features(points) - features @ self.overlap
        shared = np.square(loadings).sum(axis=1, keepdims=True)
        total = np.maximum(left_out_share(features)[:, None], shared) + 1e-30
        loadings = (loadings / np.sqrt(total)).astype(np.float32)
        normals = keyed_normals(seed, name, keys, (count,)) * np.sqrt(1 - shared / total, dtype=np.float32)
        for copy in np.unique(keys[:, -1]):
            # Every row is multiplied, since BLAS rounds a row the same way only in products of one shape.
            at = keys[:, -1] == copy
            normals[at] += (loadings @ _shared_normals(seed, name, int(copy), count))[at]
        return normals


def around(landmarks: np.ndarray) -> np.ndarray:
    """Points (n, d) that fill the outline of `landmarks` (L, d), its holes, and a little way beyond."""
    random = np.random.default_rng(0)
    first, second = landmarks[random.integers(len(landmarks), size=(2, 10 * _ANCHORS))]
    return first + random.uniform(-0.15, 1.15, (len(first), 1)) * (second - first)


@lru_cache(maxsize=32)
def _shared_normals(seed: Seed, name: str, copy: int, count: int) -> np.ndarray:
    random = np.random.default_rng([*seed, zlib.crc32(name.encode()), copy % 2**64])
    return random.standard_normal((_DIRECTIONS, count), np.float32)
