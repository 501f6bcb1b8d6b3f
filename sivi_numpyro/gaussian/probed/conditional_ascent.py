"""Fit a `Conditional` by raising its ELBO in rounds.

A round refits the block's Gaussian at the current globals, expands the ELBO's profile over the globals, and
takes a Newton step on that. The block's mean answers to the gradients at draws and not at the mode, which is
where a nested Laplace approximation goes wrong.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sivi_numpyro.gaussian.cholesky import Elimination
from sivi_numpyro.gaussian.probed.block import SharedFactor, rounding
from sivi_numpyro.gaussian.probed.conditional import Conditional
from sivi_numpyro.gaussian.probed.precision import measure_factor
from sivi_numpyro.gaussian.probed.profile import FEW_DRAWS, Local, NotFinite, Profile
from sivi_numpyro.gaussian.sparse import Sparse
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import values_and_gradients
from sivi_numpyro.target.hessian import Hessian
from sivi_numpyro.target.sparsity import Structure
from sivi_numpyro.validation import float_dtype

# The draws fill two batches of gradients. The rounds only end an ascent that will not settle.
_DRAWS, _MOST_ROUNDS = 32, 50
# How far the globals may end from the top, in sds of the profile. Those are narrower than the posterior's.
TOLERANCE = 0.8
# Array elements that one measurement of the precision may compute, before it averages over fewer draws.
_HESSIAN_WORK = 5e8
# The most that one step moves the logarithm of a scale, or any other latent that acts nonlinearly.
_LONGEST_STEP = 1.5
# Within this many sds of the top, steps allow for the missing information, up to this share of the curvature.
_NEAR, _MOST_MISSING = 12.0, 0.8
# The share of the curvature that may lie in kinks. Beyond it the rounds wander, and a dense start is quicker.
_MOST_UNSEEN = 0.15


class ConditionalAscent:
    """Its state is `fitted`, the `block` that this belongs to, and the triangular `root` of the globals."""

    def __init__(self, target: Target, hessian: Hessian, structure: Structure, elimination: Elimination):
        self.target, self.hessian, self.structure, self.elimination = target, hessian, structure, elimination
        z = np.random.default_rng(0).standard_normal((_DRAWS // 2, len(structure.block)))
        self._z = np.vstack(
            [part / np.sqrt(np.mean(part**2, axis=0)) for part in np.split(z, [FEW_DRAWS // 2])]
        )
        products = structure.colour.max(initial=0) + len(structure.hubs) + 16
        self._hessian_pairs = int(min(_HESSIAN_WORK / (2 * products * target.density.work()), _DRAWS // 2))
        self._last_step: tuple[np.ndarray, np.ndarray] | None = None

    def run(
        self, point: np.ndarray, note: Callable[[str], Any], tolerance: float, may_decline: bool
    ) -> tuple[Conditional, bool] | None:
        """The fit from `point` (D,), and whether it settled where the block is log-concave.

        With `may_decline` it is None for a density whose curvature the Hessian does not show.
        """
        self._find_mode(point)
        if may_decline and self._misses_kinks():
            return None
        self.root = np.diag(self._first_sds())
        slopes = np.zeros((2, len(self.root), len(self.structure.block)))
        missing, lingered = np.zeros(len(self.root)), 0
        for round_ in range(1, _MOST_ROUNDS + 1):
            points = self.block.points(*self.fitted[:3])[0]
            factor, definite = self._measure(
                points[: 2 * self._hessian_pairs] if self._hessian_pairs else points.mean(0)[None]
            )
            gained = self._draw_with(factor)
            profile = Profile(self.block, self.hessian, self.fitted)
            if not len(self.root):
                if settled := gained < 1 + len(point) / 1000:
                    break
                continue
            local = profile.expand(self.root.T, slopes)
            values, vectors = np.linalg.eigh(local.curvature)
            # Where the profile is flat or curves upwards, the axis grows by a bounded factor.
            values = np.where(values > 0, np.maximum(values, 1e-2), np.maximum(-values, 0.25))
            whitening = np.linalg.cholesky(vectors / values @ vectors.T)
            distance = float(np.linalg.norm(local.gradient @ whitening))
            note(f"round {round_}, {distance:.1f} sds from the top")
            # Wider axes than this would measure the curvature of a scale somewhere else.
            narrowed = whitening / abs((self.root @ whitening)[self.structure.constrained]).max(
                0, initial=1.0
            )
            rescaled = float(abs(np.log(np.linalg.svdvals(narrowed))).max())
            # On a flat ridge, noise in the gradient keeps the globals circling, and any point serves.
            lingered += distance < 5 * tolerance
            is_near = distance < tolerance * np.clip(lingered / 2, 1, 3)
            settled = gained < 1 + len(point) / 1000 and is_near and rescaled < 0.7
            if not settled and round_ < _MOST_ROUNDS:
                self._move(profile, local, whitening, distance)
            self.root, slopes = self.root @ narrowed, narrowed.T @ local.slopes
            missing = np.fmin(np.diag(narrowed.T @ local.missing @ narrowed), _MOST_MISSING)
            if settled:
                break
        note("tabulating")
        return self._tabulated(profile, slopes, missing), settled and definite

    def _find_mode(self, point: np.ndarray) -> None:
        """Newton's method on the block alone, until it is near enough to its mode for draws to make sense."""
        globals_, mean = point[None, self.structure.globals], point[None, self.structure.block]
        self._last_finite, zeros = point[None], np.zeros_like(mean)
        for _ in range(_MOST_ROUNDS):
            factor = self._measure(self.structure.joined(globals_, mean))[0]
            block = SharedFactor(self.target, self.structure, factor, zeros)
            self.fitted = block.evaluate(globals_, mean, zeros)
            before = self.fitted.elbo[0]
            remaining, mean = block.settle(self.fitted, 10, 0.5)[0], self.fitted.mean
            if remaining < 0.5 or not self.fitted.elbo[0] - before > mean.size / 4 + rounding(before):
                break
        self._draw_with(factor)

    def _misses_kinks(self) -> bool:
        """Whether gradients turn more over short steps than the Hessian says, as under a Laplace prior."""
        points = self.block.points(*self.fitted[:3])[0, ::4]
        steps = self.structure.joined(0 * self.fitted.globals[0], self.block.offsets[2::4] / 10)
        ends = values_and_gradients(
            self.target.density, self.target.params, [*(points - steps), *(points + steps)]
        )[1]
        turned = np.sum(steps * np.subtract(*np.split(ends, 2))) / 2
        bent = sum(
            np.sum(step * self.hessian.times(x[None], step[None]))
            for x, step in zip(points, steps, strict=True)
        )
        return bool(turned > (1 + _MOST_UNSEEN) * bent > 0)

    def _measure(self, points: np.ndarray) -> tuple[Sparse, bool]:
        for _ in range(12):
            if measured := measure_factor(self.hessian, self.structure, self.elimination, points):
                self._last_finite = points.mean(0)
                return measured
            # Second derivatives overflow long before the density does.
            points = 0.7 * points + 0.3 * self._last_finite
        raise NotFinite("the curvature of the log-density is not finite")

    def _draw_with(self, factor: Sparse) -> float:
        """Take new offsets and settle the mean under them. Gives the nats gained and still to be gained."""
        half = factor.stretch(self._z)
        offsets = np.stack([half, -half], axis=1).reshape(_DRAWS, -1)
        # Far out in a tail a Gaussian of the local curvature can be wild, and is narrowed until it is not.
        for halvings in range(30):
            self.block = SharedFactor(self.target, self.structure, factor, offsets / 2**halvings)
            fitted = self.block.evaluate(self.fitted.globals, self.fitted.mean, 0 * self.fitted.mean)
            if np.isfinite(before := fitted.elbo[0]) and self.block.slopes(fitted)[0, 1].mean() > -2:
                break
        else:
            raise NotFinite("the log-density or its gradient is not finite")
        self.fitted, remaining = fitted, self.block.settle(fitted, 10, 0.05)[0]
        return np.inf if halvings else remaining + fitted.elbo[0] - before

    def _gradients_along(self, index: Any, moves: np.ndarray) -> np.ndarray:
        """The gradients (moves, D) at one draw, with the global at `index` moved by each amount."""
        points = np.repeat(self.block.points(*self.fitted[:3])[0, :1], len(moves), axis=0)
        points[:, self.structure.globals[index]] += moves
        return values_and_gradients(self.target.density, self.target.params, points)[1].astype(float)

    def _first_sds(self) -> np.ndarray:
        """For each global (G,), a move in any units that changes the log-density by about a nat."""
        moves, sds = np.append(0, 8.0 ** np.arange(-8, 7)), []
        for index, position in enumerate(self.structure.globals):
            slopes = self._gradients_along(index, moves)[:, position]
            bends = abs(slopes - slopes[0]) * moves
            last = max(1, np.cumprod(bends < 4).sum() - 1)
            sds.append(moves[last] / np.sqrt(np.fmax(bends[last], 1 / 64)))
        return np.fmin(sds, np.where(self.structure.constrained, 0.3, np.inf))

    def _reach(self, wanted: np.ndarray) -> np.ndarray:
        """How far (G,) each global may go in a step: as far as `wanted`, if the gradient is linear."""
        reach = np.full(len(wanted), _LONGEST_STEP)
        for index in np.flatnonzero(~self.structure.constrained & (abs(wanted) > 2 * _LONGEST_STEP)):
            moves = 2 * wanted[index] / 2.0 ** np.arange(np.log2(4 * abs(wanted[index]) / _LONGEST_STEP))
            gradients = self._gradients_along(index, np.append(moves, 0))
            changes = (gradients[:-1] - gradients[-1])[
                :, np.append(self.structure.globals[index], self.structure.block)
            ]
            whole, half = changes[:-1], changes[1:]
            linear = np.linalg.norm(whole - 2 * half, axis=1) < 0.2 * np.linalg.norm(whole, axis=1)
            reach[index] = abs(moves[:-1])[linear].max(initial=_LONGEST_STEP)
        return reach

    def _newton_step(self, local: Local, whitening: np.ndarray, near: bool) -> tuple[np.ndarray, np.ndarray]:
        """A damped step (G,) in the raw globals, and the missing information (G, G) that it allows for.

        Without that allowance the rounds would creep, as the EM algorithm does.
        """
        to_raw = self.root @ whitening
        to_white, gradient = np.linalg.inv(to_raw), local.gradient @ whitening
        shares, vectors = np.linalg.eigh(whitening.T @ local.missing @ whitening)
        curvature = np.eye(len(shares)) - near * vectors * np.minimum(shares, _MOST_MISSING) @ vectors.T
        missing = to_white.T @ (np.eye(len(shares)) - curvature) @ to_white
        here = self.fitted.globals[0], gradient @ to_white
        if near and self._last_step:
            # The last step overshot if the gradient fell by more than this curvature says: BFGS's update.
            step, fall = to_white @ (here[0] - self._last_step[0]), (self._last_step[1] - here[1]) @ to_raw
            if step @ fall > step @ (expected := curvature @ step) > 0:
                curvature += np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / (
                    step @ expected
                )
        self._last_step = here if near else None
        # Levenberg's damping: the least that keeps every global within its reach.
        limits = to_raw / self._reach(to_raw @ np.linalg.solve(curvature, gradient))[:, None]
        for damping in (0, *2.0 ** np.arange(-4, 60)):
            step = np.linalg.solve(curvature + damping * limits.T @ limits, gradient)
            if not (used := abs(limits @ step).max()) > 1:
                break
        self._room = 1 / max(used, 1e-9)
        return to_raw @ step, missing

    def _move(self, profile: Profile, local: Local, whitening: np.ndarray, distance: float) -> None:
        """Search along Newton's step, with the block carried along."""
        (move, missing), base = self._newton_step(local, whitening, distance < _NEAR), profile.base
        shift, growth = np.linalg.solve(self.root, move) @ local.slopes
        longest = min(self._room, _LONGEST_STEP / max(abs(growth).max(), 1e-9))
        lengths = np.array([1 / 3, 1, 2, 4] if distance > 2 else [1 / 3, 1]) * min(1, longest)
        lengths = np.unique(np.minimum(lengths, longest))[:, None]
        for _ in range(5):
            # The mean may follow a line, or the scale as in a non-centred hierarchy, or stay.
            scaled = np.exp(lengths * growth) * (base.mean + lengths * (shift - growth * base.mean))
            means = base.mean + lengths * shift, scaled, base.mean + 0 * lengths
            trials = profile.block.best_of(
                base.globals + lengths * move, [(mean, lengths * growth) for mean in means]
            )
            profile.block.settle(trials, 10, 0.1)
            rises = profile.rise(trials) + lengths[:, 0] ** 2 * (move @ missing @ move) / 2
            if rises.max() > -0.5 - rounding(base.elbo[0]):
                best = trials.take([rises.argmax()])
                self.fitted = best._replace(
                    mean=best.mean + (self.fitted.mean - base.mean) * np.exp(best.log_scale)
                )
                return
            lengths = lengths[:2] / 9

    def _tabulated(self, profile: Profile, slopes: np.ndarray, missing: np.ndarray) -> Conditional:
        mean, factor, base = self.fitted.mean[0], self.block.factor, profile.base
        means, log_scales = profile.tabulate(self.root.T, slopes, missing).reshape(2, -1, len(mean))
        shifts = means - base.mean
        scaled = (mean + shifts) * np.exp(-log_scales) - mean
        log_det = np.asarray(factor.log_det + np.log(np.diag(self.root)).sum())
        t = 1.5 * np.random.default_rng(0).standard_normal((_DRAWS // 2, len(self.root)))

        def conditional(inside: np.ndarray) -> Conditional:
            moves = np.where(inside, scaled, shifts), log_scales, inside * 1.0
            return Conditional(
                self.structure.position, base.globals[0], self.root, mean, *moves, factor, log_det
            )

        def elbo(inside: np.ndarray) -> float:
            thetas = conditional(inside).place(t, self.block.offsets[: len(t)])
            values = values_and_gradients(self.target.density, self.target.params, thetas)[0]
            return np.nan_to_num(values, nan=-1e30).mean()

        inside = np.zeros(len(mean), bool)
        best = elbo(inside)
        for mask in self.block.site_masks:
            if (value := elbo(inside | mask)) > best:
                inside, best = inside | mask, value
        arrays = jax.tree.map(np.asarray, conditional(inside))
        return jax.tree.map(lambda x: x.astype(float_dtype() if x.dtype.kind == "f" else np.int32), arrays)
