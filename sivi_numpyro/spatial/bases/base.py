"""What all bases share: checked coordinates, a unit-free frame for them, and chunked evaluation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from sivi_numpyro.spatial.checks import as_matrix, require
from sivi_numpyro.validation import float_dtype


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
        out = _aligned_empty((len(coords), self.rank), float_dtype())
        for rows in row_chunks(len(coords), max(self.rank, 64), 1 << 25):
            self._fill(self.frame(coords[rows]), out[rows])
        return out

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rank={self.rank})"
