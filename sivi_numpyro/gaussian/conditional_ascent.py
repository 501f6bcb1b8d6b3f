"""Fit a `Conditional` by raising its ELBO in rounds.

A round refits the block's Gaussian at the current globals. It then follows the block one sd each way along
every global, which gives the gradient and curvature of their marginal, and takes a Newton step. The block's
mean answers to the gradients at draws and not at the mode, which is where a nested Laplace fit goes wrong.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sivi_numpyro.gaussian.block import Block, Fitted, Follower, rounding, values_and_gradients
from sivi_numpyro.gaussian.cholesky import Elimination
from sivi_numpyro.gaussian.conditional import KNOTS, Conditional
from sivi_numpyro.gaussian.precision import Precision
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.hessian import Hessian
from sivi_numpyro.target.sparsity import Structure
from sivi_numpyro.target.threads import side_by_side
from sivi_numpyro.validation import float_dtype

_DRAWS, _MOST_ROUNDS = 32, 50
# Array elements that one measurement of the precision may compute, before it averages over fewer draws.
_HESSIAN_WORK = 1e9
# The most that one step moves the logarithm of a scale, or any other constrained latent.
_LONGEST_STEP = 1.5
# Within this many sds of the top, steps allow for the factor's moving, up to this share of the curvature.
_NEAR, _MOST_SLACK = 12.0, 0.8


class Lost(FloatingPointError):
    """The ascent has come to where the density or its curvature is not finite."""


class _Axes(NamedTuple):
    """What following the block along each whitened global shows.

    Attributes:
        shifts, growths: Shape (G, N), the slopes of the block's mean and log scales.
        step: Shape (G,), Newton's step, damped. Without that it has `length` in the new units.
        whitening: Shape (G, G), from those new units to the present ones.
        slope_error: Shape (G,), by which the follower's few draws miss the ELBO's slope in the raw globals.
        slack: Shape (G, G), the curvature in the raw globals that is only due to holding the factor fixed.
    """

    follower: Follower
    shifts: np.ndarray
    growths: np.ndarray
    step: np.ndarray
    length: float
    whitening: np.ndarray
    slope_error: np.ndarray
    slack: np.ndarray

    def gain(self, fitted: Fitted, other: Fitted | None = None) -> float:
        """The rise of the ELBO from `other`, which by default is the base."""
        other = other or self.follower.base
        near, far = (one.globals - self.follower.base.globals for one in (other, fitted))
        return fitted.elbo - other.elbo + (self.slope_error + self.slack @ (far + near) / 2) @ (far - near)


class ConditionalAscent:
    """Its state is `fitted`, the `block` that this belongs to, and the triangular `root` of the globals."""

    def __init__(self, target: Target, hessian: Hessian, structure: Structure, elimination: Elimination):
        self.target, self.hessian, self.structure, self.elimination = target, hessian, structure, elimination
        z = np.random.default_rng(0).standard_normal((_DRAWS // 2, len(structure.block)))
        self._z = z / np.sqrt(np.mean(z**2, axis=0))
        products = structure.colour.max(initial=0) + len(structure.hubs) + 16
        self._hessian_pairs = int(min(_HESSIAN_WORK / (2 * products * target.density.work()), _DRAWS // 2))

    def run(self, point: np.ndarray, advance: Callable[[], Any]) -> tuple[Conditional, bool]:
        """The fit from `point` (D,), and whether it settled where the block is log-concave."""
        self._find_mode(point, advance)
        unit = self.structure.globals[:, None] == np.arange(len(point))
        curvature = self.hessian.times(self.block.points(*self.fitted[:3])[:2], unit)[unit]
        self.root = np.diag(np.fmin(abs(curvature) ** -0.5, np.where(self.structure.constrained, 0.3, 1e6)))
        for _ in range(_MOST_ROUNDS):
            advance()
            gained = self._draw_with(self._measure())
            axes = self._follow_axes()
            rescaled = abs(np.log(np.linalg.svdvals(axes.whitening))).max(initial=0)
            settled = gained < 1 + len(point) / 1000 and axes.length < 0.6 and rescaled < 0.7
            if settled:
                break
            self._move(axes)
            self.root = self.root @ axes.whitening
        else:
            self._draw_with(self._measure())
            axes = self._follow_axes()
        self.root = self.root @ axes.whitening
        return self._tabulated(axes), settled and self.block.precision.definite

    def _find_mode(self, point: np.ndarray, advance: Callable[[], Any]) -> None:
        """Newton's method on the block alone, until it is near enough to its mode for draws to make sense."""
        globals_, mean = point[self.structure.globals], point[self.structure.block]
        self._last_finite, zeros = point[None], np.zeros_like(mean)
        for _ in range(_MOST_ROUNDS):
            advance()
            precision = self._measure(self.structure.joined(globals_, mean[None]))
            self.block = Block(self.target, self.structure, precision, zeros[None])
            before = self.block.evaluate(globals_, mean, zeros)
            self.fitted = self.block.settle(before, 8, 0.5)[0]
            mean = self.fitted.mean
            if not self.fitted.elbo - before.elbo > len(mean) / 4 + rounding(before.elbo):
                break
        self._draw_with(precision)

    def _measure(self, points: np.ndarray | None = None) -> Precision:
        """The precision over `points`, or else over as many draws as it is cheap for, or else at the mean."""
        if points is None:
            points = self.block.points(*self.fitted[:3])
            averages = self._hessian_pairs and not self._is_quadratic(points[:2])
            points = points[: 2 * self._hessian_pairs] if averages else points.mean(0)[None]
        for _ in range(12):
            if precision := Precision.measure(self.hessian, self.structure, self.elimination, points):
                self._last_finite = points.mean(0)
                return precision
            # Second derivatives overflow long before the density does.
            points = 0.7 * points + 0.3 * self._last_finite
        raise Lost("the curvature of the log-density is not finite")

    def _is_quadratic(self, pair: np.ndarray) -> bool:
        """Whether the block's curvature is the same at two draws (2, D)."""
        first, second = (self.hessian.times(point[None], pair[:1] - pair[1:]) for point in pair)
        return np.allclose(first[0, self.structure.block], second[0, self.structure.block], 1e-3, 0)

    def _draw_with(self, precision: Precision) -> float:
        """Take new offsets and settle the mean under them. Gives the nats gained and still to be gained."""
        half = precision.factor.stretch(self._z).astype(float)
        offsets = np.stack([half, -half], axis=1).reshape(_DRAWS, -1)
        # Far out in a tail a Gaussian of the local curvature can be wild, and is narrowed until it is not.
        for width in 0.5 ** np.arange(30):
            self.block = Block(self.target, self.structure, precision, width * offsets)
            fitted = self.block.evaluate(self.fitted.globals, self.fitted.mean, np.zeros(half.shape[1]))
            if np.isfinite(fitted.elbo) and self.block.scale_gradient(fitted).mean() > -2:
                break
        else:
            raise Lost("the log-density or its gradient is not finite")
        self.fitted, remaining = self.block.settle(fitted, 10, 0.02)
        return remaining + self.fitted.elbo - fitted.elbo if width == 1 else np.inf

    def _follow_axes(self) -> _Axes:
        follower, self.reach = Follower(self.block, self.hessian, self.fitted), self._reach()
        pairs = self._each_axis(partial(self._both_ways, follower))
        shape = (len(pairs), len(self.fitted.mean))
        shifts = np.reshape([(above.mean - below.mean) / 2 for below, above in pairs], shape)
        growths = np.reshape([(above.log_scale - below.log_scale) / 2 for below, above in pairs], shape)

        def slope(block: Block, fitted: Fitted) -> np.ndarray:
            mean = fitted.gradients.mean(0)
            through_block = shifts @ mean[self.structure.block] + growths @ block.scale_gradient(fitted)
            return mean[self.structure.globals] @ self.root + through_block

        falls = [slope(follower.block, below) - slope(follower.block, above) for below, above in pairs]
        curvature = np.reshape(falls, self.root.shape) / 2
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        values = np.where(values > 0, np.maximum(values, 1e-2), np.maximum(-values, 0.25))
        covariance, gradient = vectors / values @ vectors.T, slope(self.block, self.fitted)
        whitening = np.linalg.cholesky(covariance)
        # Wider axes than this would measure the curvature of a scale somewhere else.
        whitening /= abs((self.root @ whitening)[self.structure.constrained]).max(0, initial=1.0)
        error = np.linalg.solve(self.root.T, gradient - slope(follower.block, follower.base))
        strains = [(follower.strain(above) - follower.strain(below)).ravel() / 2 for below, above in pairs]
        slack = _slack(np.reshape(strains, (len(pairs), -1 if pairs else 0)), vectors / np.sqrt(values))
        length = np.sqrt(gradient @ covariance @ gradient)
        slack *= length < _NEAR
        step = _damped_step(vectors * values @ vectors.T - slack, gradient, self.root / self.reach[:, None])
        inverse = np.linalg.inv(self.root)
        return _Axes(follower, shifts, growths, step, length, whitening, error, inverse.T @ slack @ inverse)

    def _reach(self) -> np.ndarray:
        """How far (G,) each global may go in one step: further if its curvature hardly changes on the way."""
        point = self.structure.joined(self.fitted.globals, self.fitted.mean[None])
        units = self.structure.globals[:, None] == np.arange(point.size)
        before = self.hessian.times(point, units)
        after = np.reshape([self.hessian.times(point + unit, unit[None]) for unit in units], before.shape)
        own = units | ~units.any(0)
        change = np.linalg.norm(own * (after - before), axis=1) / np.linalg.norm(own * before, axis=1)
        return _LONGEST_STEP / np.where(self.structure.constrained, 1, np.fmax(np.fmin(change, 1), 1e-12))

    def _each_axis(self, work: Callable[[int], Any]) -> list[Any]:
        with side_by_side(self.target) as spread:
            return spread(work, range(len(self.root)))

    def _both_ways(self, follower: Follower, axis: int) -> tuple[Fitted, Fitted]:
        """The block one unit below and above along an axis, which is shortened if that is far too much."""
        base = follower.base
        for _ in range(12):
            move = self.root[:, axis]
            above = follower.follow(base.globals + move, [(base.mean, base.log_scale)])
            below = follower.follow(base.globals - move, [(2 * base.mean - above.mean, -above.log_scale)])
            if 2 * base.elbo - above.elbo - below.elbo < 100 + 4 * rounding(base.elbo):
                return below, above
            self.root[:, axis] /= 5
        raise Lost("the log-density is not finite close to the current point")

    def _move(self, axes: _Axes) -> None:
        """Search along Newton's step with the block carried along, by shrinking or else by doubling it."""
        few, base, move = axes.follower.block, axes.follower.base, self.root @ axes.step
        shift, growth = axes.step @ axes.shifts, axes.step @ axes.growths
        longest = 1 / abs(np.r_[move / self.reach, growth / _LONGEST_STEP, 1e-9]).max()

        def at(length: float) -> Fitted:
            scaled = np.exp(length * growth) * (base.mean + length * (shift - growth * base.mean))
            means = (base.mean + length * shift, scaled, base.mean)
            guesses = (few.evaluate(base.globals + length * move, mean, length * growth) for mean in means)
            return few.settle(max(guesses, key=lambda fitted: fitted.elbo), 10, 0.1)[0]

        best = at(length := min(1.0, longest))
        while axes.gain(best) < -0.5 - rounding(base.elbo) and length > 1e-4:
            best = at(length := length / 3)
        while (
            1 <= length <= longest / 2 and axes.length > 2 and axes.gain(further := at(2 * length), best) > 0
        ):
            best, length = further, 2 * length
        mean = best.mean + (self.fitted.mean - base.mean) * np.exp(best.log_scale)
        if np.isfinite((moved := self.block.evaluate(best.globals, mean, best.log_scale)).elbo):
            self.fitted = self.block.settle(moved, 3, 1.0)[0]

    def _tabulated(self, axes: _Axes) -> Conditional:
        mean, factor, base = self.fitted.mean, self.block.precision.factor, axes.follower.base
        tables = np.reshape(self._each_axis(partial(self._along, axes)), (-1, 2, len(mean)))
        shifts, log_scales = tables[:, 0] - base.mean, tables[:, 1]
        scaled = (mean + shifts) * np.exp(-log_scales) - mean
        log_det = np.asarray(factor.log_det + np.log(np.diag(self.root)).sum())
        t = 1.5 * np.random.default_rng(0).standard_normal((_DRAWS // 2, len(self.root)))

        def conditional(inside: np.ndarray) -> Conditional:
            moves = np.where(inside, scaled, shifts), log_scales, inside * 1.0
            return Conditional(
                self.structure.position, base.globals, self.root, mean, *moves, factor, log_det
            )

        def elbo(inside: np.ndarray) -> float:
            thetas = conditional(inside).place(t, self.block.offsets[: len(t)])
            return np.nan_to_num(values_and_gradients(self.target, thetas)[0], nan=-1e30).mean()

        inside = np.zeros(len(mean), bool)
        for mask in self.block.site_masks:
            inside = max(inside, inside | mask, key=elbo)
        arrays = jax.tree.map(np.asarray, conditional(inside))
        return jax.tree.map(lambda x: x.astype(float_dtype() if x.dtype.kind == "f" else np.int32), arrays)

    def _along(self, axes: _Axes, axis: int) -> np.ndarray:
        """The mean and log scales (knots, 2, N) along an axis: fitted as far as the posterior reaches."""
        base = axes.follower.base
        known, fall = {0.0: np.stack([base.mean, base.log_scale])}, {1.0: 0.0, -1.0: 0.0}
        for knot in sorted(KNOTS, key=abs)[1:]:
            nearest = sorted(known, key=lambda other: abs(other - knot))
            guesses = [_polynomial({k: known[k] for k in nearest[:count]}, knot) for count in (3, 2)]
            known[knot], side = guesses[0], np.sign(knot)
            if fall[side] < 4:
                fitted = axes.follower.follow(
                    base.globals + knot * self.root[:, axis], list(map(tuple, guesses))
                )
                fall[side] = -axes.gain(fitted)
                if fall[side] < 200:
                    known[knot] = np.stack([fitted.mean, fitted.log_scale])
        return np.stack([known[knot] for knot in KNOTS])


def _damped_step(curvature: np.ndarray, gradient: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Levenberg's step (G,), with the least damping that keeps `limits @ step` between -1 and 1."""
    for damping in (0, *2.0 ** np.arange(-4, 60)):
        step = np.linalg.solve(curvature + damping * limits.T @ limits, gradient)
        if not abs(limits @ step).max(initial=0) > 1:
            break
    return step


def _slack(strains: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The missing information (G, G) of Louis (1982), without which the rounds would creep as EM does.

    Args:
        strains: Shape (G, pairs * N), the slopes of `Follower.strain` along each axis.
        root: Shape (G, G), a square root of the inverse of the curvature that this is a share of.
    """
    whitened = root.T @ np.nan_to_num(strains.astype(float))
    shares, vectors = np.linalg.eigh(whitened @ whitened.T / 2)
    vectors = np.linalg.solve(root.T, vectors)
    return vectors * np.minimum(shares, _MOST_SLACK) @ vectors.T


def _polynomial(values: dict[float, np.ndarray], at: float) -> np.ndarray:
    """Lagrange's polynomial through `values`."""
    weights = [np.prod([(at - b) / (a - b) for b in values if b != a]) for a in values]
    return np.tensordot(weights, list(values.values()), 1)
