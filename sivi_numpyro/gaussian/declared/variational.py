"""The best Gaussian for the coefficients at given hyperparameters (Opper and Archambeau, 2009).

    q = Normal(mean, inverse(Q + A'WA))        E_q[gradient] = 0        W = -E_q[curvature in eta]

Expectations come from a few antithetic draws, with the same normals every time, so that the ELBO is a smooth
function of the hyperparameters. W is each row's secant over those draws, and needs no second derivatives.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from sivi_numpyro.gaussian.declared.curvature import Curvature, worth_coupling
from sivi_numpyro.gaussian.declared.normal_equations import Information, NormalEquations, Root
from sivi_numpyro.gaussian.declared.shear import shear, unshear_gradient
from sivi_numpyro.gaussian.probed.block import rounding
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import DECLARED_BATCH, with_linear_predictors
from sivi_numpyro.validation import float_dtype

_PAIRS = DECLARED_BATCH // 2
# In nats. The second is what stale weights may cost.
MEAN_TOLERANCE, _WEIGHT_TOLERANCE = 0.1, 1.0
# From Newton's step a mean settles in a few. This only ends a search that cannot.
_MOST_STEPS = 25
# Rounding alone gives a gradient less variance than this, in conditional sds.
_ROUNDING = 1e-4
# Coupling saves about half the steps. A factor of more entries than this could cost gigabytes for that.
_MOST_COUPLED_ENTRIES = 10**7


@dataclass(frozen=True, eq=False)
class Fit:
    """The Gaussian at some `hyperparameters` (G,), and what its draws `mean ± offsets` (pairs, N) show.

    Attributes:
        log_density: Its mean over the draws, or minus infinity.
        gradients: Shape (2 pairs, G + N).
        weights, variances, loadings: As in `Curvature`.
    """

    hyperparameters: np.ndarray
    mean: np.ndarray
    root: Root
    offsets: np.ndarray
    log_density: float
    gradients: np.ndarray
    weights: list[np.ndarray]
    variances: list[np.ndarray]
    loadings: list[np.ndarray]

    @property
    def elbo(self) -> float:
        """Up to a constant."""
        return self.log_density + self.root.log_det

    @property
    def slope(self) -> np.ndarray:
        """The ELBO's gradient (N,) in the mean."""
        return self.gradients[:, len(self.hyperparameters) :].mean(0, dtype=float)


@dataclass(frozen=True, eq=False)
class Centre:
    """A fit whose `weights` were measured on the spot, with their A'WA."""

    fit: Fit
    weights: list[np.ndarray]
    information: Information


class Variational:
    """Fits of a `target` that has declared its coefficients. The first is at the point `theta` (1, D)."""

    def __init__(self, target: Target, theta: np.ndarray):
        assert target.declared is not None
        self.target, self.declared, self._position = target, target.declared, target.declared.position
        rng = np.random.default_rng(0)
        # Nats that a mean may leave to one last step of Newton's. Far from the top, more do no harm.
        self.tolerance = MEAN_TOLERANCE
        # Whether the true conditional is normal, as under a Gaussian response. `first` finds out.
        self.is_normal = False
        hyperparameters = shear(theta[0, self.declared.hyperparameters], self.declared.slopes, -1)
        self._first = hyperparameters, theta[0, self.declared.coefficients]
        # Signs, unlike normals, give every coefficient its exact variance.
        self.normals = rng.choice(np.array([-1, 1], float_dtype()), (_PAIRS, len(self._first[1])))
        # Off the origin, where a product of latents would hide links.
        self._generic = self._predictors(self._first[0] + 0.1, self._first[1] + self.normals[0])
        self.equations = NormalEquations(self._generic)
        pairs = zip(chain(*self._generic), chain(*self._predictors(*self._first)), strict=True)
        self._is_linear = all(np.array_equal(one.design()[1], other.design()[1]) for one, other in pairs)

    def first(self) -> Centre | None:
        """The fit at the first point, or None if the density is not finite there."""
        none: Any = None
        seen = self._evaluate(*self._first, none, 0.2 * self.normals)
        if not np.isfinite(seen.log_density):
            return None
        centre = self.centre(seen, seen.weights, [0 * one for one in seen.weights], rounds=8)
        if centre and len(centre.weights) > 1:
            centre = self._coupled(centre)
        if centre:
            # A normal's gradient is linear, so it has the same mean over antithetic pairs of any length.
            fit, lengths = centre.fit, np.linspace(0, 2, _PAIRS, dtype=float_dtype())[:, None]
            fit = self._evaluate(fit.hyperparameters, fit.mean, fit.root, lengths * fit.offsets)
            even = np.add(*np.split(fit.gradients[:, len(fit.hyperparameters) :], 2)) / 2 - fit.slope
            self.is_normal = bool(np.vecdot(even, fit.root.solve(even)).mean() < _ROUNDING)
        return centre

    def _coupled(self, centre: Centre) -> Centre | None:
        """Plan again with the curvature between linear predictors, if the rows have much of it."""
        fit = centre.fit
        if not (pairs := worth_coupling(*self._secants(fit.hyperparameters, fit.mean, fit.offsets)[2:])):
            return centre
        equations = NormalEquations(self._generic, pairs)
        if not equations.coupled or equations.entries > _MOST_COUPLED_ENTRIES:
            return centre
        self.equations = equations
        fit = self._evaluate(fit.hyperparameters, fit.mean, fit.root, fit.offsets)
        return self.centre(fit, fit.weights, fit.variances, rounds=4)

    def centre(
        self, fit: Fit, used: Sequence[np.ndarray], variances: Sequence[np.ndarray], rounds: int
    ) -> Centre | None:
        """Measure the weights again, up to so many times, from a `fit` made with the weights `used`."""
        best = None
        for _ in range(rounds):
            weights = [_damped(*parts) for parts in zip(used, fit.weights, variances, strict=True)]
            for _ in range(8):
                information = self._information(fit, weights)
                if new := self._refit(fit, information):
                    break
                # Far out in a tail a Gaussian of the local curvature can be wild, and is narrowed.
                weights = [10 * (one + 1e-3 * one.mean()) for one in weights]
            else:
                break
            fit, used, variances, best = new, weights, new.variances, Centre(new, weights, information)
            if self._is_linear and _staleness(used, fit) < _WEIGHT_TOLERANCE:
                break
        return best and self._polished(best)

    def _polished(self, centre: Centre) -> Centre:
        """Every curvature is measured from a centre's ELBO, so none of it is taken on trust."""
        fit = self._evaluate(centre.fit.hyperparameters, centre.fit.mean, centre.fit.root, centre.fit.offsets)
        fit = self._settled(fit, MEAN_TOLERANCE / 4, _MOST_STEPS) if np.isfinite(fit.elbo) else fit
        return replace(centre, fit=fit) if np.isfinite(fit.elbo) else centre

    def moved(self, centre: Centre, fit: Fit) -> Centre | None:
        """A new centre at a `fit` that was made beside the old one."""
        multiples = self.multiples(centre, fit)
        used = list(map(np.multiply, multiples, centre.weights))
        if self.is_normal and _staleness(used, fit) < MEAN_TOLERANCE:
            return self._polished(Centre(fit, used, centre.information.times(multiples)))
        return self.centre(fit, used, fit.variances, rounds=2)

    def beside(
        self, centre: Centre, hyperparameters: np.ndarray, guesses: Sequence[np.ndarray]
    ) -> Fit | None:
        """The fit at other hyperparameters, from `guesses` (N,) at its mean; None if there is none.

        It takes the centre's weights times one number for each linear predictor, which spares a new A'WA
        unless A moves. A normal conditional has exact weights, which are taken if they differ in shape.
        """
        old = centre.fit
        trials = [self._evaluate(hyperparameters, guess, old.root, old.offsets) for guess in guesses]
        fit = max(trials, key=lambda trial: trial.log_density)
        if not np.isfinite(fit.log_density):
            return None
        fit = self._settled(fit, 30 * self.tolerance, 2)
        information = centre.information.times(multiples := self.multiples(centre, fit))
        if self.is_normal and _staleness(map(np.multiply, multiples, centre.weights), fit) > MEAN_TOLERANCE:
            information = self._information(fit, fit.weights)
        new = self._refit(fit, information)
        if new is None or self._is_linear:
            return new
        return self._refit(new, self._information(new, centre.weights).times(self.multiples(centre, new)))

    @staticmethod
    def multiples(centre: Centre, fit: Fit) -> np.ndarray:
        """By how much the weights of each linear predictor have grown, where they count."""
        found = []
        for new, old, variances in zip(fit.weights, centre.fit.weights, centre.fit.variances, strict=True):
            # A few draws say little of a row whose predictor is wide.
            shares = (new > 0) * np.minimum(old * variances, 1) / (1 + variances) ** 2 + 1e-30
            found.append(np.exp(np.average(np.log((new + 1e-20) / (old + 1e-20)), weights=shares)))
        return np.array(found)

    def _information(self, fit: Fit, weights: Sequence[np.ndarray]) -> Information:
        predictors = self._predictors(fit.hyperparameters, fit.mean)
        return self.equations.information(predictors, weights, fit.loadings)

    def _refit(self, fit: Fit, information: Information) -> Fit | None:
        root = self.equations.factorise(self._predictors(fit.hyperparameters, fit.mean), information)
        if root is None:
            return None
        offsets = root.stretch(self.normals)
        new = self._evaluate(fit.hyperparameters, fit.mean, root, offsets)
        return self._settled(new, self.tolerance, _MOST_STEPS) if np.isfinite(new.log_density) else None

    def _settled(self, fit: Fit, tolerance: float, steps: int) -> Fit:
        """Move the mean by L-BFGS, from Newton's step. The last step is taken on trust."""
        history: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(steps):
            slope = fit.slope
            step = _quasi_newton(slope, history, fit.root)
            if (promised := step @ slope / 2) < tolerance:
                return replace(fit, mean=fit.mean + step, log_density=fit.log_density + promised)
            for length in 3.0 ** -np.arange(12):
                trial = self._evaluate(fit.hyperparameters, fit.mean + length * step, fit.root, fit.offsets)
                if trial.log_density > fit.log_density - rounding(fit.log_density):
                    break
            else:
                break
            if step @ (change := slope - trial.slope) > 0:
                history = [*history[-5:], (length * step, change)]
            fit = trial
        return fit

    def _evaluate(
        self, hyperparameters: np.ndarray, mean: np.ndarray, root: Root, offsets: np.ndarray
    ) -> Fit:
        values, gradients, etas, slopes = self._secants(hyperparameters, mean, offsets)
        curvature = Curvature.of(etas, slopes, self.equations.coupled)
        is_finite = all(np.isfinite(one).all() for one in (values, gradients, *curvature.weights))
        gradients = gradients[:, np.append(self.declared.hyperparameters, self.declared.coefficients)]
        own = gradients[:, : len(hyperparameters)]
        own[:] = unshear_gradient(hyperparameters, self.declared.slopes, own)
        value = values.mean() if is_finite else -np.inf
        return Fit(hyperparameters, mean, root, offsets, value, gradients, *curvature)

    def _secants(
        self, hyperparameters: np.ndarray, mean: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """The densities and gradients at `mean ± offsets`, and the etas and slopes of `Curvature.of`."""
        thetas = self._thetas(hyperparameters, mean + np.vstack([offsets, -offsets]))
        values, gradients, *by_row = with_linear_predictors(self.declared, self.target.params, thetas)
        halves = [(one[:_PAIRS] - one[_PAIRS:]) / 2 for one in by_row]
        return values, gradients, halves[: len(halves) // 2], halves[len(halves) // 2 :]

    def _thetas(self, hyperparameters: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Points (S, D), from coefficients (S, N)."""
        thetas = np.empty((len(coefficients), len(self._position)), float_dtype())
        thetas[:, self.declared.hyperparameters] = shear(hyperparameters, self.declared.slopes)
        thetas[:, self.declared.coefficients] = coefficients
        return thetas

    def _predictors(self, hyperparameters: np.ndarray, mean: np.ndarray) -> Any:
        return self.declared.at(self._thetas(hyperparameters, mean[None])[0], self.target.params)


def _damped(old: np.ndarray, new: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The next weights (n,). Under a log link a wide row's weight and variance would chase each other."""
    feedback = variances * np.minimum(old * variances, 1) / 2
    kept = feedback / (1 + feedback)
    return old**kept * new ** (1 - kept)


def _staleness(used: Iterable[np.ndarray], fit: Fit) -> float:
    """Roughly the nats that are lost where the weights `used` should be those of the `fit`."""
    old, new, variances = (np.concatenate(list(one)) for one in (used, fit.weights, fit.variances))
    return float(np.minimum((old + new) / 2 * variances, 1) @ ((old - new) / (old + new + 1e-30)) ** 2)


def _quasi_newton(slope: np.ndarray, history: list[tuple[np.ndarray, np.ndarray]], root: Root) -> np.ndarray:
    if not history:
        return root.solve(slope).astype(float)
    step, change = history[-1]
    along = step @ slope / (step @ change)
    direction = _quasi_newton(slope - along * change, history[:-1], root)
    return direction + (along - change @ direction / (step @ change)) * step
