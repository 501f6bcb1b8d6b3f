"""From refits at chosen hyperparameters, the knots, to a `Tabulated` Gaussian that interpolates them.

Knots are added where the posterior has mass and the spline is least certain, until the error that they show
is small. At first the mass is that of the ascent's Gaussian, and later that of the chains' draws.
Hyperparameters here are those before the `shear`.
"""

from typing import NamedTuple

import jax
import numpy as np

from sivi_numpyro.gaussian.declared.ascent import Top, ascend
from sivi_numpyro.gaussian.declared.changes import Change, Changes
from sivi_numpyro.gaussian.declared.spline import Polyharmonic
from sivi_numpyro.gaussian.declared.tabulated import Tabulated
from sivi_numpyro.gaussian.declared.variational import Fit, Variational
from sivi_numpyro.machine import side_by_side
from sivi_numpyro.validation import float_dtype

# Most hyperparameters are logarithms, and a factor bends over about one unit of them, however well the data
# fix them. So the spline is in their own units, but a posterior sd counts as no less or more than these.
_SD_BOUNDS = (0.05, 1.5)
# Nats that the spline may lose at the remotest draws. The conditional's own skewness costs about as much.
_TOLERATED_LOSS = 0.6
# Knots are made so many at a time, on any number of cores, up to so many for each hyperparameter.
_BATCH, _KNOTS_PER_AXIS = 4, 16
# Entries of the factor that all knots may hold, unless that leaves under three for each hyperparameter.
_MOST_ENTRIES = 3e8
# Knots reach this factor beyond the draws, and are not kept where the ELBO has fallen by so many nats.
_BEYOND, _NO_MASS = 1.1, 100
# Draws from the ascent's Gaussian: their number, and how much wider they are, to allow for skewness.
_DRAWS, _WIDER = 1000, 1.2
# The costs of a gradient, in entries of the factor: of an element of the density, a latent, and a call.
_DENSITY_COST, _LATENT_COST, _CALL_COST = 2.5, 100, 3e5
# A moving part must take this much sharpness away, if it doubles the cost of a gradient.
_PRICE = 1.5
# Another mode is sought this many nats above the peak. One that lies so far below holds under 2% of the mass.
_HIGHER, _NEGLIGIBLE = 1.5, 4.0


class _Knot(NamedTuple):
    """The refit at some `hyperparameters` (G,), where the ELBO has fallen by `fall`."""

    hyperparameters: np.ndarray
    fall: float
    change: Change


class Refined(NamedTuple):
    """A better map, which `has_moved` if it is about a far higher mode."""

    tabulated: Tabulated
    has_moved: bool


class Tables:
    """The knots about the `top` of an ascent, and the `tabulated` Gaussian through them."""

    def __init__(self, variational: Variational, top: Top):
        self._variational = variational
        self._higher: Fit | None = None
        self._slack = 1.0
        self._about(top)

    @property
    def is_normal(self) -> bool:
        """Whether the true conditional is, as under a Gaussian or log-normal response."""
        return self._variational.is_normal

    def _about(self, top: Top) -> None:
        """Begin with the ascent's last refits."""
        middle, size = top.centre.fit, len(top.axes)
        self._top = top._replace(above=[], below=[])
        self._changes = Changes(middle, self._variational.normals)
        self._loc, self._root = middle.hyperparameters + top.mean @ top.axes, top.axes.T @ top.root
        sds = np.linalg.norm(self._root, axis=1)
        self._units = sds.clip(*_SD_BOUNDS) / sds
        self._knots = side_by_side(self._knot, [middle, *top.above, *top.below])
        # The kriging variance at each later knot before it was made, and what the spline lost there.
        self._trials = np.zeros((0, 2))
        draws = self._loc + _WIDER * np.random.default_rng(0).standard_normal((_DRAWS, size)) @ self._root.T
        # A refit whose ELBO is above this is on the way to another mode.
        self._ceiling = top.peak + _HIGHER
        self._cover(draws)
        if not self._has_climbed():
            self.tabulated = self._filled()

    def _has_climbed(self) -> bool:
        """Begin again about a higher mode, if a refit leads to one beside which this is negligible."""
        top, fit, self._higher = self._top, self._higher, None
        new = fit and ascend(self._variational, self._variational.moved(top.centre, fit))
        if new and new.log_mass > top.log_mass + _NEGLIGIBLE:
            self._about(new)
            return True
        if fit:
            self._ceiling = max(fit.elbo, new.peak if new else fit.elbo) + _HIGHER
        return False

    def refined(self, draws: np.ndarray, troubled: np.ndarray, slack: float = 1.0) -> Refined | None:
        """A better map, from posterior `draws` (S, G); None if this one serves, or memory is short.

        Places (C, G) where chains were `troubled` are tried whatever the spline says of them. `slack`
        multiplies the errors that are tolerated.
        """
        before, mean, self._slack = len(self._knots), draws.mean(0), slack
        self._add_knots(mean + _BEYOND * (troubled[:_BATCH] - mean), spare=len(mean))
        self._cover(mean + _BEYOND * (draws - mean))
        if self._has_climbed():
            return Refined(self.tabulated, has_moved=True)
        if len(self._knots) == before:
            return None
        self.tabulated = self._filled()
        return Refined(self.tabulated, has_moved=False)

    def _cover(self, draws: np.ndarray) -> None:
        """Add knots while the spline may lose too much at the least known of `draws` (S, G)."""
        for _ in range(1 + draws.shape[1] // 2):
            spline, points = self._spline(), self._placed(draws)
            variances, (seen, lost) = spline.variances(points), self._trials[-2 * _BATCH :].T
            remote = np.argsort(variances)[-np.clip(len(draws) // 10, 32, 200) :]
            is_tried = len(seen) and variances.max() < 2 * self._trials[:, 0].max()
            if (
                is_tried
                and variances[remote].mean() * lost.sum() < self._slack * _TOLERATED_LOSS * seen.sum()
            ):
                break
            if not self._add_knots(draws[remote][spline.most_telling(points[remote], _BATCH)]):
                break

    def _add_knots(self, places: np.ndarray, spare: int = 0) -> bool:
        """Refit at `places` (count, G) if there is room, and say whether any of those are kept.

        Trouble can come after all other room is used, so it may take some `spare` knots beyond that.
        """
        size, entries = places.shape[1], self._variational.equations.entries
        spline, changes, top = self._spline(), [knot.change for knot in self._knots], self._top
        most = np.clip(_MOST_ENTRIES / entries, 3 * size, _KNOTS_PER_AXIS * size) + spare
        if self._higher or len(changes) > most:
            return False

        def refit(place: np.ndarray) -> tuple[Fit, _Knot, tuple[float, float]] | None:
            weights = spline.weights(point := self._placed(place))
            guess = top.centre.fit.mean + weights @ [change.mean for change in changes]
            fit = self._variational.beside(top.centre, place, [guess])
            if fit is None or fit.elbo < top.centre.fit.elbo - _NO_MASS:
                return None
            knot = self._knot(fit)
            return fit, knot, (spline.variances(point[None])[0], knot.change.loss(changes, weights))

        if not (found := list(filter(None, side_by_side(refit, list(places))))):
            return False
        fits, knots, trials = zip(*found, strict=True)
        if (best := max(fits, key=lambda fit: fit.elbo)).elbo > self._ceiling:
            self._higher = best
        self._knots, self._trials = [*self._knots, *knots], np.vstack([self._trials, trials])
        return True

    def _knot(self, fit: Fit) -> _Knot:
        return _Knot(fit.hyperparameters, self._top.centre.fit.elbo - fit.elbo, self._changes.to(fit))

    def _placed(self, hyperparameters: np.ndarray) -> np.ndarray:
        return (hyperparameters - self._loc) * self._units

    def _spline(self) -> Polyharmonic:
        return Polyharmonic.through(self._placed(np.array([knot.hyperparameters for knot in self._knots])))

    def _filled(self) -> Tabulated:
        variational, middle, spline = self._variational, self._top.centre.fit, self._spline()
        budget = sum(stack.weights.size for stack in middle.root.stacks)
        budget += _DENSITY_COST * variational.target.density.work()
        budget += _LATENT_COST * len(middle.mean) + _CALL_COST
        # A knot counts by the slope of its error, and by the root of the density: chains stick in tails.
        t = np.linalg.solve(self._root, (spline.knots / self._units).T).T
        shares = np.exp(-np.maximum([knot.fall for knot in self._knots], 0) / 4)
        shares = np.sqrt(t.shape[1] * shares / shares.sum()) / np.linalg.norm(t, axis=1).clip(1)
        changes, log_scale = [knot.change for knot in self._knots], self._changes.log_scale
        tabulated = Tabulated(
            variational.declared.position,
            self._loc,
            self._root,
            variational.declared.slopes,
            self._root.T * self._units,
            middle.mean,
            log_scale,
            np.array([change.mean for change in changes]),
            np.array([change.log_scale for change in changes]),
            spline,
            self._changes.stacks(changes, shares, self._slack * _PRICE / budget),
            np.asarray(log_scale.sum() + np.linalg.slogdet(self._root)[1]),
        )
        return jax.tree.map(
            lambda x: x.astype(float_dtype() if x.dtype.kind == "f" else np.int32, copy=False), tabulated
        )
