"""Random-walk Metropolis-Hastings as a method of `fit`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from sivi_numpyro.gaussian.start import choose_start
from sivi_numpyro.inference.mcmc.random_walk import RandomWalkMetropolis, RandomWalkState
from sivi_numpyro.inference.mcmc.sampling import run_chains
from sivi_numpyro.inference.posterior import Posterior
from sivi_numpyro.target.density import Target
from sivi_numpyro.validation import require_count

# The proposal is dense, and a random walk needs about 3 D steps for each effective draw.
MAX_LATENTS = 1000


@dataclass(frozen=True, kw_only=True)
class MH:
    """Options for adaptive random-walk Metropolis-Hastings, for models of up to 1,000 latents.

    A random walk slows in proportion to the number of latents D, so the defaults grow with it.

    Attributes:
        num_chains: Chains run side by side in threads, and share `num_draws` between them.
        num_warmup: Steps per chain that tune the proposal; by default 2,000 + 500 D.
        thinning: Steps per draw kept; by default 10 + 3 D.
        precondition: Begin from the mean and covariance of the guide's Gaussian warm start.
    """

    num_chains: int = 4
    num_warmup: int | None = None
    thinning: int | None = None
    precondition: bool = True

    def __post_init__(self) -> None:
        require_count("num_chains", self.num_chains)
        if self.num_warmup is not None:
            require_count("num_warmup", self.num_warmup, 0)
        if self.thinning is not None:
            require_count("thinning", self.thinning)

    def run(self, key: jax.Array, target: Target, *, num_draws: int, progress_bar: bool) -> Posterior:
        if target.size > MAX_LATENTS:
            raise ValueError(
                f"Metropolis-Hastings takes at most {MAX_LATENTS} latents, and the model has {target.size}. "
                'Use method="nuts".'
            )
        return run_chains(
            key,
            _RandomWalk(2000 + 500 * target.size if self.num_warmup is None else self.num_warmup),
            target,
            choose_start(target, fixed=True) if self.precondition else None,
            method="mh",
            num_chains=self.num_chains,
            num_draws=num_draws,
            thinning=self.thinning or 10 + 3 * target.size,
            progress_bar=progress_bar,
        )


@jax.tree_util.register_static
@dataclass(frozen=True)
class _RandomWalk:
    num_warmup: int

    def begin(self, potential: Callable, key: jax.Array, z: jax.Array) -> tuple[Any, Callable]:
        kernel = RandomWalkMetropolis(potential_fn=potential)
        return kernel.init(key, self.num_warmup, z, (), {}), lambda state: kernel.sample(state, (), {})

    def statistics(self, state: RandomWalkState) -> dict[str, jax.Array]:
        return {"step_size": state.adapt_state.step_size}
