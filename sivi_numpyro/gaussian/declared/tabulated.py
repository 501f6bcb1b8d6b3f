"""A Gaussian whose mean and Cholesky factor are splines in the hyperparameters.

    hyperparameters = shear(loc + root t)
    coefficients    = mean(t) + U(t) exp(d(t)) z        U is unit triangular, so the log-determinant is sum(d)

U is applied front by front. Each stack of fronts is a sum of a few fixed matrices with moving weights, so no
draw needs a factorisation. However closely the splines follow the true conditional, this is an exact change
of variables.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sivi_numpyro.gaussian.declared.shear import shear, unshear_gradient
from sivi_numpyro.gaussian.declared.spline import Polyharmonic
from sivi_numpyro.gaussian.factors import matmul
from sivi_numpyro.gaussian.sparse import add_at, spare_rows, take


class MovingStack(NamedTuple):
    """B fronts: x[nodes[b, :own]] = (weights[b, 0] + sum over k of w[k] weights[b, k]) @ x[nodes[b]].

    Attributes:
        nodes: Shape (B, width), as in a `Stack`.
        weights: Shape (B, 1 + K, own, width).
        loadings: Shape (J, K), which take the knots' weights to w.
    """

    nodes: Any
    weights: Any
    loadings: Any


class Tabulated(NamedTuple):
    """The map from standard normal u = (t, z), of G hyperparameters and N coefficients, to the latents.

    Its tables have a row for each of J knots.

    Attributes:
        position: Shape (D,), where each latent lies among the hyperparameters and the coefficients.
        loc, root: Shapes (G,) and (G, G).
        slopes: Shape (G, G), those of the `shear`.
        metric: Shape (G, G). The `spline` is in `t @ metric`.
        mean, log_scale: Shape (N,), at the centre.
        shifts, log_scales: Shape (J, N), what each knot adds to those.
        log_det: Of the map at the centre.
    """

    position: Any
    loc: Any
    root: Any
    slopes: Any
    metric: Any
    mean: Any
    log_scale: Any
    shifts: Any
    log_scales: Any
    spline: Polyharmonic
    stacks: tuple[MovingStack, ...]
    log_det: Any

    def transform(self, u: Any) -> Any:
        """The latents (..., D) at `u` (..., D)."""
        return self._forward(u.reshape(-1, u.shape[-1]))[0].reshape(u.shape)

    def standardised(self, hyperparameters: np.ndarray) -> np.ndarray:
        """The t of `hyperparameters` (..., G) before the shear."""
        return (hyperparameters - self.loc) @ np.linalg.inv(self.root).T

    def growth(self, u: Any) -> Any:
        """By how much (...) the map's log-determinant at `u` exceeds `log_det`."""
        return matmul(
            self.spline.weights(matmul(u[..., : len(self.loc)], self.metric)), self.log_scales.sum(1)
        )

    def linearised(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """`transform` (S, D) and `growth` (S,) on the host, and a function that pulls a gradient back.

        It takes a log-density's gradient in the latents to that of its sum with `growth`, in u.
        """
        count, size = len(self.loc), len(self.mean)
        thetas, log_scales, scale, saved = self._forward(u)

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            ordered = np.zeros((count + size + spare_rows(self.stacks, size), len(u)), u.dtype)
            ordered[self.position] = gradient.T
            x = ordered[count:]
            by_weights = self.shifts @ x[:size]
            for (nodes, weights, loadings), (moving, parts) in zip(self.stacks, saved[::-1], strict=True):
                fronts, terms, own, width = weights.shape
                pull = take(x, nodes[:, :own])
                if terms > 1:
                    by_weights += loadings @ np.einsum("bkos,bos->ks", parts[:, 1:], pull)
                    pull = (pull[:, None] * moving[:, None]).reshape(fronts, -1, len(u))
                pull = _product(weights.reshape(fronts, -1, width).mT, pull)
                x[nodes[:, :own]] = pull[:, :own]
                x = add_at(x, nodes[:, own:], pull[:, own:]) if width > own else x
            by_z = x[:size].T * scale
            by_weights = by_weights.T + (by_z * u[:, count:] + 1) @ self.log_scales.T
            by_points = self.spline.pull_back(u[:, :count] @ self.metric, by_weights)
            by_h = unshear_gradient(self.loc + u[:, :count] @ self.root.T, self.slopes, ordered[:count].T)
            by_t = by_h @ self.root + by_points @ self.metric.T
            return np.hstack([by_t, by_z])

        return thetas, log_scales.sum(1, dtype=float), pull_back

    def _forward(self, u: Any) -> tuple[Any, ...]:
        """The latents (S, D), and what the way back needs."""
        on_host = isinstance(u, np.ndarray) and not isinstance(self.mean, jax.core.Tracer)
        xp: Any = np if on_host else jnp
        own: Any = jax.tree.map(np.asarray, self) if on_host and isinstance(self.mean, jax.Array) else self
        u = xp.asarray(u, own.mean.dtype)
        t, z = u[:, : len(own.loc)], u[:, len(own.loc) :]
        values = own.spline.weights(matmul(t, own.metric))
        log_scales = matmul(values, own.log_scales)
        scale = xp.exp(own.log_scale + log_scales)
        # Draws lie last meanwhile, so that gathers copy rows.
        x, saved = xp.pad((scale * z).T, ((0, spare_rows(own.stacks, z.shape[1])), (0, 0))), []
        for nodes, weights, loadings in own.stacks[::-1]:
            fronts, terms, count, width = weights.shape
            moving = xp.pad(matmul(values, loadings).T, ((1, 0), (0, 0)), constant_values=1)
            parts = _product(weights.reshape(fronts, -1, width), take(x, nodes)).reshape(
                fronts, terms, count, -1
            )
            new = parts[:, 0] if terms == 1 else (parts * moving[:, None]).sum(1)
            if on_host:
                x[nodes[:, :count]] = new
            else:
                x = x.at[nodes[:, :count]].set(new, mode="promise_in_bounds", wrap_negative_indices=False)
            saved.append((moving, parts))
        coefficients = own.mean + matmul(values, own.shifts) + x[: z.shape[1]].T
        thetas = xp.hstack([shear(own.loc + matmul(t, own.root.T), own.slopes), coefficients])[
            :, own.position
        ]
        return thetas, log_scales, scale, saved


def _product(matrices: Any, x: Any) -> Any:
    """matrices @ x, for shapes (B, m, n) and (B, n, S). OpenBLAS is quicker at the transpose."""
    return (x.mT @ matrices.mT).mT if isinstance(x, np.ndarray) else matmul(matrices, x)
