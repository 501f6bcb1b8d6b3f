"""The factor of a Gaussian whose precision is sparse, but for some dense rows and a part of low rank."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier
from scipy import sparse

from sivi_numpyro.gaussian.factors import matmul


class Stack(NamedTuple):
    """B fronts of an inverse Cholesky factor: x[nodes[b, :own]] = weights[b] @ x[nodes[b]].

    `nodes` (B, own + later) are padded with the number of nodes, and `weights` is (B, own, own + later). Any
    nodes beyond that number are scratch, which begins at zero and is dropped at the end.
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
        own = sweep(self.stacks, own, transposed=False) + matmul(hubs, self.hub_effect)
        return xp.concatenate([own, hubs], axis=-1)

    def pull_back(self, gradient: Any) -> Any:
        xp, own, hubs = self._split(gradient)
        hubs = matmul(hubs + matmul(own, self.hub_effect.T), self.hub_root)
        return self._boosted(
            xp.concatenate([sweep(self.stacks, own, transposed=True), hubs], axis=-1), self.boost
        )

    def whiten(self, offset: Any) -> Any:
        xp, own, hubs = self._split(offset)
        own = _unsweep(xp, self.stacks, own - matmul(hubs, self.hub_effect))
        hubs = xp.linalg.solve(self.hub_root, hubs[..., None])[..., 0]
        return self._boosted(xp.concatenate([own, hubs], axis=-1), 1 / (1 + self.boost) - 1)

    def on_principal_axes(self) -> tuple["Sparse", tuple[np.ndarray, ...]]:
        """A factor of the same covariance, in which each z moves its front along one principal axis.

        Also gives the inverse transposes of its square blocks: one array for each stack, and then the hubs'.
        """
        count, stacks, directions = self.hub_effect.shape[1], [], self.directions.copy()
        for nodes, weights in self.stacks:
            weights = weights.copy()
            for front, block in zip(nodes[:, : weights.shape[1]], weights, strict=True):
                own = front[front < count]
                turn = _principal_axes(root := block[: len(own), : len(own)])
                root[:], directions[:, own] = root @ turn, directions[:, own] @ turn
            stacks.append(Stack(nodes, weights))
        turn = _principal_axes(self.hub_root)
        directions[:, count:] = directions[:, count:] @ turn
        hub_root = (self.hub_root @ turn).astype(self.hub_root.dtype)
        roots = [*(weights[..., : weights.shape[1]] for _, weights in stacks), hub_root]
        inverses = tuple(np.linalg.inv(root.mT.astype(float)).astype(root.dtype) for root in roots)
        return self._replace(stacks=tuple(stacks), hub_root=hub_root, directions=directions), inverses

    def push_forward(self, inverses: tuple[Any, ...], gradient: Any) -> Any:
        """The inverse of `pull_back` (S, L + H), by the `inverses` of `on_principal_axes`."""
        xp, own, hubs = self._split(self._boosted(gradient, 1 / (1 + self.boost) - 1))
        own, places, values = xp.pad(own.T, ((0, 1), (0, 0))), [], []
        for (nodes, weights), inverse in zip(self.stacks, inverses, strict=False):
            count = weights.shape[1]
            solved = matmul(inverse, take(own, nodes[:, :count]))
            passed = xp.concatenate([solved, -_transposed_product(weights, solved)[:, count:]], axis=1)
            places.append(nodes.ravel())
            values.append(passed.reshape(-1, len(gradient)))
        if places:
            own = add_at(xp.zeros_like(own), xp.concatenate(places), xp.concatenate(values))
        own = own[:-1].T
        return xp.hstack([own, matmul(hubs, inverses[-1].T) - matmul(own, self.hub_effect.T)])

    def _split(self, x: Any) -> tuple[Any, Any, Any]:
        xp = np if all(isinstance(a, np.ndarray) for a in (x, self.hub_root)) else jnp
        x, count = xp.asarray(x, self.hub_root.dtype), self.hub_effect.shape[1]
        return xp, x[..., :count], x[..., count:]

    def _boosted(self, z: Any, boost: Any) -> Any:
        return z + matmul(matmul(z, self.directions.T) * boost, self.directions) if len(boost) else z


def _principal_axes(root: np.ndarray) -> np.ndarray:
    """The rotation of the columns of `root` (n, n) onto the principal axes of its correlations.

    A column that moves a single latent stays, since the likelihood may be skewed along exactly that one.
    """
    unit, turn = root / np.linalg.norm(root.astype(float), axis=1, keepdims=True), np.eye(len(root))
    shared = np.count_nonzero(abs(unit) > 1e-4, axis=0) > 1
    turn[np.ix_(shared, shared)] = np.linalg.eigh(unit[:, shared].T @ unit[:, shared])[1]
    return turn


def _transposed_product(weights: Any, x: Any) -> Any:
    """weights' @ x, for `weights` (B, n, m) and `x` (B, n, S)."""
    if isinstance(x, np.ndarray):
        return matmul(weights.mT, x)
    # The barriers keep XLA from folding the transposes into the product, where they double its time.
    return optimization_barrier(matmul(optimization_barrier(x.mT), weights)).mT


def flush_subnormals(weights: np.ndarray) -> np.ndarray:
    """Zero in place the tiny `weights` that far-apart nodes give, since subnormal products are very slow."""
    weights *= abs(weights) > 1e-20
    return weights


def spare_rows(stacks: Sequence[Any], count: int) -> int:
    """Enough rows, after `count` nodes, for the padding and the scratch of these stacks."""
    return 1 + max(0, sum(len(one.nodes) * one.weights.shape[-2] for one in stacks) - count)


def sweep(stacks: tuple[Stack, ...], x: Any, transposed: bool) -> Any:
    """One triangular solve for `x` (..., L). Draws lie last meanwhile, so that gathers copy rows."""
    if not stacks:
        return x
    shape, on_host = x.shape, isinstance(x, np.ndarray)
    x = (np if on_host else jnp).pad(x.reshape(-1, shape[-1]).T, ((0, spare_rows(stacks, shape[-1])), (0, 0)))
    for nodes, weights in stacks if transposed else stacks[::-1]:
        count = weights.shape[1]
        own, later = nodes[:, :count], nodes[:, count:]
        new = _transposed_product(weights, take(x, own)) if transposed else matmul(weights, take(x, nodes))
        if on_host:
            x[own] = new[:, :count]
        else:
            x = x.at[own].set(new[:, :count], mode="promise_in_bounds", wrap_negative_indices=False)
        if transposed and later.size:
            x = add_at(x, later, new[:, count:])
    return x[: shape[-1]].T.reshape(shape)


def _unsweep(xp: Any, stacks: tuple[Stack, ...], x: Any) -> Any:
    """The inverse of a sweep, in which no front waits for another."""
    padded = xp.pad(x.reshape(math.prod(x.shape[:-1]), x.shape[-1]).T, ((0, 1), (0, 0)))
    z = xp.zeros_like(padded)
    for nodes, weights in stacks:
        count = weights.shape[1]
        rest = padded[nodes[:, :count]] - matmul(weights[..., count:], padded[nodes[:, count:]])
        z = add_at(z, nodes[:, :count], xp.linalg.solve(weights[..., :count], rest))
    return z[:-1].T.reshape(x.shape)


def take(x: Any, nodes: Any) -> Any:
    if isinstance(x, jax.Array):
        return x.at[nodes].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return x.take(nodes, axis=0)  # Three times as quick as indexing.


def add_at(x: Any, nodes: Any, values: Any) -> Any:
    if isinstance(x, jax.Array):
        return x.at[nodes].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    # As a sparse product, since `np.add.at` is slow on rows.
    ones = np.ones(nodes.size, x.dtype), nodes.ravel(), np.arange(nodes.size + 1)
    return x + sparse.csc_array(ones, (len(x), nodes.size)) @ values.reshape(nodes.size, -1)
