"""Recognise sites that lie on a regular grid."""

import numpy as np

# Scattered sites with rounded coordinates also lie on a grid, but on a nearly empty one.
_MAX_CELLS_PER_SITE = 10
_ROUNDING = 0.1  # in cells: files often hold coordinates to few decimals


def as_raster(sites: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Centres (nx,) and (ny,) and cell means (ny, nx), NaN in gaps; None if sites (n, 2) are scattered."""
    x, y = _regular_axis(sites[:, 0]), _regular_axis(sites[:, 1])
    if x is None or y is None:
        return None
    (x_centres, column), (y_centres, row) = x, y
    size = len(x_centres) * len(y_centres)
    if size > _MAX_CELLS_PER_SITE * len(sites):
        return None
    cell = row * len(x_centres) + column
    with np.errstate(invalid="ignore"):
        means = np.bincount(cell, values, size) / np.bincount(cell, minlength=size)
    return x_centres, y_centres, means.reshape(len(y_centres), len(x_centres))


def _regular_axis(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Evenly spaced centres that cover the positions, and the index of each position among them."""
    levels, level_of = np.unique(positions, return_inverse=True)
    if len(levels) < 2:
        return None
    gaps = np.diff(levels)
    spacing = gaps[gaps < 1.5 * gaps.min()].mean()
    if levels[-1] - levels[0] > spacing * _MAX_CELLS_PER_SITE * len(positions):
        return None
    index = np.concatenate([[0], np.cumsum(np.round(gaps / spacing))]).astype(int)
    centres = np.linspace(levels[0], levels[-1], index[-1] + 1)
    if np.abs(centres[index] - levels).max() > _ROUNDING * spacing:
        return None
    return centres, index[level_of]
