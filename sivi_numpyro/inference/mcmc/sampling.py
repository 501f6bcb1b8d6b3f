"""Run the chains of a sampler on a target, and judge them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from sivi_numpyro.diagnostics import chains
from sivi_numpyro.gaussian.factors import Gaussian
from sivi_numpyro.gaussian.warm_start import Start
from sivi_numpyro.gaussian.whitening import Moving
from sivi_numpyro.inference.posterior import Posterior
from sivi_numpyro.inference.verdict import mixing
from sivi_numpyro.machine import side_by_side
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.density import Target
from sivi_numpyro.validation import require_count

_BLOCK = 50  # draws per compiled call: the progress bar moves, and Ctrl-C is heard, between calls
# As many as NumPyro makes.
_START_ATTEMPTS = 100

_Map = Gaussian | Moving | None


class Sampler(Protocol):
    """A pytree that sets up a chain. States have the fields `z`, `potential_energy` and `accept_prob`."""

    @property
    def num_warmup(self) -> int: ...

    def begin(self, potential: Callable, key: jax.Array, z: jax.Array) -> tuple[Any, Callable]:
        """The state at `z` (D,), and the function that takes a state to the next."""

    def statistics(self, state: Any) -> dict[str, jax.Array]:
        """What to keep beside each draw, under ArviZ's names."""


def run_chains(
    key: jax.Array,
    sampler: Sampler,
    target: Target,
    start: Start | None,
    *,
    method: str,
    num_chains: int,
    num_draws: int,
    thinning: int = 1,
    progress_bar: bool,
) -> Posterior:
    """Sample z, where `start` maps z to the latents, or they are z itself when it is None."""
    require_count("num_draws", num_draws)
    num_chains = min(num_chains, num_draws)
    length = -(-num_draws // num_chains)
    gaussian = jax.device_put(start.gaussian if start else None)
    states = [_valid_state(sampler, target, gaussian, part) for part in jax.random.split(key, num_chains)]

    def advance(count: int, stride: int, state: Any) -> tuple[Any, dict[str, np.ndarray]]:
        state, records = _advance(sampler, target, gaussian, state, count, stride)
        return state, {name: np.asarray(values)[:count] for name, values in records.items()}

    advance(0, 1, states[0])  # compile once, before the threads race to do so
    blocks = []
    total = num_chains * (sampler.num_warmup + length * thinning)
    with tqdm(total=total, desc=method, unit="step", unit_scale=True, disable=not progress_bar) as bar:
        for count, stride, keep in _schedule(sampler.num_warmup, length, thinning):
            results = side_by_side(partial(advance, count, stride), states, target)
            states = [state for state, _ in results]
            if keep:
                blocks.append([records for _, records in results])
            bar.update(num_chains * count * stride)

    lengths = [len(part) for part in np.array_split(np.arange(num_draws), num_chains)]
    kept = {
        name: np.concatenate(
            [np.concatenate([block[chain][name] for block in blocks])[:n] for chain, n in enumerate(lengths)]
        )
        for name in blocks[0][0]
    }
    thetas = kept.pop("theta")
    diagnostics, problems = judge(thetas, kept, num_chains)
    if start:
        problems += start.problems
    return Posterior(
        draws=target.constrain_draws(thetas),
        method=method,
        stages=("chains",) if start is None else ("gaussian", "chains"),
        model=target.model,
        args=target.args,
        kwargs=target.kwargs,
        num_chains=num_chains,
        converged=not problems,
        problems=problems,
        diagnostics={**diagnostics, "thinning": thinning},
        sample_stats=kept,
        params=target.params,
    )


def judge(
    thetas: np.ndarray, stats: dict[str, np.ndarray], num_chains: int
) -> tuple[dict[str, float], tuple[str, ...]]:
    """The diagnostics of unconstrained draws (S, D) and their statistics, and the problems they show."""
    mixed = mixing(chains.split_by_chain(thetas, num_chains))
    diagnostics = mixed.diagnostics() | {
        "max_rhat": mixed.max_r_hat,
        "acceptance_rate": float(stats["acceptance_rate"].mean()),
    }
    problems = [
        f"The chains have not mixed: {fault}. Raise num_draws or num_warmup; summary() shows which "
        "parameters are affected."
        for fault in mixed.faults()
    ]
    if "diverging" in stats:
        diagnostics["divergences"] = divergences = int(stats["diverging"].sum())
        if divergences:
            problems.append(
                f"{divergences} of {len(thetas)} transitions diverged, so the draws may be biased. "
                "Raise target_accept_prob, or write hierarchical terms in non-centred form."
            )
    return diagnostics, tuple(problems)


def _schedule(num_warmup: int, length: int, thinning: int) -> Iterator[tuple[int, int, bool]]:
    """Blocks as (records, steps per record, whether to keep them)."""
    for done in range(0, num_warmup, _BLOCK * thinning):
        yield 1, min(_BLOCK * thinning, num_warmup - done), False
    for done in range(0, length, _BLOCK):
        yield min(_BLOCK, length - done), thinning, True


def _valid_state(sampler: Sampler, target: Target, gaussian: _Map, key: jax.Array) -> Any:
    for attempt in range(_START_ATTEMPTS):
        state = _first_state(sampler, target, gaussian, jax.random.fold_in(key, attempt))
        if np.isfinite(state.potential_energy) and np.isfinite(getattr(state, "z_grad", 0.0)).all():
            return state
    raise RuntimeError(
        f"The log-density or its gradient was not finite at any of {_START_ATTEMPTS} starting points. "
        "Check that the data are finite and lie in the support of their distributions."
    )


def _latents(gaussian: _Map, z: jax.Array) -> jax.Array:
    return z if gaussian is None else gaussian.transform(z)


def _growth(gaussian: _Map, z: jax.Array) -> Any:
    return 0.0 if gaussian is None else gaussian.growth(z)


def _begin(sampler: Sampler, target: Target, gaussian: _Map, key: jax.Array) -> tuple[Any, Callable]:
    position_key, chain_key = jax.random.split(key)
    z = jax.random.uniform(position_key, (target.size,), minval=-2, maxval=2)
    return sampler.begin(
        lambda z: -target.log_density(_latents(gaussian, z)) - _growth(gaussian, z), chain_key, z
    )


@partial(compiled, quick=False)
def _first_state(sampler: Sampler, target: Target, gaussian: _Map, key: jax.Array) -> Any:
    state, _ = _begin(sampler, target, gaussian, key)
    # A weakly typed field would change type in the first block, and compile the second afresh.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)


@partial(compiled, quick=False)
def _advance(
    sampler: Sampler, target: Target, gaussian: _Map, state: Any, count: int, stride: int
) -> tuple[Any, dict[str, jax.Array]]:
    """Take `count * stride` steps, and fill the first `count` rows of each record (_BLOCK, ...)."""
    _, step = _begin(sampler, target, gaussian, state.rng_key)

    def record(state: Any, acceptance_rate: jax.Array) -> dict[str, jax.Array]:
        common = {
            "theta": _latents(gaussian, state.z),
            "lp": -state.potential_energy - _growth(gaussian, state.z),
        }
        return {**common, "acceptance_rate": acceptance_rate, **sampler.statistics(state)}

    def one_step(_: int, carry: tuple) -> tuple:
        state = step(carry[0])
        return state, carry[1] + state.accept_prob

    def one_record(row: int, carry: tuple) -> tuple:
        state, accepted = jax.lax.fori_loop(0, stride, one_step, (carry[0], jnp.zeros(())))
        values = record(state, accepted / stride)
        return state, {name: column.at[row].set(values[name]) for name, column in carry[1].items()}

    empty = jax.tree.map(lambda x: jnp.zeros((_BLOCK, *x.shape), x.dtype), record(state, jnp.zeros(())))
    return jax.lax.fori_loop(0, count, one_record, (state, empty))
