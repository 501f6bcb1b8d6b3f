"""A Gaussian in unconstrained space, and its fit by damped natural-gradient steps.

The iteration is written once for two array libraries: NumPy in float64, where the data are at hand, and
`jax.numpy` inside a `while_loop`, where the guide is initialised under `jit` or `vmap`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sivi_numpyro.target.tracing import is_traced

# One step may widen a direction tenfold or narrow it a hundredfold.
_LEAST_PRECISION, _MOST_PRECISION = 1e-2, 1e4
_SMALLEST_STEP = 1e-7


class Gaussian(NamedTuple):
    """theta = loc + scale z for standard normal z. `scale` is (D, D), or (D,) for a diagonal one."""

    loc: Any
    scale: Any

    def stretch(self, z: Any) -> Any:
        """scale z, for z (..., D)."""
        return matmul(z, self.scale.T) if self.scale.ndim == 2 else z * self.scale

    def transform(self, z: Any) -> Any:
        """loc + scale z, for z (..., D)."""
        return self.loc + self.stretch(z)

    def pull_back(self, gradient: Any) -> Any:
        """A gradient (..., D) with respect to theta, as one with respect to z."""
        return matmul(gradient, self.scale) if self.scale.ndim == 2 else gradient * self.scale


class Probe(NamedTuple):
    """The expected log-density under a Gaussian, with its gradient and negative Hessian in z.

    `extra` carries whatever else the prober wants kept for the Gaussian that is finally accepted.
    """

    value: Any
    gradient: Any
    precision: Any
    extra: Any


class Ascent(NamedTuple):
    """The best Gaussian so far. `remaining` estimates the nats that a full step would still gain."""

    gaussian: Gaussian
    log_det: Any
    elbo: Any
    remaining: Any
    eigenvalues: Any
    eigenvectors: Any
    gradient: Any
    extra: Any
    step: Any
    iteration: Any


def matmul(a: Any, b: Any) -> Any:
    """A product at full precision, which accelerators do not give by default."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision="highest")


def ascend(
    probe: Callable[[Gaussian], Probe], gaussian: Gaussian, log_det: Any, tolerance: float, iterations: int
) -> Ascent:
    """Raise the ELBO from `gaussian` until a step promises under `tolerance` nats.

    Each probe is taken in the coordinates that the last one whitened, so float32 derivatives suffice
    however badly the model is scaled.
    """

    def unfinished(state: Ascent) -> Any:
        return (state.remaining > tolerance) & (state.step > _SMALLEST_STEP) & (state.iteration < iterations)

    first = probe(gaussian)
    if is_traced(first):
        state = jax.tree.map(jnp.asarray, _assess(jnp, gaussian, log_det, first))
        return jax.lax.while_loop(unfinished, lambda state: _advance(jnp, probe, state), state)
    with np.errstate(all="ignore"):
        state = _assess(np, gaussian, log_det, first)
        while np.isfinite(state.elbo) and unfinished(state):
            state = _advance(np, probe, state)
    return state


def _assess(xp: Any, gaussian: Gaussian, log_det: Any, probe: Probe) -> Ascent:
    finite = xp.isfinite(probe.value) & xp.isfinite(probe.gradient).all() & xp.isfinite(probe.precision).all()
    precision, gradient = xp.where(finite, probe.precision, 0.0), xp.where(finite, probe.gradient, 0.0)
    values, vectors = xp.linalg.eigh(precision) if precision.ndim == 2 else (precision, None)
    gradient = gradient if vectors is None else matmul(gradient, vectors)
    shift = xp.sum(gradient**2 / xp.maximum(abs(values), _LEAST_PRECISION)) / 2
    remaining = shift + xp.sum(xp.log(_target_precision(xp, values)) ** 2) / 4
    elbo = xp.where(finite, probe.value + log_det, -xp.inf)
    return Ascent(gaussian, log_det, elbo, remaining, values, vectors, gradient, probe.extra, 1.0, 0)


def _target_precision(xp: Any, eigenvalues: Any) -> Any:
    # Where the density curves upwards, the ELBO grows with the width.
    return xp.where(
        eigenvalues > -_LEAST_PRECISION, xp.clip(eigenvalues, _LEAST_PRECISION, _MOST_PRECISION), 0.25
    )


def _advance(xp: Any, probe: Callable[[Gaussian], Probe], state: Ascent) -> Ascent:
    old, vectors = state.gaussian, state.eigenvectors
    shift = state.step * state.gradient / xp.maximum(abs(state.eigenvalues), _LEAST_PRECISION)
    factors = _target_precision(xp, state.eigenvalues) ** (-state.step / 2)
    if vectors is None:
        proposal = Gaussian(old.transform(shift), old.scale * factors)
    else:
        # A symmetric update leaves each fixed draw near its old place, so that ELBOs stay comparable.
        scale = matmul(old.scale, matmul(vectors * factors, vectors.T))
        proposal = Gaussian(old.transform(matmul(vectors, shift)), scale)
    new = _assess(xp, proposal, state.log_det + xp.log(factors).sum(), probe(proposal))
    # Near the optimum the gain drowns in rounding error, and a shrinking gradient is the better guide.
    slack = 0.5 + 1e-7 * abs(state.elbo)
    accept = (new.elbo > state.elbo) | (
        (new.elbo > state.elbo - slack) & (new.remaining < state.remaining / 2)
    )
    step = xp.where(accept, xp.minimum(1.0, 2 * state.step), state.step / 4)
    best = jax.tree.map(lambda a, b: xp.where(accept, a, b), new, state)
    return best._replace(step=step, iteration=state.iteration + 1)
