"""Fit a Gaussian to a density by damped natural-gradient steps.

The iteration is written once for two array libraries: NumPy in float64, where the data are at hand, and
`jax.numpy` inside a `while_loop`, where the guide is initialised under `jit` or `vmap`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sivi_numpyro.gaussian.factors import Gaussian
from sivi_numpyro.target.tracing import is_traced

# One step may widen a direction tenfold or narrow it a hundredfold.
_LEAST_PRECISION, _MOST_PRECISION = 1e-2, 1e4
# A shorter step than this changes nothing in float32.
_SMALLEST_STEP = 1e-7
# At kinks each step promises a gain that it does not bring. So many outlast any search for a step size.
_PATIENCE = 20
# A Gaussian that gets this wide is running off to infinity, and float32 would soon overflow.
RUNAWAY = 1e16


class Expectation(NamedTuple):
    """The expected log-density under a Gaussian, with its gradient and negative Hessian in z.

    `extra` carries whatever else should be kept for the Gaussian that is finally accepted.
    """

    value: Any
    gradient: Any
    precision: Any
    extra: Any


Measure = Callable[[Gaussian], Expectation]


class Ascent(NamedTuple):
    """The best Gaussian so far. `remaining` estimates the nats that a full step would still gain.

    `history` holds the ELBO at each iteration, unless the ascent was traced.
    """

    gaussian: Gaussian
    elbo: Any
    remaining: Any
    eigenvalues: Any
    axes: Any
    gradient: Any
    extra: Any
    step: Any
    iteration: Any
    history: tuple[float, ...] = ()


def ascend(measure: Measure, gaussian: Gaussian, tolerance: float, iterations: int) -> Ascent:
    """Raise the ELBO from `gaussian` until a step promises under `tolerance` nats.

    Each expectation is taken in the coordinates that the last one whitened, so float32 derivatives suffice
    however badly the model is scaled.
    """

    def unfinished(state: Ascent) -> Any:
        moving = (state.step > _SMALLEST_STEP) & (abs(state.gaussian.scale.array).max() < RUNAWAY)
        return (state.remaining > tolerance) & moving & (state.iteration < iterations)

    first = measure(gaussian)
    if is_traced(first):
        state = jax.tree.map(jnp.asarray, _assess(jnp, gaussian, first))
        return jax.lax.while_loop(unfinished, lambda state: _advance(jnp, measure, state), state)
    with np.errstate(all="ignore"):
        state = _assess(np, gaussian, first)
        history = [float(state.elbo)]
        while np.isfinite(state.elbo) and unfinished(state):
            state = _advance(np, measure, state)
            history.append(float(state.elbo))
            if len(history) > _PATIENCE and history[-1] - history[-_PATIENCE] < tolerance:
                break
    return state._replace(history=tuple(history))


def _assess(xp: Any, gaussian: Gaussian, seen: Expectation) -> Ascent:
    finite = xp.isfinite(seen.value) & xp.isfinite(seen.gradient).all() & xp.isfinite(seen.precision).all()
    values, axes = gaussian.scale.principal_axes(xp.where(finite, seen.precision, 0.0))
    gradient = axes.pull_back(xp.where(finite, seen.gradient, 0.0))
    shift = xp.sum(gradient**2 / xp.maximum(abs(values), _LEAST_PRECISION)) / 2
    remaining = shift + xp.sum(xp.log(_target_precision(xp, values)) ** 2) / 4
    elbo = xp.where(finite, seen.value + gaussian.scale.log_det, -xp.inf)
    return Ascent(gaussian, elbo, remaining, values, axes, gradient, seen.extra, 1.0, 0)


def _target_precision(xp: Any, eigenvalues: Any) -> Any:
    # Where the density curves upwards, the ELBO grows with the width.
    return xp.where(
        eigenvalues > -_LEAST_PRECISION, xp.clip(eigenvalues, _LEAST_PRECISION, _MOST_PRECISION), 0.25
    )


def _advance(xp: Any, measure: Measure, state: Ascent) -> Ascent:
    old, axes = state.gaussian, state.axes
    shift = state.step * state.gradient / xp.maximum(abs(state.eigenvalues), _LEAST_PRECISION)
    factors = _target_precision(xp, state.eigenvalues) ** (-state.step / 2)
    proposal = Gaussian(old.transform(axes.stretch(shift)), old.scale.rescaled(axes, factors))
    new = _assess(xp, proposal, measure(proposal))
    # Near the optimum the gain drowns in rounding error, and a shrinking gradient is the better guide.
    slack = 0.5 + 1e-7 * abs(state.elbo)
    accept = (new.elbo > state.elbo) | (
        (new.elbo > state.elbo - slack) & (new.remaining < state.remaining / 2)
    )
    step = xp.where(accept, xp.minimum(1.0, 2 * state.step), state.step / 4)
    best = jax.tree.map(lambda a, b: xp.where(accept, a, b), new, state)
    return best._replace(step=step, iteration=state.iteration + 1)
