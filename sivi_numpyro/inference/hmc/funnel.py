"""Non-centred coordinates for a funnel that the model's distributions do not show, as under `numpyro.factor`.

    theta = v + (exp(power * (v[scale] - middle)) - 1) * P (v - centre)

The scale is the latent along which most gradients grow. P projects onto the directions whose curvature
changes with it, such as the differences between group means and their common mean.
"""

from typing import NamedTuple

import numpy as np

from sivi_numpyro.inference.hmc.kernel import PullBack
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import values_and_gradients

# In a funnel, one sd of its scale changes the logarithm of the others' gradients by more than this.
_NARROWING = 0.3
# The curvature is dense, and takes three gradients for each latent.
_MOST_LATENTS = 500


class Funnel(NamedTuple):
    """P is `into @ back`, with shapes (D, r) and (r, D). `scales` (1,) is the position of the scale."""

    scales: np.ndarray
    middle: float
    power: float
    centre: np.ndarray
    into: np.ndarray
    back: np.ndarray

    @classmethod
    def of(cls, target: Target, thetas: np.ndarray) -> "Funnel | None":
        """The coordinates, if draws (S, D) show a funnel."""
        if target.size > _MOST_LATENTS:
            return None

        def gradients(points: np.ndarray) -> np.ndarray:
            return values_and_gradients(target.density, target.params, points)[1].astype(float)

        thetas = thetas[:: -(-len(thetas) // 256)]
        middle, sds, sizes = thetas.mean(0), thetas.std(0), abs(gradients(thetas))
        growth = np.log(np.median(sizes / np.median(sizes, axis=0), axis=1)) @ (thetas - middle) / sds
        if not abs(growth[scale := abs(growth).argmax()]) > _NARROWING * len(thetas):
            return None

        # Gradients and curvatures, in units of the sds, at three values of the scale that lead into the neck.
        stride, others = np.sign(growth[scale]) * sds[scale], np.arange(target.size) != scale
        points = middle + np.vstack([0 * sds, np.diag(0.1 * sds)[others]])
        slopes = np.array([gradients(points + k * stride * ~others) for k in range(3)])
        changes = np.diff((slopes * sds)[..., others], axis=0)
        first, second = (changes[:, :1] - changes[:, 1:]) / 0.1
        if not (np.isfinite(changes).all() and np.trace(second) > np.trace(first) > 0):
            return None
        values, vectors = np.linalg.eigh((first + first.T) / 2)
        kept = values > 0.01 * np.median(abs(values))
        axes, centre = np.insert(vectors[:, kept], scale, 0, axis=0), middle.copy()
        centre += sds * (axes @ (changes[0, 0] @ vectors[:, kept] / values[kept]))
        power = -np.log(np.trace(second) / np.trace(first)) / (2 * stride)
        into, back = (matrix.astype(thetas.dtype) for matrix in (axes / sds[:, None], axes.T * sds))
        return cls(np.array([scale]), float(middle[scale]), float(power), centre, into, back)

    def linearised(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, PullBack]:
        log_width, part = (
            self.power * (v[:, self.scales] - self.middle),
            (v - self.centre) @ self.into @ self.back,
        )

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            pulled = gradient + np.expm1(log_width) * (gradient @ self.back.T @ self.into.T)
            by_width = np.exp(log_width) * np.vecdot(gradient, part)[:, None] + len(self.back)
            pulled[:, self.scales] += self.power * by_width
            return pulled

        return v + np.expm1(log_width) * part, len(self.back) * log_width[:, 0], pull_back

    def whiten(self, thetas: np.ndarray) -> np.ndarray:
        shrinking = np.expm1(-self.power * (thetas[:, self.scales] - self.middle))
        return thetas + shrinking * ((thetas - self.centre) @ self.into @ self.back)
