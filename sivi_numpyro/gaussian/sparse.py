"""The factor of a Gaussian whose precision is sparse, but for some dense rows and a part of low rank."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from sivi_numpyro.gaussian.factors import matmul


class Stack(NamedTuple):
    """B fronts of an inverse Cholesky factor: x[nodes[b, :own]] = weights[b] @ x[nodes[b]].

    `nodes` (B, own + later) are padded with the number of nodes, and `weights` is (B, own, own + later).
    """

    nodes: Any
    weights: Any


class Sparse(NamedTuple):
    """A square root of the covariance of L locals followed by H hubs. Products take arrays (..., L + H).

    Attributes:
        stacks: The locals given the hubs, in the order of elimination.
        hub_root: Shape (H, H), a square root of the hubs' covariance.
        hub_effect: Shape (H, L), how the locals' mean follows the hubs.
        directions, boost: Orthonormal whitened directions (r, L + H), whose sds are 1 + `boost` (r,).
    """

    stacks: tuple[Stack, ...]
    hub_root: Any
    hub_effect: Any
    directions: Any
    boost: Any
    log_det: Any

    def stretch(self, z: Any) -> Any:
        xp, own, hubs = self._split(self._boosted(z, self.boost))
        hubs = matmul(hubs, self.hub_root.T)
        own = _sweep(self.stacks, own, transposed=False) + matmul(hubs, self.hub_effect)
        return xp.concatenate([own, hubs], axis=-1)

    def pull_back(self, gradient: Any) -> Any:
        xp, own, hubs = self._split(gradient)
        hubs = matmul(hubs + matmul(own, self.hub_effect.T), self.hub_root)
        return self._boosted(
            xp.concatenate([_sweep(self.stacks, own, transposed=True), hubs], axis=-1), self.boost
        )

    def whiten(self, offset: Any) -> Any:
        xp, own, hubs = self._split(offset)
        own = _unsweep(xp, self.stacks, own - matmul(hubs, self.hub_effect))
        hubs = xp.linalg.solve(self.hub_root, hubs[..., None])[..., 0]
        return self._boosted(xp.concatenate([own, hubs], axis=-1), 1 / (1 + self.boost) - 1)

    def _split(self, x: Any) -> tuple[Any, Any, Any]:
        xp = np if all(isinstance(a, np.ndarray) for a in (x, self.hub_root)) else jnp
        x, count = xp.asarray(x, self.hub_root.dtype), self.hub_effect.shape[1]
        return xp, x[..., :count], x[..., count:]

    def _boosted(self, z: Any, boost: Any) -> Any:
        return z + matmul(matmul(z, self.directions.T) * boost, self.directions) if len(boost) else z


def _sweep(stacks: tuple[Stack, ...], x: Any, transposed: bool) -> Any:
    """One triangular solve for `x` (..., L). Draws lie last meanwhile, so that gathers copy rows."""
    if not stacks:
        return x
    shape, on_host = x.shape, isinstance(x, np.ndarray)
    x = (np if on_host else jnp).pad(x.reshape(-1, shape[-1]).T, ((0, 1), (0, 0)))
    for nodes, weights in stacks if transposed else stacks[::-1]:
        count = weights.shape[1]
        own, later = nodes[:, :count], nodes[:, count:]
        new = matmul(weights.mT, _take(x, own)) if transposed else matmul(weights, _take(x, nodes))
        if on_host:
            x[own] = new[:, :count]
        else:
            x = x.at[own].set(new[:, :count], mode="promise_in_bounds", wrap_negative_indices=False)
        if transposed and later.size:
            x = _add_at(x, later, new[:, count:])
    return x[:-1].T.reshape(shape)


def _unsweep(xp: Any, stacks: tuple[Stack, ...], x: Any) -> Any:
    """The inverse of a sweep, in which no front waits for another."""
    padded = xp.pad(x.reshape(math.prod(x.shape[:-1]), x.shape[-1]).T, ((0, 1), (0, 0)))
    z = xp.zeros_like(padded)
    for nodes, weights in stacks:
        count = weights.shape[1]
        rest = padded[nodes[:, :count]] - matmul(weights[..., count:], padded[nodes[:, count:]])
        z = _add_at(z, nodes[:, :count], xp.linalg.solve(weights[..., :count], rest))
    return z[:-1].T.reshape(x.shape)


def _take(x: Any, nodes: Any) -> Any:
    if isinstance(x, jax.Array):
        return x.at[nodes].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return x[nodes]


def _add_at(x: Any, nodes: Any, values: Any) -> Any:
    if isinstance(x, jax.Array):
        return x.at[nodes].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    # As a sparse product, since `np.add.at` is slow on rows.
    ones = np.ones(nodes.size, x.dtype), nodes.ravel(), np.arange(nodes.size + 1)
    return x + sparse.csc_array(ones, (len(x), nodes.size)) @ values.reshape(nodes.size, -1)
