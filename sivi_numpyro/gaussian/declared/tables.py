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
from sivi_numpyro.gaussian.declared.variational import Variational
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
# A mode whose mass is this many nats below another's holds under 2% of the posterior.
_NEGLIGIBLE = 4.0


class _Knot(NamedTuple):
    """The refit `at` a point (G,) in units of the axes, where the ELBO has fallen by `fall`."""

    at: np.ndarray
    fall: float
    mean: np.ndarray
    root: Root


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

    def refined(self, hyperparameters: np.ndarray) -> tuple[Tabulated, np.ndarray] | None:
        """A better map, from posterior draws (chains, T, G), and its t (chains, G) for the chains to go on from.

        Chains that have strayed may have found a higher mode, and the tables are then made anew about that.
        None if memory is short.
        """
        old = self._top
        if top := self._higher_mode(hyperparameters[:, -8:].mean(1)):
            print("higher", top.log_mass - old.log_mass, top.centre.fit.hyperparameters)
            self._about(top)
            if top.log_mass > old.log_mass + _NEGLIGIBLE:
                return self.tabulated, np.random.default_rng(0).standard_normal(hyperparameters[:, 0].shape)
        t = self.tabulated.standardised(hyperparameters)
        return (self.tabulated, t[:, -1]) if self._add_knots(np.vstack(list(t))) else None

    def _higher_mode(self, places: np.ndarray) -> Top | None:
        """The top above the remotest of `places` (chains, G), if the ELBO there shows that it is not ours."""
        top, middle = self._top, self._top.centre.fit
        t = self.tabulated.standardised(places)
        distances = np.linalg.norm(t, axis=1)
        remote = [k for k in np.argsort(-distances)[:4] if distances[k] > 4]
        guesses = self.tabulated.mean + self.tabulated.features(t)[0] @ self.tabulated.shifts
        fits = side_by_side(lambda k: self._variational.beside(top.centre, places[k], [guesses[k]]), remote)
        best = max(filter(None, fits), key=lambda fit: fit.elbo, default=None)
        print("remote", distances[remote], [f and f.elbo - middle.elbo for f in fits])
        if best is None or best.elbo < middle.elbo - 1:
            return None
        new = ascend(self._variational, self._variational.moved(top.centre, best))
        return new if new and new.log_mass > top.log_mass + 1 else None

    def _add_knots(self, t: np.ndarray) -> bool:
        """Spread more over draws (S, G) and a little beyond, unless memory is short.

        Where the posterior lies along a curved ridge, its tails are far from every axis. What the sums miss
        there is interpolated as a Gaussian process.
        """
        top, entries, old = self._top, self._variational.equations.elimination.entries, self.tabulated
        count = int(min(_KNOTS_PER_AXIS * len(top.axes), 2 * _MOST_ENTRIES / entries - len(self._knots)))
        if count < 2 * len(top.axes):
            return False
        spread, root = np.atleast_2d(np.cov(t.T)) + 0.1 * np.eye(len(top.axes)), self._frame.root
        metric = np.linalg.cholesky(np.linalg.inv(spread) / _BUMP_SDS**2 + root.T @ root / _BUMP_WIDTH**2)
        t = t.mean(0) + _BEYOND * (t - t.mean(0))
        chosen, gaps = [], cdist(t @ metric, self._positions() @ metric).min(1)
        for _ in range(count):
            chosen.append(gaps.argmax())
            gaps = np.minimum(gaps, np.linalg.norm((t - t[chosen[-1]]) @ metric, axis=1))
        guesses = old.mean + old.features(t[chosen])[0] @ old.shifts
        jobs = list(zip(top.mean + t[chosen] @ top.root.T, guesses, strict=True))
        self._knots += filter(None, side_by_side(lambda job: _knot(self._variational, top, *job), jobs))

        frame = self._frame._replace(bumps=self._positions() @ metric, metric=metric)
        on_axes, kernel = np.hsplit(frame.features(self._positions())[0], [len(frame.origins)])
        own = np.eye(len(frame.origins), len(kernel))
        residuals = np.linalg.solve(
            kernel + _NUGGET * np.eye(len(kernel)), np.eye(len(kernel)) - on_axes @ own
        )
        self.tabulated = self._filled(frame, np.vstack([own, residuals]), _PRICE / 4)
        return True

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


def _knot(variational: Variational, top: Top, at: np.ndarray, guess: np.ndarray) -> _Knot | None:
    """None where the posterior has no mass to speak of."""
    middle = top.centre.fit
    fit = variational.beside(top.centre, middle.hyperparameters + at @ top.axes, [guess])
    is_sound = fit and middle.elbo - fit.elbo < 25 * _FALL
    return _Knot(at, middle.elbo - fit.elbo, fit.mean, fit.root) if fit and is_sound else None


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
    unit, end = side * np.eye(len(top.axes))[axis], (top.above if side > 0 else top.below)[axis]
    known = {
        0.0: _Knot(0 * unit, 0, middle.mean, middle.root),
        1.0: _Knot(unit, middle.elbo - end.elbo, end.mean, end.root),
    }
    for at in np.arange(1 % spacing or spacing, -GRID[1] + 0.1, spacing):
        if at not in known:
            near, far = sorted(known, key=lambda other: abs(other - at))[:2]
            guess = known[near].mean + (known[far].mean - known[near].mean) * (at - near) / (far - near)
            if (knot := _knot(variational, top, at * unit, guess)) is None:
                break
            known[at] = knot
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
