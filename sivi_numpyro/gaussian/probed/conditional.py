"""A sparse Gaussian whose mean and precision move with a few global latents.

    globals = loc + root t
    block   = mean(t) + scale(t) * factor z        so its precision is  Q / (scale(t) scale(t)')

With `factor` fixed, no draw needs a factorisation. The scales keep the diagonal of the precision right as the
globals move, which centres a latent where the data rule and non-centres it where its prior does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicHermiteSpline

from sivi_numpyro.gaussian.factors import matmul
from sivi_numpyro.gaussian.sparse import Sparse

# Where along each whitened global the mean and the scales are tabulated.
KNOTS = np.array([-6.0, -3.0, -1.0, 0.0, 1.0, 3.0, 6.0])


def _cardinal_spline() -> CubicHermiteSpline:
    """One curve for each knot, one there and zero at the others, with a straight piece at each end."""
    values = np.eye(len(KNOTS))
    slopes = np.gradient(values, KNOTS, axis=0)
    values = np.vstack([values[0] - slopes[0], values, values[-1] + slopes[-1]])
    return CubicHermiteSpline(
        np.r_[KNOTS[0] - 1, KNOTS, KNOTS[-1] + 1], values, np.pad(slopes, ((1, 1), (0, 0)), "edge")
    )


_SPLINE = _cardinal_spline()


class Conditional(NamedTuple):
    """The map from standard normal u = (t, z), of G globals and N others, to the latents.

    Attributes:
        position: Shape (D,), where each latent lies among (globals, block).
        loc, root: Shapes (G,) and (G, G).
        mean: Shape (N,), at t = 0.
        shifts, log_scales: Shape (G * knots, N): what each global adds at each knot.
        inside: Shape (N,). Where it is one the scale multiplies the shifted mean too, as it does in a
            non-centred hierarchy.
        log_det: Of the map at t = 0.
    """

    position: Any
    loc: Any
    root: Any
    mean: Any
    shifts: Any
    log_scales: Any
    inside: Any
    factor: Sparse
    log_det: Any

    def transform(self, u: Any) -> Any:
        """The latents (..., D) at `u` (..., D)."""
        t, z = u[..., : len(self.loc)], u[..., len(self.loc) :]
        return self.place(t, self.stretch(z))

    def stretch(self, z: Any) -> Any:
        """The block's offsets (..., N) for standard normal `z` (..., N)."""
        return _stretch(self.factor, z) if isinstance(z, jax.Array) else self.factor.stretch(z)

    def whiten(self, thetas: np.ndarray) -> np.ndarray:
        """The inverse of `transform`, for `thetas` (S, D) on the host."""
        count = len(self.loc)
        globals_, block = np.hsplit(thetas[:, np.argsort(self.position)], [count])
        t = np.linalg.solve(self.root, (globals_ - self.loc).T).T
        centre = self.place(t, np.zeros_like(block))[:, np.argsort(self.position)[count:]]
        return np.hstack(
            [t, self.factor.whiten((block - centre) / np.exp(_knot_weights(t) @ self.log_scales))]
        )

    def growth(self, u: Any) -> Any:
        """By how much (...) the map's log-determinant at `u` exceeds `log_det`."""
        return matmul(_knot_weights(u[..., : len(self.loc)]), self.log_scales.sum(1))

    def place(self, t: Any, offsets: Any) -> Any:
        """The latents for `t` (..., G) and `offsets` (..., N) that the factor has already stretched."""
        xp: Any = jnp if isinstance(offsets, jax.Array) else np
        weights = _knot_weights(t)
        shift, widening = matmul(weights, self.shifts), xp.expm1(matmul(weights, self.log_scales))
        block = self.mean + (shift + offsets + widening * (offsets + self.inside * (self.mean + shift)))
        return xp.concatenate([self.loc + matmul(t, self.root.T), block], axis=-1)[..., self.position]

    def linearised(self, t: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, Callable]:
        """`place` (S, D) and `growth` (S,) on the host, and a function that pulls a gradient back.

        It takes a log-density's gradient in the latents to that of its sum with `growth`, in t and `offsets`.
        """
        weights, slopes = _knot_weights(t), _SPLINE(t.clip(KNOTS[0], KNOTS[-1]), 1).astype(t.dtype)
        shift, log_scale = weights @ self.shifts, weights @ self.log_scales
        widening, scaled = np.expm1(log_scale), offsets + self.inside * (self.mean + shift)
        block = self.mean + (shift + offsets + widening * scaled)
        thetas = np.hstack([self.loc + t @ self.root.T, block])[:, self.position]

        def pull_back(gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            ordered = np.empty_like(gradient)
            ordered[:, self.position] = gradient
            by_globals, by_block = ordered[:, : len(self.loc)], ordered[:, len(self.loc) :]
            by_offsets = by_block * (1 + widening)
            by_weights = (by_block * (1 + widening * self.inside)) @ self.shifts.T
            by_weights += (by_offsets * scaled + 1) @ self.log_scales.T
            return by_globals @ self.root + np.vecdot(by_weights.reshape(slopes.shape), slopes), by_offsets

        return thetas, log_scale.sum(1, dtype=float), pull_back


@jax.custom_vjp
def _stretch(factor: Sparse, z: jax.Array) -> jax.Array:
    # JAX's own transpose of the sweep would copy the whole vector at every stack.
    return factor.stretch(z)


_stretch.defvjp(lambda factor, z: (factor.stretch(z), factor), lambda factor, g: (None, factor.pull_back(g)))


def _knot_weights(t: Any) -> Any:
    """Weights (..., G * knots) that interpolate between the knots, and go straight on beyond them."""
    xp: Any = jnp if isinstance(t, jax.Array) else np
    piece = (t[..., None] >= xp.asarray(KNOTS, t.dtype)).sum(-1)
    past = (t - xp.asarray(_SPLINE.x, t.dtype)[piece])[..., None]
    a, b, c, d = xp.asarray(_SPLINE.c, t.dtype)[:, piece]
    return (((a * past + b) * past + c) * past + d).reshape(*t.shape[:-1], t.shape[-1] * len(KNOTS))
