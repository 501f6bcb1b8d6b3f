"""Run a model on all of its rows, or on a chosen chunk of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from numpyro import handlers

from sivi_numpyro.target.sites import Trace, site_log_prob
from sivi_numpyro.target.tracing import Staged, is_traced
from sivi_numpyro.validation import float_dtype

# A minibatch: enough rows to outweigh the fixed cost of a step.
CHUNK_ROWS = 1024


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """The likelihood of a model's rows, split at random into chunks.

    `table` (chunks, slots) holds row numbers within a shard, padded with -1. It is None for a model that
    can only be run on all rows at once, which then counts as one chunk. The first `shared` slots hold the
    same rows in every chunk.
    """

    log_probs: Staged
    table: Any
    size: int = field(metadata={"static": True})
    shared: int = field(default=0, metadata={"static": True})

    @property
    def num_chunks(self) -> int:
        return 1 if self.table is None else len(self.table)

    def always_including(self, chosen: np.ndarray) -> "Rows":
        """These rows in chunks of the same size, each of which begins with the `chosen` ones."""
        table = np.asarray(self.table)
        others = _dealt(table[(table >= 0) & ~np.isin(table, chosen)], table.shape[1] - len(chosen))
        return replace(self, table=np.hstack([np.tile(chosen, (len(others), 1)), others]), shared=len(chosen))

    def multipliers(self) -> tuple[Any, Any]:
        """What scales one chunk up to all rows, as two parts (slots,): for shared rows, and for the rest."""
        is_shared = np.arange(1 if self.table is None else self.table.shape[1]) < self.shared
        return is_shared.astype(float_dtype()), (self.num_chunks * ~is_shared).astype(float_dtype())

    def __call__(self, theta: jax.Array, params: Any, chunk: Any) -> jax.Array:
        """Log-likelihood of each row of one chunk at `theta` (D,)."""
        if self.table is None:
            return self.log_probs(theta, params)
        slots = jnp.asarray(self.table)[chunk]
        return jnp.where(slots >= 0, self.log_probs(theta, params, jnp.where(slots >= 0, slots, slots[0])), 0)


def chunk_table(size: int, shards: int, chunk_rows: int) -> np.ndarray:
    """A seeded random partition of one shard's rows, so that any few chunks are a fair sample."""
    local, slots = size // shards, max(1, min(size - 1, chunk_rows) // shards)
    return _dealt(np.random.default_rng(0).permutation(local), slots)


def _dealt(rows: np.ndarray, slots: int) -> np.ndarray:
    chunks = -(-len(rows) // slots)
    table = np.full(slots * chunks, -1, np.int32)
    table[: len(rows)] = rows
    # Filling by column spreads the padding over the chunks and keeps it out of the first slot.
    return np.ascontiguousarray(table.reshape(slots, chunks).T)


class all_rows(handlers.Messenger):
    """Switch off subsampling in every plate."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "plate":
            size = msg["args"][0]
            msg["args"], msg["value"] = (size, None), jnp.arange(size)


class chosen_rows(handlers.Messenger):
    """Restrict one plate to rows `slots` of each shard."""

    def __init__(self, model: Callable[[], Any], plate: str, size: int, slots: jax.Array, shards: int):
        super().__init__(model)
        self.plate, self.size, self.slots, self.shards = plate, size, slots, shards

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "plate" and msg["name"] == self.plate:
            rows = (self.slots + self.size // self.shards * jnp.arange(self.shards)[:, None]).reshape(-1)
            msg["args"], msg["value"] = (self.size, len(rows)), rows
        elif msg["type"] == "subsample":
            shape = jnp.shape(msg["value"])
            if len(shape) == msg["kwargs"]["event_dim"] + 1 and shape[0] == self.size:
                # Gathering within each shard keeps rows on their device. `event_dim=None` stops the
                # plate from gathering again.
                by_shard = jnp.reshape(msg["value"], (self.shards, -1, *shape[1:]))
                taken = jnp.take(by_shard, self.slots, axis=1, mode="clip")
                msg["value"], msg["kwargs"] = taken.reshape(-1, *shape[1:]), {"event_dim": None}


def sites_in_plate(trace: Trace, plate: str) -> dict[str, int]:
    """The sample sites inside a plate, each with the axis that the plate takes."""
    samples = {name: site for name, site in trace.items() if site["type"] == "sample"}
    return {
        name: f.dim for name, site in samples.items() for f in site["cond_indep_stack"] if f.name == plate
    }


def row_log_probs(trace: Trace, plate: str, size: int, shards: int) -> jax.Array:
    """Log-likelihood (shards, slots) of the chosen rows, without the plate's rescaling."""
    chosen = trace[plate]["value"].shape[0]
    total = jnp.zeros(chosen)
    for name, axis in sites_in_plate(trace, plate).items():
        site = trace[name]
        log_prob = site_log_prob(site | {"scale": site["scale"] / (size / chosen)})
        if log_prob.shape[axis] != chosen:
            raise ValueError(f"Site '{name}' does not follow the subsample of plate '{plate}'.")
        total += jnp.moveaxis(log_prob, axis, 0).reshape(chosen, -1).sum(1)
    return total.reshape(shards, -1)


def count_shards(data: Any, size: int) -> int:
    """Into how many parts the user has split arrays of `size` rows along their first axis."""
    arrays = [x for x in jax.tree.leaves(data) if _is_sharded(x) and x.shape[:1] == (size,)]
    return max((size // x.sharding.shard_shape(x.shape)[0] for x in arrays), default=1)


def with_automatic_sharding(array: Any) -> Any:
    """The same buffers on a mesh whose axes leave partitioning to the compiler, as model code expects."""
    if not _is_sharded(array):
        return array
    mesh = array.sharding.mesh
    sharding = NamedSharding(Mesh(mesh.devices, mesh.axis_names), array.sharding.spec)
    shards = [shard.data for shard in array.addressable_shards]
    return jax.make_array_from_single_device_arrays(array.shape, sharding, shards)


def _is_sharded(array: Any) -> bool:
    return isinstance(array, jax.Array) and not is_traced(array) and isinstance(array.sharding, NamedSharding)
