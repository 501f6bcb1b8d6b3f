"""The cells along one axis of a raster, from the coordinates of their centres alone."""

import numpy as np

# In cells: files often hold coordinates to few digits.
_ROUNDING = 0.1
# In cells: a site this near a border is on it, whatever rounding error the centres have.
_ON_BORDER = 1e-7


class Axis:
    """Cells about `centres` (n,), in any order. Where some were left out, the others keep their width.

    Args:
        turn: The length of a full circle, such as 360, if the axis is a longitude.
        lone_width: The width of a single cell, which its centre cannot show.

    Attributes:
        borders, widths: Of each cell, shapes (2, n) and (n,).
    """

    def __init__(self, centres: np.ndarray, turn: float | None = None, lone_width: float = np.nan) -> None:
        centres = np.asarray(centres, float)
        if not np.isfinite(centres).all() or len(np.unique(centres)) < len(centres):
            raise ValueError("the raster's coordinates repeat or are missing; drop those rows and columns")
        if turn is not None and np.ptp(centres) < turn:
            centres = in_one_piece(centres, turn)
        self._turn, self._order = turn, np.argsort(centres)
        self._descends = len(centres) > 1 and np.median(np.diff(centres)) < 0
        self._low, self._high = _borders(centres[self._order], lone_width)
        if turn is not None and (overlap := self._high[-1] - self._low[0] - turn) > 0:
            # Some global grids hold one meridian at both ends.
            self._low[0], self._high[-1] = self._low[0] + overlap / 2, self._high[-1] - overlap / 2
        self.borders = np.array([self._low, self._high])[:, np.argsort(self._order)]
        self.widths = self.borders[1] - self.borders[0]

    def around(self, positions: np.ndarray) -> np.ndarray:
        """Positions (m,) moved by whole turns to the side of the cells, if the axis is a longitude."""
        return positions if self._turn is None else (positions - self._low[0]) % self._turn + self._low[0]

    def holding(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell that holds each position (m,), and whether any does.

        As in GDAL, a border belongs to the later of its two cells, in the order of the centres.
        """
        positions = self.around(positions + _ON_BORDER * self.widths.min() * (-1 if self._descends else 1))
        cell = np.maximum(np.searchsorted(self._low, positions, side="right") - 1, 0)
        return self._order[cell], (self._low[cell] <= positions) & (positions < self._high[cell])


def in_one_piece(longitudes: np.ndarray, turn: float = 360) -> np.ndarray:
    """Longitudes (n,), moved by whole turns if that keeps them from lying on both sides of a wide gap."""
    known = np.unique(longitudes[np.isfinite(longitudes)])
    if len(known) < 2:
        return longitudes
    around = np.unique(known % turn)
    gaps = np.diff(around, append=around[0] + turn)
    # The gap that they leave open already stays, unless another is clearly wider.
    if gaps.max() <= 1.5 * abs(turn - np.ptp(known)) or gaps.max() < 1.5 * np.median(gaps) and len(gaps) > 3:
        return longitudes
    first = around[(gaps.argmax() + 1) % len(around)] - gaps.max() / 2
    moved = longitudes - turn * np.floor((longitudes - first) / turn)
    return moved - turn * np.floor(np.nanmin(moved) / turn + 0.5)


def _borders(centres: np.ndarray, lone_width: float) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper borders (n,) of cells whose centres ascend."""
    if len(centres) == 1:
        if np.isnan(lone_width):
            raise ValueError("the raster is one cell wide or high, so the size of its cells is unknown")
        return centres - lone_width / 2, centres + lone_width / 2
    gaps = np.diff(centres)
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    in_steps = gaps / step
    is_regular = np.median(in_steps) < 1 + _ROUNDING or np.all(abs(in_steps - in_steps.round()) < _ROUNDING)
    # On a stretched axis, a hole is a gap much wider than those on both sides of it.
    beside = np.r_[gaps[min(1, len(gaps) - 1)], gaps, gaps[max(len(gaps) - 2, 0)]]
    usual = step if is_regular else np.maximum(beside[:-2], beside[2:])
    is_hole = gaps > (1.5 if is_regular else 2.5) * usual
    reach, middles = np.where(is_hole, usual, gaps) / 2, centres[:-1] + gaps / 2
    return (
        np.r_[centres[0] - reach[0], np.where(is_hole, centres[1:] - reach, middles)],
        np.r_[np.where(is_hole, centres[:-1] + reach, middles), centres[-1] + reach[-1]],
    )
