"""Posterior draws of a site effect, such as a nugget, and finding the fitted site of a new row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

# Sites closer than this share of the survey's extent differ only by rounding.
SAME_SITE = 1e-6


@dataclass(frozen=True, eq=False)
class AtSites:
    """Draws for u units, each a site and one of its `copies`, such as a time.

    Attributes:
        points: The distinct sites, shape (m, d), in units of the survey's extent.
        keys: Shape (u,), ascending: each unit's site times `copies`, plus its copy.
        mean, step, steps: Shapes (u,), (u,) and (u, S). A draw is `mean + step * steps`. Whole steps in 16
            bits halve the size of a fit, and are exact to a ten-thousandth of an sd.
    """

    points: np.ndarray
    copies: int
    keys: np.ndarray
    mean: np.ndarray
    step: np.ndarray
    steps: np.ndarray

    def __post_init__(self) -> None:
        if not len(self.keys) == len(self.mean) == len(self.step) == len(self.steps):
            raise ValueError("the draws at the fitted sites do not fit those sites")

    @classmethod
    def of(cls, points: np.ndarray, copies: int, keys: np.ndarray, draws: np.ndarray) -> "AtSites":
        """From `draws` (u, S) for distinct `keys` in any order."""
        order = np.argsort(keys)
        mean = draws.mean(axis=1, dtype=float).astype(np.float32)
        deviations = (draws - mean[:, None]).astype(np.float32, copy=False)
        step = np.abs(deviations).max(axis=1, initial=1e-30) / np.float32(32767)
        deviations /= step[:, None]
        steps = np.rint(deviations, out=deviations).astype(np.int16)
        return cls(points, copies, keys[order], mean[order], step[order], steps[order])

    def forgotten(self) -> "AtSites":
        """The same sites, with no draws."""
        return AtSites(self.points, self.copies, self.keys[:0], self.mean[:0], self.step[:0], self.steps[:0])

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distance (n,) from each of `points` (n, d) to the nearest site, and which that is."""
        distance, site = self._tree.query(points)
        return np.where(distance < SAME_SITE, 0, distance), site

    def __getitem__(self, units: np.ndarray) -> np.ndarray:
        """The draws of `units` (n,), shape (n, S)."""
        return self.mean[units, None] + self.step[units, None] * self.steps[units]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)
