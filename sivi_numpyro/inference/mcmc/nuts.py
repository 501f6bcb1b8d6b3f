"""NumPyro's NUTS, or fixed-length HMC, as a method of `fit`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc

from sivi_numpyro.gaussian.start import choose_start
from sivi_numpyro.inference.mcmc.sampling import run_chains
from sivi_numpyro.inference.posterior import Posterior
from sivi_numpyro.inference.verdict import Mixing
from sivi_numpyro.target.density import Target
from sivi_numpyro.validation import require_count

_AMPLE_SIZE = 1500  # effective draws at which R-hat passes for every one of many parameters
# A second run may take up to so many times as long as the first.
_MAX_THINNING = 10
# Plain HMC's steps are shortened at random by up to this share, so that no path length resonates.
_STEP_JITTER = 0.5


@dataclass(frozen=True, kw_only=True)
class NUTS:
    """Options for the No-U-Turn sampler: `fit(key, model, ..., method=NUTS(num_chains=2))`.

    Attributes:
        num_chains: Chains run side by side in threads, and share `num_draws` between them.
        num_warmup: Steps per chain that tune the step size and a diagonal mass matrix.
        precondition: Sample in the space whitened by the guide's warm start, dense or sparse, which copes
            with covariates in raw units. False gives NumPyro's stock starting points and adaptation.
        target_accept_prob: By default 0.8, with a second run at 0.97 if any transition diverges.
        thinning: Transitions per draw kept. By default 1, with another run at up to 10 if 1,500 draws or
            more were asked for and the chains mix slowly.
        max_tree_depth: A transition takes fewer than 2 ** max_tree_depth leapfrog steps.
        num_steps: If given, run plain HMC with this many leapfrog steps per transition.
    """

    num_chains: int = 4
    num_warmup: int = 500
    precondition: bool = True
    target_accept_prob: float | None = None
    thinning: int | None = None
    max_tree_depth: int = 10
    num_steps: int | None = None

    def __post_init__(self) -> None:
        require_count("num_chains", self.num_chains)
        require_count("num_warmup", self.num_warmup, 0)
        require_count("max_tree_depth", self.max_tree_depth)
        if self.thinning is not None:
            require_count("thinning", self.thinning)
        if self.num_steps is not None:
            require_count("num_steps", self.num_steps)
        if self.target_accept_prob is not None and not 0 < self.target_accept_prob < 1:
            raise ValueError(f"target_accept_prob must lie between 0 and 1; got {self.target_accept_prob!r}.")

    def run(self, key: jax.Array, target: Target, *, num_draws: int, progress_bar: bool) -> Posterior:
        start = choose_start(target) if self.precondition else None

        def sample(accept_prob: float, thinning: int) -> Posterior:
            posterior = run_chains(
                key,
                _Hamiltonian(accept_prob, self.num_warmup, self.max_tree_depth, self.num_steps),
                target,
                start,
                method="nuts" if self.num_steps is None else "hmc",
                num_chains=self.num_chains,
                num_draws=num_draws,
                thinning=thinning,
                progress_bar=progress_bar,
            )
            return replace(
                posterior, diagnostics={**posterior.diagnostics, "target_accept_prob": accept_prob}
            )

        accept_prob, thinning = self.target_accept_prob or 0.8, self.thinning or 1
        posterior = sample(accept_prob, thinning)
        if self.target_accept_prob is None and posterior.diagnostics["divergences"]:
            accept_prob = 0.97
            posterior = sample(accept_prob, thinning)
        if self.thinning is None and _needs_longer_chains(posterior.diagnostics, num_draws):
            shortfall = _AMPLE_SIZE / posterior.diagnostics["min_ess"]
            posterior = sample(accept_prob, int(np.clip(np.ceil(shortfall), 2, _MAX_THINNING)))
        return posterior


def _needs_longer_chains(diagnostics: dict[str, float], num_draws: int) -> bool:
    """Whether the chains are merely slow. Length cures neither divergences nor chains that stay apart."""
    r_hat = diagnostics["max_r_hat"]
    slow = bool(Mixing(int(diagnostics["chains"]), diagnostics["min_ess"], r_hat, 0).faults())
    return slow and num_draws >= _AMPLE_SIZE and r_hat < 1.1 and not diagnostics["divergences"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Hamiltonian:
    target_accept_prob: float  # traced, so that a second run compiles nothing
    num_warmup: int = field(metadata={"static": True})
    max_tree_depth: int = field(metadata={"static": True})
    num_steps: int | None = field(metadata={"static": True})

    def begin(self, potential: Callable, key: jax.Array, z: jax.Array) -> tuple[Any, Callable]:
        init, step = hmc(potential, algo="NUTS" if self.num_steps is None else "HMC")
        state = init(
            z,
            self.num_warmup,
            target_accept_prob=self.target_accept_prob,
            max_tree_depth=self.max_tree_depth,
            num_steps=self.num_steps,
            trajectory_length=None,
            rng_key=key,
        )
        return state, step if self.num_steps is None else lambda state: self._jittered(step, state)

    def _jittered(self, step: Callable, state: HMCState) -> HMCState:
        """Vary the step size: on a whitened posterior, paths of one length can all end where they began."""
        key, jitter_key = jax.random.split(state.rng_key)
        tuned = state.adapt_state.step_size
        jittered = tuned * (1 - _STEP_JITTER * jax.random.uniform(jitter_key))
        moved = step(state._replace(rng_key=key, adapt_state=state.adapt_state._replace(step_size=jittered)))
        step_size = jnp.where(state.i < self.num_warmup, moved.adapt_state.step_size, tuned)
        return moved._replace(adapt_state=moved.adapt_state._replace(step_size=step_size))

    def statistics(self, state: HMCState) -> dict[str, jax.Array]:
        return {
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }
