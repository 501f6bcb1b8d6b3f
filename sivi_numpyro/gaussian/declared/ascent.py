"""Newton's method on the hyperparameters, with the declared coefficients integrated out.

A round refits the coefficients one unit each way along each of G axes. Those ELBOs give the gradient and the
diagonal of the curvature, and the gradients at their draws give the rest. The axes become posterior sds. Far
from the top, one way is enough.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sivi_numpyro.gaussian.declared.variational import MEAN_TOLERANCE, Centre, Fit, Variational
from sivi_numpyro.gaussian.probed.block import rounding
from sivi_numpyro.machine import side_by_side

# Four to eight rounds are usual, and the ridge of the cod survey's AR(1) field takes 14.
_MOST_ROUNDS = 25
# Most hyperparameters are logarithms. These are the first axes, the longest, and the longest step.
_FIRST_AXIS, _LONGEST_AXIS, _LONGEST_STEP = 0.3, 1.2, 1.5
# A hyperparameter with a larger sd than this is uncertain.
_UNCERTAIN = 0.3
# The ascent ends within this many sds of the top, with axes whose lengths are right to within this factor.
_NEAR, _STRETCH = 1.2, 2.0
# A step from further than this many sds seldom lands that near.
_FAR = 5.0
# A round that gains more nats than this is still on its way up.
_GAIN = 0.5


class Top(NamedTuple):
    """The last round.

    Attributes:
        axes: Shape (G, G), one in each row.
        above, below: The fits one unit along each.
        mean, root: The Gaussian (G,) and (G, G) of the hyperparameters, in units of the axes.
    """

    centre: Centre
    axes: np.ndarray
    above: list[Fit]
    below: list[Fit]
    mean: np.ndarray
    root: np.ndarray

    @property
    def peak(self) -> float:
        """The ELBO at `mean`, by its quadratic."""
        return self.centre.fit.elbo + np.square(np.linalg.solve(self.root, self.mean)).sum() / 2

    @property
    def log_mass(self) -> float:
        """That of the posterior about this mode, by Laplace's method and up to a constant."""
        return self.peak + np.linalg.slogdet(self.axes.T @ self.root)[1]


def ascend(
    variational: Variational, centre: Centre | None, note: Callable[[str], Any] = lambda text: None
) -> Top | None:
    """None if the ELBO is not finite on the way, or has no top that Newton's method finds."""
    if centre is None:
        return None
    axes = _FIRST_AXIS * np.eye(len(centre.fit.hyperparameters))
    slopes, lingered, distance = np.zeros((len(axes), len(centre.fit.mean))), 0, np.inf
    highest = -np.inf
    for round_ in range(1, _MOST_ROUNDS + 1):
        ways = 1 if distance > _FAR and round_ <= _MOST_ROUNDS // 3 else 2
        pairs = side_by_side(partial(_ends, variational, centre, ways), list(zip(axes, slopes, strict=True)))
        if any(pair is None for pair in pairs):
            return None
        above, below = [pair[1] for pair in pairs], [pair[2] for pair in pairs]
        axes = np.array([pair[0] for pair in pairs])
        slopes = np.array([(up.mean - down.mean) / ways for up, down in zip(above, below, strict=True)])
        gradient, curvature = _expansion(centre.fit, axes, above, below, ways)
        values, vectors = np.linalg.eigh(curvature)
        # Where the ELBO is flat or curves upwards, an axis grows by a bounded factor.
        values = np.where(values > 0, np.maximum(values, 1e-2), np.maximum(-values, 0.25))
        covariance = vectors / values @ vectors.T
        distance = float(np.sqrt(gradient @ covariance @ gradient))
        note(f"round {round_}, {distance:.1f} sds from the top")
        change = _next_axes(axes.T @ covariance @ axes) @ np.linalg.inv(axes)
        # On a flat ridge, noise keeps the hyperparameters circling, and any point serves.
        lingered += distance < 4 * _NEAR and centre.fit.elbo < highest + _GAIN
        highest = max(highest, centre.fit.elbo)
        slack = np.clip(lingered / 2, 1, 3)
        if (
            ways == 2
            and distance < _NEAR * slack
            and abs(np.log(np.linalg.svdvals(change))).max() < np.log(_STRETCH) * slack
        ):
            variational.tolerance = MEAN_TOLERANCE
            return Top(centre, axes, above, below, covariance @ gradient, np.linalg.cholesky(covariance))
        variational.tolerance = MEAN_TOLERANCE * max(1, distance / 3 - 1)
        step = _newton_step(gradient, np.linalg.inv(covariance), axes)
        del pairs, above, below
        if distance > _NEAR / 2:
            centre = _moved(variational, centre, step @ axes, step @ slopes, step @ gradient)
        axes, slopes = change @ axes, change @ slopes
    return None


def _ends(
    variational: Variational, centre: Centre, ways: int, along: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, Fit, Fit] | None:
    """An axis (G,), shortened if it was far too long, and the fits at its ends. The mean has a slope (N,).

    With one of the two `ways`, the centre is the lower end.
    """
    (axis, slope), middle = along, centre.fit
    for _ in range(10):
        above = variational.beside(centre, middle.hyperparameters + axis, [middle.mean + slope])
        below: Fit | None = middle
        if above and ways == 2:
            below = variational.beside(centre, middle.hyperparameters - axis, [2 * middle.mean - above.mean])
        if above and below and 2 * middle.elbo - above.elbo - below.elbo < abs(middle.elbo) / 10 + 100:
            return axis, above, below
        axis, slope = axis / 5, slope / 5
    return None


def _expansion(
    middle: Fit, axes: np.ndarray, above: list[Fit], below: list[Fit], ways: int
) -> tuple[np.ndarray, np.ndarray]:
    """The ELBO's gradient (G,) and negative Hessian (G, G) along the axes.

    At a refitted Gaussian the ELBO's slope is the same however the Gaussian moves. So it is taken with the
    draws moving along straight lines, which needs no further factorisation.
    """
    count, pairs = len(axes), list(zip(above, below, strict=True))
    means = np.array([up.mean - down.mean for up, down in pairs]) / ways
    offsets = np.array([(up.offsets - down.offsets).ravel() for up, down in pairs]) / ways
    diagonals = np.exp([[fit.root.log_diagonal() for fit in pair] for pair in pairs])
    widening = (diagonals[:, 0] - diagonals[:, 1]) / ways

    def slopes(fit: Fit, diagonal: np.ndarray) -> np.ndarray:
        plus, minus = np.split(fit.gradients[:, count:], 2)
        spread = offsets @ (plus - minus).ravel() / len(fit.gradients) + widening @ (1 / diagonal)
        return axes @ fit.gradients[:, :count].mean(0, dtype=float) + means @ fit.slope + spread

    curvature = np.array(
        [
            slopes(down, ends[1]) - slopes(up, ends[0])
            for (up, down), ends in zip(pairs, diagonals, strict=True)
        ]
    )
    curvature = (curvature + curvature.T) / (2 * ways)
    ups, downs = np.array([[fit.elbo - middle.elbo for fit in pair] for pair in pairs]).T
    if ways == 1:
        return ups + np.diag(curvature) / 2, curvature
    np.fill_diagonal(curvature, -ups - downs)
    return (ups - downs) / 2, curvature


def _next_axes(covariance: np.ndarray) -> np.ndarray:
    """Axes (G, G) about one sd long, from the hyperparameters' covariance.

    Each uncertain hyperparameter moves along one axis alone, so that its nonlinear effect on the factor is a
    function of one variable. The others follow it by their regression.
    """
    order, wide = np.argsort(-np.diag(covariance)), np.sum(np.diag(covariance) > _UNCERTAIN**2)
    axes = np.linalg.cholesky(covariance[np.ix_(order, order)]).T
    inverse = np.linalg.inv(axes[:wide, :wide])
    axes[:wide] = inverse / np.linalg.norm(inverse, axis=1, keepdims=True) @ axes[:wide]
    axes = axes[:, np.argsort(order)]
    return axes / np.maximum(abs(axes).max(1, keepdims=True) / _LONGEST_AXIS, 1)


def _newton_step(gradient: np.ndarray, curvature: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """In units of the axes, with the least of Levenberg's damping that keeps it short enough."""
    for damping in (0, *2.0 ** np.arange(-4, 60, 0.5)):
        step = np.linalg.solve(curvature + damping * axes @ axes.T, gradient)
        if not abs(step @ axes).max() > _LONGEST_STEP:
            break
    return step


def _moved(
    variational: Variational, centre: Centre, move: np.ndarray, shift: np.ndarray, slope: float
) -> Centre:
    """Search along a `move` (G,) of the hyperparameters, by parabolas that set out at the ELBO's `slope`.

    Over that move the mean would `shift` (N,).
    """
    middle, best, length = centre.fit, None, 1.0
    longest, least = (
        min(2.5, 1.5 * _LONGEST_STEP / abs(move).max()),
        middle.elbo - 0.5 - rounding(middle.elbo),
    )
    for attempt in range(7):
        guesses = [middle.mean + length * shift, middle.mean]
        fit = variational.beside(centre, middle.hyperparameters + length * move, guesses)
        if fit and fit.elbo > (best.elbo if best else least):
            best = fit
        shortfall = slope * length - (fit.elbo - middle.elbo) if fit else np.inf
        peak = np.clip(slope * length**2 / max(2 * shortfall, 1e-9), length / 4, longest)
        if best and (attempt or abs(peak - 1) < 0.25 or slope < 2):
            return variational.moved(centre, best) or centre
        length = peak
    return centre
