"""What all bases share: checked coordinates, a unit-free frame for them, and chunked evaluation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from sivi_numpyro.spatial.checks import as_matrix, require, working_dtype

# Training sites are rounded to this fraction of their extent. Sites that close are one site, and ties on a
# regular grid break the same way in any units. It is not a round number, so that grids miss its half-steps.
_RESOLUTION = 1e-8 * np.sqrt(2)


def as_coords(coords: Any) -> np.ndarray:
    """Check that `coords` is a finite (n, d) array."""
    array = np.asarray(as_matrix("coords", coords))
    require("coords", array, "finite", np.isfinite)
    return array


@dataclass(frozen=True, eq=False)
class Frame:
    """The shift and the single scale that put the training sites' bounding box inside [-1/2, 1/2]^d."""

    centre: np.ndarray
    extent: float

    @classmethod
    def around(cls, coords: np.ndarray) -> "Frame":
        if coords.size == 0:
            raise ValueError(f"coords is empty: its shape is {coords.shape}.")
        low, high = np.array([(column.min(), column.max()) for column in coords.T], np.float64).T
        return cls((low + high) / 2, float((high - low).max()) or 1.0)

    def __call__(self, coords: np.ndarray) -> np.ndarray:
        return (coords - self.centre) / self.extent


def distinct_sites(coords: np.ndarray, frame: Frame, rank: int, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points (k, d), in `frame`, among at most about `limit` rows, and their counts (k,).

    Raises a ValueError if all the rows hold fewer than `rank` distinct sites.
    """
    while True:
        sample = coords
        if len(coords) > limit:
            sample = coords[np.random.default_rng(0).choice(len(coords), limit, replace=False)]
        points = np.round(frame(sample) / _RESOLUTION) * _RESOLUTION
        points = points[np.lexsort(points.T)]
        starts = np.flatnonzero(np.r_[True, (points[1:] != points[:-1]).any(axis=1)])
        if len(starts) >= rank:
            return points[starts], np.diff(starts, append=len(points))
        if len(coords) <= limit:
            raise ValueError(f"rank is {rank}, but coords holds only {len(starts)} distinct sites.")
        limit *= 16


def fix_signs(vectors: np.ndarray) -> np.ndarray:
    """Give eigenvectors (columns) signs that do not depend on the solver."""
    probe = np.random.default_rng(0).standard_normal(len(vectors))
    return vectors * np.where(probe @ vectors < 0, -1, 1)


def _aligned_empty(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """JAX on a CPU adopts a buffer without copying it only if it starts on a 64-byte boundary."""
    size = shape[0] * shape[1] * dtype.itemsize
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)


def row_chunks(num_rows: int, width: int, elements: int = 1 << 17) -> list[slice]:
    """Slices of rows such that a (rows, width) temporary has about `elements` elements."""
    step = max(1, elements // width)
    return [slice(start, start + step) for start in range(0, num_rows, step)]


@dataclass(frozen=True, eq=False, repr=False)
class Basis(ABC):
    """A fixed set of spatial functions. Call it on coordinates to get their values."""

    frame: Frame

    @property
    @abstractmethod
    def rank(self) -> int:
        """The number of functions."""

    @abstractmethod
    def _fill(self, points: np.ndarray, out: np.ndarray) -> None:
        """Write the values at `points` (n, d), given in the frame, to `out` (n, rank)."""

    def __call__(self, coords: Any) -> np.ndarray:
        """The (n, rank) values at `coords` (n, d): float32, or float64 when JAX has it enabled."""
        coords = as_coords(coords)
        if coords.shape[1] != len(self.frame.centre):
            raise ValueError(
                f"coords must have shape (n, {len(self.frame.centre)}), as when the basis was built, "
                f"not {coords.shape}."
            )
        out = _aligned_empty((len(coords), self.rank), working_dtype())
        for rows in row_chunks(len(coords), max(self.rank, 64), 1 << 25):
            self._fill(self.frame(coords[rows]), out[rows])
        return out

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rank={self.rank})"
