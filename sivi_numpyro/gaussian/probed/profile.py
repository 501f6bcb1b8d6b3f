"""The profile of the ELBO over the globals: the block is refitted at each value, with a fixed factor."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sivi_numpyro.gaussian.probed.block import Fitted, SharedFactor, rounding
from sivi_numpyro.gaussian.probed.conditional import KNOTS
from sivi_numpyro.machine import side_by_side
from sivi_numpyro.target import sparsity
from sivi_numpyro.target.hessian import Hessian

# Two antithetic pairs are enough for differences between nearby globals, in which most noise cancels.
FEW_DRAWS = 4
# Nats that a refit may leave ungained.
_TOLERANCE = 0.01


class NotFinite(FloatingPointError):
    """The start has come to where the density or its curvature is not finite."""


class Local(NamedTuple):
    """The profile to second order, along G axes in the globals.

    Attributes:
        slopes: Shape (2, G, N), those of the block's mean and log scales.
        gradient, curvature: Shapes (G,) and (G, G).
        missing: Shape (G, G), the part of the curvature that is only due to holding the factor fixed: the
            missing information of Louis (1982).
    """

    slopes: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    missing: np.ndarray


class Profile:
    """Refits of the block near `centre`, on a few of its draws. `base` is such a fit at the centre itself."""

    def __init__(self, block: SharedFactor, hessian: Hessian, centre: Fitted):
        self._whole, self._centre, self._hessian = block, centre, hessian
        few = replace(block, offsets=block.offsets[:FEW_DRAWS])
        self.base = few.evaluate(*centre[:3])
        few.settle(self.base, 10, _TOLERANCE / 5)
        self.block = replace(few, scale_error=few.slopes(self.base)[0, 1])
        self._diagonal = self._diagonals(self.base.globals, self.base.mean)
        self._gradient_error = np.zeros(self.base.globals.shape[1])

    def refit(self, globals_: np.ndarray, guesses: list[np.ndarray], measure: bool = True) -> Fitted:
        """The block at `globals_` (K, G), from guesses (2, K, N) at its means and log scales.

        With `measure`, one more guess is the scales that keep the diagonal of the precision right.
        """
        mean, log_scale = guesses[0]
        if measure:
            ratio = self._diagonal / self._diagonals(globals_, mean)
            usable = (self._diagonal > 0) & (ratio > 0) & np.isfinite(ratio)
            guesses = [*guesses, np.stack([mean, np.log(np.where(usable, ratio, 1)) / 2])]
        fitted = self.block.best_of(globals_, [tuple(guess) for guess in guesses])
        self.block.settle(
            fitted, 8, _TOLERANCE, [np.ones_like(mean), log_scale, guesses[-1][1]][: 2 + measure]
        )
        return fitted

    def rise(self, fitted: Fitted) -> np.ndarray:
        """How far (K,) the ELBO lies above the base's, with the slope that the centre's many draws give."""
        return fitted.elbo - self.base.elbo + (fitted.globals - self.base.globals) @ self._gradient_error

    def expand(self, axes: np.ndarray, guess: np.ndarray) -> Local:
        """Refit one unit each way along the rows of `axes` (G, G), from a `guess` at the slopes (2, G, N).

        An axis that is far too long is shortened in place.
        """
        base, rows = self.base, np.arange(len(axes))
        middle = np.stack([base.mean, base.log_scale])
        above, below = (base.take(0 * rows) for _ in range(2))
        for attempt in range(13):
            if not len(rows):
                break
            if attempt == 12:
                raise NotFinite("the log-density is not finite close to the current point")
            up = self.refit(base.globals + axes[rows], [middle + guess[:, rows] * (attempt == 0)])
            above.put(rows, up)
            below.put(rows, self.refit(base.globals - axes[rows], [2 * middle - np.stack(up[1:3])], False))
            fall = 2 * base.elbo - above.elbo - below.elbo
            rows = np.flatnonzero(~(fall < 100 + 4 * rounding(base.elbo)))
            axes[rows] /= 5
        slopes = (np.stack(above[1:3]) - np.stack(below[1:3])) / 2

        def gradient(block: SharedFactor, fitted: Fitted) -> np.ndarray:
            direct = fitted.gradients[..., : len(axes)].mean(1, dtype=float) @ axes.T
            return direct + (block.slopes(fitted).swapaxes(0, 1) @ slopes.mT).sum(0)

        curvature = (gradient(self.block, below) - gradient(self.block, above)) / 2
        at_centre = gradient(self._whole, self._centre)[0]
        self._gradient_error = np.linalg.solve(axes, at_centre - gradient(self.block, base)[0])
        changes = (self._precision_times_draws(above) - self._precision_times_draws(below)) / 2
        return Local(slopes, at_centre, (curvature + curvature.T) / 2, changes @ changes.T / FEW_DRAWS)

    def tabulate(self, axes: np.ndarray, slopes: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """The means and log scales (2, G, knots, N) along `axes`: fitted as far as the posterior reaches.

        That is further than the profile shows, by the `missing` information (G,) along each axis.
        """
        middle = np.stack([self.base.mean, self.base.log_scale])
        known, fall = {0.0: middle + 0 * slopes}, {side: np.zeros(len(axes)) for side in (1, -1)}
        for knot in sorted(KNOTS, key=abs)[1:]:
            nearest, side = sorted(known, key=lambda other: abs(other - knot)), np.sign(knot)
            guesses = [_polynomial({k: known[k] for k in nearest[:count]}, knot) for count in (3, 2)]
            guesses = guesses if len(known) > 2 else [middle + knot * slopes]
            known[knot], rows = guesses[0], np.flatnonzero(fall[side] < 4)
            if len(rows):
                fitted = self.refit(
                    self.base.globals + knot * axes[rows], [guess[:, rows] for guess in guesses]
                )
                fall[side][rows] = -self.rise(fitted) - missing[rows] * knot**2 / 2
                sound = fall[side][rows] < 200
                known[knot][:, rows[sound]] = np.stack(fitted[1:3])[:, sound]
        return np.stack([known[knot] for knot in KNOTS], axis=2)

    def _diagonals(self, globals_: np.ndarray, means: np.ndarray) -> np.ndarray:
        structure, hessian = self.block.structure, self._hessian
        points = list(structure.joined(globals_, means)[:, None])
        return np.array(
            side_by_side(
                lambda point: sparsity.diagonal(hessian, point, structure), points, self.block.target
            )
        )

    def _precision_times_draws(self, fitted: Fitted) -> np.ndarray:
        """The whitened precision times each pair's draw, side by side; shape (K, pairs * N)."""
        gradients = fitted.gradients[..., fitted.globals.shape[1] :]
        halves = np.exp(fitted.log_scale)[:, None] * (gradients[:, 1::2] - gradients[:, ::2]) / 2
        products = self.block.factor.pull_back(halves.reshape(-1, halves.shape[2]))
        return np.nan_to_num(products).astype(float).reshape(len(halves), -1)


def _polynomial(values: dict[float, np.ndarray], at: float) -> np.ndarray:
    """Lagrange's polynomial through `values`."""
    weights = [np.prod([(at - b) / (a - b) for b in values if b != a]) for a in values]
    return np.tensordot(weights, list(values.values()), 1)
