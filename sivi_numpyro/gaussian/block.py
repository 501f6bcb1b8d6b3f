"""The Gaussian of the latents that are not global, fitted at given values of the globals."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from sivi_numpyro.gaussian.precision import Precision
from sivi_numpyro.target import sparsity
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.hessian import Hessian
from sivi_numpyro.target.threads import side_by_side
from sivi_numpyro.validation import float_dtype

# Two antithetic pairs are enough for differences between nearby globals, in which most noise cancels.
_FEW_DRAWS = 4
_MOST_SITES = 8
_UNMOVED = 2e-3


class Fitted(NamedTuple):
    """Globals (G,), the block's mean and log scales (N,), and what the draws there show.

    `elbo` leaves out the factor's log-determinant. `gradients` (S, D) are in the target's order.
    """

    globals: np.ndarray
    mean: np.ndarray
    log_scale: np.ndarray
    elbo: float
    gradients: np.ndarray


@dataclass(frozen=True, eq=False)
class Block:
    """Fits that share a precision, and antithetic `offsets` (S, N) that were drawn with it."""

    target: Target
    structure: sparsity.Structure
    precision: Precision
    offsets: np.ndarray

    def points(self, globals_: np.ndarray, mean: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
        """The draws (S, D)."""
        return self.structure.joined(globals_, mean + np.exp(log_scale) * self.offsets)

    def evaluate(self, globals_: np.ndarray, mean: np.ndarray, log_scale: np.ndarray) -> Fitted:
        values, gradients = values_and_gradients(self.target, self.points(globals_, mean, log_scale))
        elbo = values.mean() + log_scale.sum()
        finite = np.isfinite(elbo) and np.isfinite(gradients).all()
        return Fitted(globals_, mean, log_scale, elbo if finite else -np.inf, gradients)

    def settle(self, fitted: Fitted, iterations: int, tolerance: float) -> tuple[Fitted, float]:
        """Move the mean by L-BFGS, from Newton's step. Also gives the nats that a further step promises.

        SciPy's would stop at the rounding error of float32 values, which the gradients do not have.
        """
        factor, scale = self.precision.factor, np.exp(fitted.log_scale)

        def whitened(fitted: Fitted) -> np.ndarray:
            return factor.pull_back(scale * fitted.gradients.mean(0)[self.structure.block]).astype(float)

        if not np.isfinite(fitted.elbo):
            return fitted, np.inf
        history: list[tuple[np.ndarray, np.ndarray]] = []
        gradient = whitened(fitted)
        for _ in range(iterations):
            if gradient @ gradient / 2 < tolerance:
                break
            step = _quasi_newton(gradient, history)
            move = scale * factor.stretch(step)
            for length in 4.0 ** -np.arange(10):
                trial = self.evaluate(fitted.globals, fitted.mean + length * move, fitted.log_scale)
                if trial.elbo > fitted.elbo - rounding(fitted.elbo):
                    break
            else:
                break
            fitted, before, gradient = trial, gradient, whitened(trial)
            if step @ (before - gradient) > 0:
                history.append((length * step, before - gradient))
        return fitted, gradient @ gradient / 2

    def scale_gradient(self, fitted: Fitted) -> np.ndarray:
        """The ELBO's gradient (N,) in the log scales."""
        return 1 + np.exp(fitted.log_scale) * (self.offsets * fitted.gradients[:, self.structure.block]).mean(
            0
        )

    @cached_property
    def site_masks(self) -> np.ndarray:
        """Which of the block (sites, N) belong to each site. Past a few sites, the small ones share a row."""
        sizes = [math.prod(shape) for _, shape in self.target.layout.shapes]
        site = np.repeat(np.arange(len(sizes)), sizes)[self.structure.block]
        present, counts = np.unique(site, return_counts=True)
        masks = site == present[np.argsort(-counts)][:, None]
        return np.logical_or.reduceat(masks, np.arange(min(len(masks), _MOST_SITES)))


class Follower:
    """Refits the block at other globals with the same factor, by moving its mean and rescaling it."""

    def __init__(self, block: Block, hessian: Hessian, fitted: Fitted):
        self.block, self.hessian = replace(block, offsets=block.offsets[:_FEW_DRAWS]), hessian
        self.base = self.block.settle(self.block.evaluate(*fitted[:3]), 10, 0.002)[0]
        self._diagonal = self._diagonal_at(self.base)
        # The base's scales are right, so this is the error of having few draws, and is taken off elsewhere.
        self._scale_noise = self.block.scale_gradient(self.base)

    def follow(self, globals_: np.ndarray, guesses: list[tuple[np.ndarray, np.ndarray]]) -> Fitted:
        """The block at `globals_`, from the best of some guesses at its mean and log scales."""
        block = self.block
        fitted = max((block.evaluate(globals_, *guess) for guess in guesses), key=self._merit)
        fitted = block.settle(fitted, 1, 0.5)[0]
        if not np.isfinite(fitted.elbo):
            return fitted
        # A global that sets no scale among the locals, or among the hubs, leaves their diagonal as it was.
        off = (abs(block.scale_gradient(fitted) - self._scale_noise) > _UNMOVED) | (
            abs(fitted.log_scale) > _UNMOVED
        )
        moved = [bool(part.any()) for part in np.split(off, [len(block.structure.locals)])]
        if not any(moved):
            return block.settle(fitted, 8, 0.005)[0]
        ratio = self._diagonal / self._diagonal_at(fitted, *moved)
        usable = (self._diagonal > 0) & (ratio > 0) & np.isfinite(ratio)
        by_diagonal = block.evaluate(globals_, fitted.mean, np.log(np.where(usable, ratio, 1)) / 2)
        fitted = max(self._rescaled(fitted), self._rescaled(by_diagonal), key=self._merit)
        return block.settle(fitted, 8, 0.005)[0]

    def strain(self, fitted: Fitted) -> np.ndarray:
        """The whitened precision at `fitted` times each pair's draw, over root pairs; shape (pairs, N)."""
        gradients = fitted.gradients[:, self.block.structure.block]
        halves = np.exp(fitted.log_scale) * (gradients[1::2] - gradients[::2]) / 2
        return self.block.precision.factor.pull_back(halves) / np.sqrt(len(halves))

    def _merit(self, fitted: Fitted) -> float:
        return fitted.elbo - self._scale_noise @ fitted.log_scale if np.isfinite(fitted.elbo) else -np.inf

    def _diagonal_at(self, fitted: Fitted, *wanted: bool) -> np.ndarray:
        structure = self.block.structure
        point = structure.joined(fitted.globals, fitted.mean[None])
        return sparsity.diagonal(self.hessian, point, structure, *wanted)

    def _rescaled(self, fitted: Fitted) -> Fitted:
        """Newton's steps on two numbers for each site: the level of its log scales, and their size.

        The diagonal alone misleads where the precision is far from diagonal.
        """
        block, halves = self.block, self.block.offsets[::2]
        features = np.vstack([block.site_masks, block.site_masks * fitted.log_scale])
        features = features[features.any(1)]
        features /= np.linalg.norm(features, axis=1, keepdims=True)
        curvature = features @ features.T
        for offset in halves:
            curvature += block.precision.times(features * offset) @ (features * offset).T / len(halves)
        for _ in range(3 if np.isfinite(fitted.elbo) else 0):
            gradient = features @ (block.scale_gradient(fitted) - self._scale_noise)
            step = np.linalg.lstsq(curvature, gradient, rcond=1e-4)[0] @ features
            trial = block.evaluate(
                fitted.globals, fitted.mean, fitted.log_scale + step / max(1, 2 * abs(step).max())
            )
            fitted = trial if np.isfinite(trial.elbo) else fitted
            if abs(step).max() < 0.1:
                break
        return fitted


def rounding(elbo: float) -> float:
    """The nats by which two equal values of this size may differ."""
    return 0.01 + 4 * float(np.finfo(float_dtype()).eps) * abs(elbo)


def values_and_gradients(target: Target, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-density (S,) and its gradient (S, D), from one compiled program whatever S is."""
    count, shape = len(points), (-(-len(points) // _FEW_DRAWS), _FEW_DRAWS, target.size)
    batches = np.resize(points, shape).astype(float_dtype())
    with side_by_side(target) as spread:
        results = spread(lambda batch: jax.device_get(_values_and_gradients(target, batch)), list(batches))
    values, gradients = (np.concatenate(parts, dtype=float)[:count] for parts in zip(*results, strict=True))
    return values, gradients


@compiled
def _values_and_gradients(target: Target, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    batch = target.density.quickest_batch(len(points))
    return jax.lax.map(jax.value_and_grad(target.log_density), points, batch_size=batch)


def _quasi_newton(gradient: np.ndarray, history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    if not history:
        return gradient
    step, change = history[-1]
    along = step @ gradient / (step @ change)
    direction = _quasi_newton(gradient - along * change, history[:-1])
    return direction + (along - change @ direction / (step @ change)) * step
