"""Adaptive random-walk Metropolis-Hastings as a NumPyro kernel."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from numpyro.infer import init_to_uniform
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import initialize_model
from numpyro.util import identity, is_prng_key

from sivi_numpyro.inference.mcmc import proposal
from sivi_numpyro.inference.mcmc.proposal import Proposal


class RandomWalkState(NamedTuple):
    """The state of one chain. Any field can be collected through `extra_fields`."""

    i: jax.Array
    z: Any
    potential_energy: jax.Array
    accept_prob: jax.Array
    mean_accept_prob: jax.Array  # over the warm-up so far, and then over the steps after it
    adapt_state: Proposal
    rng_key: jax.Array


class RandomWalkMetropolis(MCMCKernel):
    """Metropolis-Hastings with a Gaussian random walk on all unconstrained latents at once.

    The covariance and size of the proposal are tuned during warm-up and fixed after it. With D latents, allow
    at least 500 D warm-up steps, and expect one effective draw in 3 D steps at best.

    Args:
        model: A NumPyro model with continuous latents.
        potential_fn: In place of a model, a negative log-density. `MCMC.run` then needs `init_params`.
        target_accept_prob: By default it falls from 0.44 for one latent to 0.234 for many.
        init_strategy: Where the chains of a model start.

    Example:
        mcmc = MCMC(RandomWalkMetropolis(model), num_warmup=5000, num_samples=50_000, thinning=10)
    """

    def __init__(
        self,
        model: Callable | None = None,
        *,
        potential_fn: Callable | None = None,
        target_accept_prob: float | None = None,
        init_strategy: Callable = init_to_uniform,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("Give exactly one of model and potential_fn.")
        if target_accept_prob is not None and not 0 < target_accept_prob < 1:
            raise ValueError(f"target_accept_prob must lie between 0 and 1; got {target_accept_prob!r}.")
        self.model = model
        self._potential_fn = potential_fn
        self._target_accept_prob = target_accept_prob
        self._init_strategy = init_strategy
        self._model_info: Any = None
        self._num_warmup = 0

    @property
    def sample_field(self) -> str:
        return "z"

    def get_diagnostics_str(self, state: RandomWalkState) -> str:
        return f"acc. prob={state.mean_accept_prob:.2f}"

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable:
        if self._model_info is None:
            return identity
        return self._model_info.postprocess_fn(*model_args, **(model_kwargs or {}))

    def init(
        self, rng_key: jax.Array, num_warmup: int, init_params: Any, model_args: tuple, model_kwargs: dict
    ) -> RandomWalkState:
        self._num_warmup = num_warmup
        over_chains: Callable = identity if is_prng_key(rng_key) else jax.vmap
        init_key, chain_key = over_chains(lambda key: tuple(jax.random.split(key)))(rng_key)
        if self.model is not None:
            self._model_info = initialize_model(
                init_key,
                self.model,
                init_strategy=self._init_strategy,
                dynamic_args=True,
                model_args=model_args,
                model_kwargs=model_kwargs,
                validate_grad=False,
            )
            if init_params is None:
                init_params = self._model_info.param_info.z
        elif init_params is None:
            raise ValueError("A kernel made from potential_fn needs init_params.")
        potential = self._potential(model_args, model_kwargs)

        def first_state(key: jax.Array, z: Any) -> RandomWalkState:
            z = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), z)
            tuning = proposal.initial(ravel_pytree(z)[0].size)
            return RandomWalkState(
                jnp.zeros((), int), z, potential(z), jnp.zeros(()), jnp.zeros(()), tuning, key
            )

        return over_chains(first_state)(chain_key, init_params)

    def sample(self, state: RandomWalkState, model_args: tuple, model_kwargs: dict) -> RandomWalkState:
        step = partial(self._step, self._potential(model_args, model_kwargs))
        if jnp.ndim(state.i) == 0:
            return step(state.i, state)
        # Vectorised chains share one counter, so that the branches on it stay branches under vmap.
        return jax.vmap(partial(step, state.i[0]))(state)

    def _potential(self, model_args: tuple, model_kwargs: dict) -> Callable:
        if self._potential_fn is not None:
            return self._potential_fn
        return self._model_info.potential_fn(*model_args, **(model_kwargs or {}))

    def _step(self, potential: Callable, i: jax.Array, state: RandomWalkState) -> RandomWalkState:
        key, jump_key, accept_key = jax.random.split(state.rng_key, 3)
        position, unravel = ravel_pytree(state.z)
        tuning = state.adapt_state
        jump = tuning.step_size * jax.random.normal(jump_key, position.shape)
        candidate = position + jnp.dot(tuning.factor, jump, precision="highest")
        energy = potential(unravel(candidate))
        # An infinite density is an overflow: a chain that accepted it would never move again.
        gain = jnp.where(jnp.isfinite(energy), state.potential_energy - energy, -math.inf)
        accept_prob = jnp.exp(jnp.minimum(jnp.nan_to_num(gain, nan=0.0), 0.0))
        accepted = jax.random.uniform(accept_key) < accept_prob

        def adapt() -> Proposal:
            target = self._target_accept_prob or 0.234 + 0.206 / position.size
            updated = proposal.observe(tuning, jump, accepted, accept_prob - target)
            ends = jnp.array(proposal.window_ends(self._num_warmup, position.size), int)
            return jax.lax.cond(jnp.any(ends == i + 1), proposal.refit, identity, updated)

        count = jnp.where(i < self._num_warmup, i, i - self._num_warmup) + 1
        return RandomWalkState(
            i=state.i + 1,
            z=unravel(jnp.where(accepted, candidate, position)),
            potential_energy=jnp.where(accepted, energy, state.potential_energy),
            accept_prob=accept_prob,
            mean_accept_prob=state.mean_accept_prob + (accept_prob - state.mean_accept_prob) / count,
            adapt_state=jax.lax.cond(i < self._num_warmup, adapt, lambda: tuning),
            rng_key=key,
        )
