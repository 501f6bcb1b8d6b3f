"""The Gaussian of the block, which is all latents but the globals, fitted at several values of the globals.

    block = mean + exp(log_scale) * offset

The offsets are fixed draws from one factor. Every array's first axis runs over the K values of the globals,
so that all of them share each call of the density and each product with the factor.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sivi_numpyro.gaussian.sparse import Sparse
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import values_and_gradients
from sivi_numpyro.target.sparsity import Structure
from sivi_numpyro.validation import float_dtype

# Each site's scales are fitted apart, at the cost of an evaluation. Smaller sites than these share.
_MOST_SITES = 8
# Pairs of steps and changes of gradient that L-BFGS remembers.
_MEMORY = 5


class Fitted(NamedTuple):
    """Globals (K, G), the block's means and log scales (K, N), and what the draws there show.

    `elbo` (K,) leaves out the factor's log-determinant. `gradients` (K, S, G + N) are the log-density's.
    """

    globals: np.ndarray
    mean: np.ndarray
    log_scale: np.ndarray
    elbo: np.ndarray
    gradients: np.ndarray

    def take(self, rows: Any) -> "Fitted":
        return Fitted(*(array[rows] for array in self))

    def put(self, rows: np.ndarray, other: "Fitted") -> None:
        for own, new in zip(self, other, strict=True):
            own[rows] = new


@dataclass(frozen=True, eq=False)
class SharedFactor:
    """Fits that share a `factor`, and antithetic `offsets` (S, N) that were drawn with it.

    `scale_error` (N,) is the gradient in the log scales that few draws show where the true one is zero. It is
    taken off, as a control variate.
    """

    target: Target
    structure: Structure
    factor: Sparse
    offsets: np.ndarray
    scale_error: Any = 0.0

    def points(self, globals_: np.ndarray, mean: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
        """The draws (K, S, D)."""
        return self.structure.joined(
            globals_[:, None], mean[:, None] + np.exp(log_scale)[:, None] * self.offsets
        )

    def evaluate(self, globals_: np.ndarray, mean: np.ndarray, log_scale: np.ndarray) -> Fitted:
        target, points = self.target, self.points(globals_, mean, log_scale)
        values, gradients = values_and_gradients(
            target.density, target.params, points.reshape(-1, target.size)
        )
        gradients = gradients[:, self.structure.order].reshape(points.shape)
        elbo = values.reshape(points.shape[:2]).mean(1) + log_scale.sum(1)
        finite = np.isfinite(elbo) & np.isfinite(gradients).all((1, 2))
        return Fitted(
            globals_.copy(), mean.copy(), log_scale.copy(), np.where(finite, elbo, -np.inf), gradients
        )

    def best_of(self, globals_: np.ndarray, guesses: Sequence[Sequence[np.ndarray]]) -> Fitted:
        """For each value of the globals, the best of some guesses at the means and log scales."""
        count, parts = len(globals_), (np.concatenate(part) for part in zip(*guesses, strict=True))
        every = self.evaluate(np.tile(globals_, (len(guesses), 1)), *parts)
        return every.take(
            self._merit(every).reshape(len(guesses), count).argmax(0) * count + np.arange(count)
        )

    def slopes(self, fitted: Fitted) -> np.ndarray:
        """The ELBO's gradient (K, 2, N) in the means and in the log scales."""
        gradients = fitted.gradients[..., len(self.structure.globals) :]
        by_scale = 1 + np.exp(fitted.log_scale) * np.einsum("ksn,sn->kn", gradients, self.offsets) / len(
            self.offsets
        )
        return np.stack([gradients.mean(1, dtype=float), by_scale], axis=1)

    def settle(
        self, fitted: Fitted, iterations: int, tolerance: float, patterns: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """Raise the ELBO in place by L-BFGS, from Newton's step. Gives the nats (K,) that it still promises.

        The log scales move only if there are `patterns`, each (K, N): by a multiple of each in each site.
        SciPy's L-BFGS would stop at the rounding error of float32 values, which the gradients do not have.
        """
        error = np.stack(np.broadcast_arrays(0.0, np.zeros(fitted.mean.shape[1]) + self.scale_error))
        gradient, newton = self.slopes(fitted) - error, self._newton(fitted, patterns)
        promised, length, left = (
            np.full(len(gradient), np.inf),
            np.ones(len(gradient)),
            np.full(len(gradient), iterations),
        )
        history: list[np.ndarray] = []
        rows = np.flatnonzero(np.isfinite(fitted.elbo))
        while len(rows):
            step = _quasi_newton(gradient[rows], [pair[:, rows] for pair in history], newton, rows)
            promised[rows] = _dot(step, gradient[rows]).ravel() / 2
            going = (promised[rows] > tolerance) & (left[rows] > 0) & (length[rows] > 1e-6)
            rows, step = rows[going], step[going]
            if not len(rows):
                break
            step *= (length[rows] / np.maximum(1, abs(step[:, 1]).max(1)))[:, None, None]
            old = fitted.take(rows)
            trial = self.evaluate(old.globals, old.mean + step[:, 0], old.log_scale + step[:, 1])
            rise, new = self._merit(trial) - self._merit(old), self.slopes(trial) - error
            better, change = rise > -rounding(old.elbo), gradient[rows] - new
            # A step that overshot a little still shows the curvature along it.
            curved = (rise > -10 * promised[rows]) & (_dot(step, change).ravel() > 0)
            history = [*history[1 - _MEMORY :], np.zeros((2, *gradient.shape))]
            history[-1][:, rows[curved]] = step[curved], change[curved]
            fitted.put(rows[better], trial.take(better))
            gradient[rows[better]] = new[better]
            length[rows] = np.where(
                better, np.minimum(1, 4 * length[rows]), length[rows] / np.where(curved, 2, 4)
            )
            left[rows] -= better
        return promised

    @cached_property
    def site_masks(self) -> np.ndarray:
        """Which of the block (sites, N) belong to each site. Past a few sites, the small ones share a row."""
        sizes = [math.prod(shape) for _, shape in self.target.layout.shapes]
        site = np.repeat(np.arange(len(sizes)), sizes)[self.structure.block]
        present, counts = np.unique(site, return_counts=True)
        masks = site == present[np.argsort(-counts)][:, None]
        return np.logical_or.reduceat(masks, np.arange(min(len(masks), _MOST_SITES)))

    def _merit(self, fitted: Fitted) -> np.ndarray:
        return np.nan_to_num(
            fitted.elbo - (self.scale_error * fitted.log_scale).sum(1), nan=-np.inf, neginf=-np.inf
        )

    def _newton(self, fitted: Fitted, patterns: Sequence[np.ndarray]) -> Callable:
        """The function from gradients (k, 2, N), at some rows of `fitted`, to Newton's steps.

        A log scale's curvature is taken as 2, which it is where the precision is diagonal.
        """
        if patterns:
            masks, features = self.site_masks * 1.0, np.stack(patterns, axis=1)
            gram = np.stack([features[..., at] @ features[..., at].mT for at in self.site_masks], axis=1)
            inverse = np.linalg.inv(gram + 1e-4 * masks.sum(1)[:, None, None] * np.eye(len(patterns)))

        def newton(gradient: np.ndarray, rows: np.ndarray) -> np.ndarray:
            scale, step = np.exp(fitted.log_scale[rows]), np.zeros_like(gradient)
            step[:, 0] = scale * self.factor.stretch(self.factor.pull_back(scale * gradient[:, 0]))
            if patterns:
                by_site = (features[rows] * gradient[:, 1:]) @ masks.T
                multiples = np.einsum("ksfg,kgs->kfs", inverse[rows], by_site)
                step[:, 1] = (features[rows] * (multiples @ masks)).sum(1) / 2
            return step

        return newton


def rounding(elbo: Any) -> Any:
    """The nats by which two equal values of this size may differ."""
    return 0.01 + 4 * float(np.finfo(float_dtype()).eps) * abs(elbo)


def _quasi_newton(
    gradient: np.ndarray, history: list[np.ndarray], newton: Callable, rows: np.ndarray
) -> np.ndarray:
    """The recursion of L-BFGS. A pair of zeros in the `history` has no effect."""
    if not history:
        return newton(gradient, rows)
    step, change = history[-1]
    curvature = np.maximum(_dot(step, change), 1e-300)
    along = _dot(step, gradient) / curvature
    direction = _quasi_newton(gradient - along * change, history[:-1], newton, rows)
    return direction + (along - _dot(change, direction) / curvature) * step


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.vecdot(a, b).sum(1)[:, None, None]
