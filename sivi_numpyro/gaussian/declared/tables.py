"""From refits along the hyperparameters' axes to a `Tabulated` Gaussian."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

from sivi_numpyro.gaussian.declared.ascent import Top, ascend
from sivi_numpyro.gaussian.declared.normal_equations import Root
from sivi_numpyro.gaussian.declared.tabulated import GRID, MovingStack, Tabulated
from sivi_numpyro.gaussian.declared.variational import Fit, Variational
from sivi_numpyro.gaussian.sparse import Stack
from sivi_numpyro.machine import side_by_side
from sivi_numpyro.validation import float_dtype

# Knots go on until the ELBO has fallen by this many nats, as a normal's does at 2.8 sds.
_FALL = 4.0
# Most hyperparameters are logarithms, and a covariance bends over about this much of one.
_WIDEST_GAP = 0.6
# Entries of the factor that may be held for all knots together, before the knots are kept far apart.
_MOST_ENTRIES = 2e8
# The costs of a gradient, in entries of the factor: of an element of the density, a latent, and a call.
_DENSITY_COST, _LATENT_COST, _CALL_COST = 2.5, 100, 3e5
# A moving part must take this much sharpness away, if it doubles the cost of a gradient.
_PRICE = 5.0
# Further knots: their number for each hyperparameter, and by what factor they reach beyond the draws.
_KNOTS_PER_AXIS, _BEYOND = 8, 1.15
# The Gaussian process through them has these lengths, in posterior sds and in the hyperparameters' own units,
# so that it is finest along the uncertain ones. The last is its share of noise.
_BUMP_SDS, _BUMP_WIDTH, _NUGGET = 6.0, 1.5, 1e-3
# They are made if, at the first few, the tables lose this many nats on average.
_TRIALS, _TOLERATED_LOSS = 4, 1.5
# A mode whose mass is this many nats below another's holds under 2% of the posterior.
_NEGLIGIBLE = 4.0


class _Knot(NamedTuple):
    """The refit `at` a point (G,) in units of the axes, where the ELBO has fallen by `fall`."""

    at: np.ndarray
    fall: float
    mean: np.ndarray
    root: Root

    @classmethod
    def of(cls, fit: Fit, top: Top) -> "_Knot":
        at = np.linalg.solve(top.axes.T, fit.hyperparameters - top.centre.fit.hyperparameters)
        return cls(at.round(6), top.centre.fit.elbo - fit.elbo, fit.mean, fit.root)


class Tables:
    """The knots, and the `tabulated` Gaussian that interpolates them.

    At first they lie along the axes, and the hyperparameters' effects are taken to add up.
    """

    def __init__(self, variational: Variational, top: Top):
        self._variational = variational
        self._about(top)

    def _about(self, top: Top) -> None:
        variational, self._top, count = self._variational, top, len(top.axes)
        self._log_scale = top.centre.fit.root.log_diagonal()
        ways = [(axis, side) for axis in range(count) for side in (1, -1)]
        self._knots = [
            knot for some in side_by_side(partial(_along, variational, top), ways) for knot in some
        ]
        points = np.array([knot.at for knot in self._knots])
        axis, root, none = abs(points).argmax(1), top.axes.T @ top.root, np.zeros(0)
        self._frame = Tabulated(
            variational.declared.position,
            top.centre.fit.hyperparameters + top.mean @ top.axes,
            root,
            top.mean[axis],
            top.root[axis].T,
            np.concatenate([_cardinal_splines(points[axis == one, one]) for one in range(count)], axis=1),
            np.zeros((0, count)),
            np.eye(count),
            top.centre.fit.mean,
            self._log_scale,
            none,
            none,
            (),
            np.asarray(self._log_scale.sum() + np.linalg.slogdet(root)[1]),
        )
        self.tabulated = self._filled(self._frame, np.eye(len(points)), _PRICE)

    def refined(self, draws: np.ndarray) -> Tabulated | None:
        """A better map, from posterior `draws` (S, G); None if this one serves, or memory is short.

        Where the posterior lies along a curved ridge, its tails are far from every axis. A few refits there
        show what the sums miss. If that is much, more are made, and a Gaussian process interpolates it. If
        they show a higher mode, the tables are made anew about that, and the map has another `loc`.
        """
        top, old = self._top, self.tabulated
        places, metric = self._spread_over(old.standardised(draws))
        trials = self._refits(places[:_TRIALS])
        if higher := self._higher_mode(trials):
            self._about(higher)
            if higher.log_mass < top.log_mass + _NEGLIGIBLE:
                fresh = np.random.default_rng(0).standard_normal(draws.shape)
                places, metric = self._spread_over(np.vstack([self.tabulated.standardised(draws), fresh]))
                self._add_knots(self._refits(places), metric)
            return self.tabulated
        if len(places) <= _TRIALS or not trials:
            return None
        if np.mean(side_by_side(self._loss, trials)) < _TOLERATED_LOSS:
            return None
        self._add_knots(trials + self._refits(places[_TRIALS:]), metric)
        return self.tabulated

    def _spread_over(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Places (count, G) a little beyond draws (S, G), farthest from any knot first, and their metric."""
        size, root, entries = t.shape[1], self._frame.root, self._variational.equations.elimination.entries
        spread = np.atleast_2d(np.cov(t.T)) + 0.1 * np.eye(size)
        metric = np.linalg.cholesky(np.linalg.inv(spread) / _BUMP_SDS**2 + root.T @ root / _BUMP_WIDTH**2)
        t = t.mean(0) + _BEYOND * (t - t.mean(0))
        chosen, gaps = [], cdist(t @ metric, self._positions() @ metric).min(1)
        room = 2 * _MOST_ENTRIES / entries - len(self._knots)
        for _ in range(int(min(_KNOTS_PER_AXIS * size, room))):
            chosen.append(gaps.argmax())
            gaps = np.minimum(gaps, np.linalg.norm((t - t[chosen[-1]]) @ metric, axis=1))
        return t[chosen], metric

    def _refits(self, t: np.ndarray) -> list[Fit]:
        """Those at `t` (count, G) where the posterior has any mass to speak of."""
        old = self.tabulated
        jobs = zip(old.loc + t @ old.root.T, old.mean + old.features(t)[0] @ old.shifts, strict=True)
        return list(
            filter(None, side_by_side(lambda job: _refit(self._variational, self._top, *job), list(jobs)))
        )

    def _loss(self, fit: Fit) -> float:
        """By how many nats the ELBO of the tabulated conditional falls short of a refit's."""
        own, normals = self.tabulated, self._variational.normals
        t = np.tile(own.standardised(fit.hyperparameters), (2 * len(normals), 1))
        thetas, growth, _ = own.linearised(
            np.hstack([t, np.vstack([normals, -normals])], dtype=normals.dtype)
        )
        elbo = self._variational.target.gradients(thetas)[0].mean() + self._log_scale.sum() + growth[0]
        return float(np.nan_to_num(fit.elbo - elbo, nan=np.inf))

    def _higher_mode(self, fits: list[Fit]) -> Top | None:
        """The top above the best of some remote `fits`, if its ELBO shows that it lies on another hill."""
        top, best = self._top, max(fits, key=lambda fit: fit.elbo, default=None)
        if best is None or best.elbo < top.centre.fit.elbo + 1:
            return None
        new = ascend(self._variational, self._variational.moved(top.centre, best))
        return new if new and new.log_mass > top.log_mass + 1 else None

    def _add_knots(self, fits: list[Fit], metric: np.ndarray) -> None:
        self._knots += [_Knot.of(fit, self._top) for fit in fits]
        frame = self._frame._replace(bumps=self._positions() @ metric, metric=metric)
        on_axes, kernel = np.hsplit(frame.features(self._positions())[0], [len(frame.origins)])
        own = np.eye(len(frame.origins), len(kernel))
        residuals = np.linalg.solve(
            kernel + _NUGGET * np.eye(len(kernel)), np.eye(len(kernel)) - on_axes @ own
        )
        self.tabulated = self._filled(frame, np.vstack([own, residuals]), _PRICE / 4)

    def _positions(self) -> np.ndarray:
        """The t of each knot, shape (knots, G)."""
        return np.linalg.solve(
            self._top.root, (np.array([knot.at for knot in self._knots]) - self._top.mean).T
        ).T

    def _filled(self, frame: Tabulated, to_tables: np.ndarray, price: float) -> Tabulated:
        """`frame` with its tables, which are `to_tables` (J, knots) times the changes at the knots."""
        variational, middle, knots = self._variational, self._top.centre.fit, self._knots
        budget = variational.equations.elimination.entries + _DENSITY_COST * variational.target.density.work()
        budget += _LATENT_COST * len(middle.mean) + _CALL_COST
        # A knot counts by the slope of its error, and by the root of the density: chains stick in tails.
        shares = np.exp(-np.maximum([knot.fall for knot in knots], 0) / 4)
        shares = np.sqrt(len(frame.loc) * shares / shares.sum()) / [
            max(np.linalg.norm(knot.at), 0.5) for knot in knots
        ]
        probes = np.vstack([middle.offsets, variational.normals * np.exp(self._log_scale)]).astype(
            float_dtype()
        )
        roots = [knot.root for knot in knots]
        moving = partial(
            _moving, middle.root, roots, shares, np.pad(probes, ((0, 0), (0, 1))).T, price / budget
        )
        stacks = side_by_side(moving, range(len(middle.root.stacks)))
        filled = frame._replace(
            shifts=to_tables @ (np.array([knot.mean for knot in knots]) - middle.mean),
            log_scales=to_tables @ (np.array([root.log_diagonal() for root in roots]) - self._log_scale),
            stacks=tuple(stack._replace(loadings=to_tables @ stack.loadings) for stack in stacks),
        )
        return jax.tree.map(
            lambda x: x.astype(float_dtype() if x.dtype.kind == "f" else np.int32, copy=False), filled
        )


def _refit(variational: Variational, top: Top, hyperparameters: np.ndarray, guess: np.ndarray) -> Fit | None:
    """None where the posterior has no mass to speak of."""
    fit = variational.beside(top.centre, hyperparameters, [guess])
    return fit if fit and top.centre.fit.elbo - fit.elbo < 25 * _FALL else None


def _along(variational: Variational, top: Top, way: tuple[int, int]) -> list[_Knot]:
    """The knots on one side of one axis. They lie closer on a long axis, and where the factor bends."""
    (axis, side), middle = way, top.centre.fit
    ends = [fits[axis].root.log_diagonal() for fits in (top.above, top.below)]
    bend = np.linalg.norm(sum(ends) - 2 * middle.root.log_diagonal())
    room = _MOST_ENTRIES / (2 * len(top.axes) * variational.equations.elimination.entries)
    length, spacing = abs(top.axes[axis]).max(), 2.0
    for closer, least_bend, knots in ((1.0, 1.5, 4), (0.5, 6.0, 8)):
        if room > knots and (bend > least_bend or spacing * length > _WIDEST_GAP):
            spacing = closer
    # Where axes are correlated, the posterior reaches further along each than the ELBO shows.
    reach = side * top.mean[axis] + 2.5 * np.linalg.norm(top.root[axis])
    known = {0.0: _Knot.of(middle, top), 1.0: _Knot.of((top.above if side > 0 else top.below)[axis], top)}
    for at in np.arange(1 % spacing or spacing, -GRID[1] + 0.1, spacing):
        if at not in known:
            near, far = sorted(known, key=lambda other: abs(other - at))[:2]
            guess = known[near].mean + (known[far].mean - known[near].mean) * (at - near) / (far - near)
            place = middle.hyperparameters + side * at * top.axes[axis]
            if (fit := _refit(variational, top, place, guess)) is None:
                break
            known[at] = _Knot.of(fit, top)
        if at > max(1, reach) and known[at].fall > _FALL:
            break
    return list(known.values())[1:]


def _cardinal_splines(knots: np.ndarray) -> np.ndarray:
    """Cubics (pieces, J, 4) of natural splines, each one at one of `knots` (J,) and zero at the origin."""
    points = np.append(knots, 0)
    order = np.argsort(points)
    spline = CubicSpline(points[order], np.eye(len(points))[order, :-1], bc_type="natural")
    nearest = GRID.clip(points.min(), points.max())
    is_inside = ((points.min() <= GRID) & (points.max() > GRID))[:, None]
    slope = spline(nearest, 1)
    value = spline(nearest) + slope * (GRID - nearest)[:, None]
    return np.stack(
        [value, slope, is_inside * spline(nearest, 2) / 2, is_inside * spline(nearest + 0.1, 3) / 6], -1
    )


def _unit(root: Root, stack: Stack) -> np.ndarray:
    """The weights of a stack for the latents, with each column of the fronts' triangles over its diagonal."""
    (nodes, weights), own = stack, stack.weights.shape[1]
    scale = np.append(root.scale, root.scale.dtype.type(1))[nodes]
    columns = scale.copy()
    columns[:, :own] /= weights.diagonal(axis1=1, axis2=2)
    unit = weights * columns[:, None, :]
    unit /= scale[:, :own, None]
    unit[:, np.arange(own), np.arange(own)] = 1
    return unit


def _moving(
    middle: Root, roots: Sequence[Root], shares: np.ndarray, probes: np.ndarray, price: float, number: int
) -> MovingStack:
    """One stack, with the principal components of its changes that are worth their cost.

    A change is measured on `probes` (N + 1, 2 S), in conditional sds: S draws, and then the scaled normals
    behind them. A sum of squares of v makes a hyperparameter seem sqrt(1 + v) times as sharp as it is.
    """
    nodes, base = middle.stacks[number].nodes, _unit(middle, middle.stacks[number])
    own, pairs = base.shape[1], probes.shape[1] // 2
    inputs = np.concatenate([probes[nodes[:, :own], pairs:], probes[nodes[:, own:], :pairs]], axis=1)
    sds = abs(inputs[:, :own, :1])
    whitening = np.linalg.inv(base[..., :own]) / np.where(sds > 0, sds, np.inf)
    changes = np.empty((len(roots), *base.shape), base.dtype)
    for change, root in zip(changes, roots, strict=True):
        np.subtract(_unit(root, root.stacks[number]), base, out=change)
    errors = np.array([(whitening @ (change @ inputs)).ravel() for change in changes], float)
    errors *= shares[:, None] / np.sqrt(pairs)
    values, vectors = np.linalg.eigh(errors @ errors.T)
    vectors = vectors[:, values > price * base.size + 0.001]
    components = (vectors.T * shares).astype(base.dtype) @ changes.reshape(len(roots), -1)
    weights = np.stack([base, *components.reshape(-1, *base.shape)], axis=1)
    # Subnormal numbers are very slow to multiply.
    weights *= abs(weights) > 1e-20
    return MovingStack(nodes, weights, vectors / shares[:, None])
