"""Point estimates for a model's own `numpyro.param` sites, by variational expectation-maximisation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to, constraints
from scipy.optimize import minimize

from sivi_numpyro.gaussian.factors import Gaussian
from sivi_numpyro.gaussian.warm_start import Start, warm_start
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import map_in_batches

# Each round costs a warm start. One that gains under so many nats moves no parameter by 0.05 sds.
_ROUNDS, _TOLERANCE = 40, 1e-3


def estimate_params(target: Target, init_loc_fn: Callable[..., Any] | None) -> tuple[Target, Start, bool]:
    """The target at the parameters that maximise a Gaussian ELBO, its start, and whether they settled."""
    start = warm_start(target, init_loc_fn)
    trace = target.trace(start.gaussian.loc)
    maps = {
        name: biject_to(trace[name]["kwargs"].get("constraint", constraints.real)) for name in target.params
    }
    # The Gaussian's location moves too: latents and parameters that trade off would otherwise creep.
    free = {name: maps[name].inv(value) for name, value in target.params.items()}
    point, unravel = ravel_pytree((free, jnp.zeros(target.size)))
    z = start.gaussian.scale.fixed_draws()

    def constrained(free: dict[str, Any]) -> dict[str, Any]:
        return {name: maps[name](value) for name, value in free.items()}

    @compiled
    @jax.value_and_grad
    def loss(point: jax.Array, target: Target, gaussian: Gaussian, z: jax.Array) -> jax.Array:
        free, shift = unravel(point)
        density = replace(target, params=constrained(free)).log_density
        return -map_in_batches(density, gaussian.transform(z + shift), target.density.batch_size()).mean()

    def host_loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = jax.device_get(loss(point, target, start.gaussian, z))
        return (float(value), gradient.astype(float)) if np.isfinite(value) else (1e30, np.zeros(len(point)))

    for _ in range(_ROUNDS):
        first = np.asarray(point, float)
        result = minimize(host_loss, first, jac=True, method="L-BFGS-B", options={"maxiter": 100})
        gain, free = host_loss(first)[0] - result.fun, unravel(jnp.asarray(result.x))[0]
        point = ravel_pytree((free, jnp.zeros(target.size)))[0]
        target = replace(target, params=constrained(free))
        start = warm_start(target, init_loc_fn)
        if gain < _TOLERANCE:
            return target, start, True
    return target, start, False
