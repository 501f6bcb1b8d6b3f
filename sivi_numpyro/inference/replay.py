"""Run a model once for each posterior draw, compiled and in chunks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro import handlers
from numpyro.distributions import Unit
from numpyro.primitives import Messenger

Trace = dict[str, dict[str, Any]]
Reader = Callable[[Trace, jax.Array], dict[str, Any]]

_VALUES_PER_CHUNK = 2**22


class _AllRows(Messenger):
    """Switch off a model's own subsampling."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "plate":
            size = msg["args"][0]
            msg["args"], msg["value"] = (size, None), jax.numpy.arange(size)


@dataclass(frozen=True)
class ModelCall:
    """A model with its arguments and the values of its `numpyro.param` sites."""

    model: Callable
    args: tuple
    kwargs: Mapping[str, Any]
    params: Mapping[str, Any]

    def trace(self, key: jax.Array, draw: Mapping[str, Any]) -> Trace:
        """The model's sites at one draw. Those that took their value from it are marked `is_latent`."""

        def value_of(site: dict[str, Any]) -> Any:
            if site["type"] == "param":
                return self.params.get(site["name"])
            # Deterministic sites are left to be recomputed: the stored ones belong to the training data.
            if site["type"] == "sample" and not site["is_observed"] and site["name"] in draw:
                site["is_latent"] = True
                return draw[site["name"]]
            return None

        model = handlers.substitute(handlers.seed(_AllRows(self.model), key), substitute_fn=value_of)
        return handlers.trace(model).get_trace(*self.args, **self.kwargs)

    def read_one(self, read: Reader, key: jax.Array, draw: Mapping[str, Any]) -> dict[str, Any]:
        model_key, reader_key = jax.random.split(key)
        return read(self.trace(model_key, draw), reader_key)

    def replay(self, read: Reader, key: jax.Array, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Stack what `read` takes from the trace at each of the draws {site: (S, ...)}."""
        leaves, structure = jax.tree.flatten((self.args, dict(self.kwargs), dict(self.params)))
        arrays = [_as_array(leaf) for leaf in leaves]
        rest = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
        try:
            hash((self.model, rest))
            return _in_chunks(partial(_read_chunk, read, self.model, structure, rest, arrays), key, draws)
        except (TypeError, IndexError, AttributeError):
            # The model is unhashable, or needs concrete data (say for `np.unique`): compile the data in.
            return _in_chunks(jax.jit(jax.vmap(partial(self.read_one, read))), key, draws)


def observed_sites(trace: Trace) -> Trace:
    """The sites that hold data, which leaves out `numpyro.factor` terms."""
    return {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and site["is_observed"] and not _is_factor(site)
    }


def axis_names(trace: Trace) -> dict[str, list[str]]:
    """Name each axis of each site after the plate it lies in, or else as ArviZ would."""
    names = {}
    for name, site in trace.items():
        if site["type"] not in ("sample", "deterministic"):
            continue
        shape = np.shape(site["value"])
        names[name] = [f"{name}_dim_{axis}" for axis in range(len(shape))]
        batch_ndim = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
        for plate in site.get("cond_indep_stack", ()):
            axis = batch_ndim + plate.dim
            if axis >= 0 and shape[axis] == plate.size:
                names[name][axis] = plate.name
    return names


def predictions(trace: Trace, key: jax.Array) -> dict[str, Any]:
    """The values of deterministic sites and of sample sites that are not in the posterior."""
    return {
        name: site["value"]
        for name, site in trace.items()
        if site["type"] == "deterministic"
        or (site["type"] == "sample" and not site.get("is_latent") and not _is_factor(site))
    }


def replicates(trace: Trace, key: jax.Array) -> dict[str, Any]:
    """A new draw of each observed site, shaped like its data."""
    values = {}
    for index, (name, site) in enumerate(observed_sites(trace).items()):
        shape = jax.numpy.broadcast_shapes(np.shape(site["value"]), site["fn"].shape())
        batch_shape = shape[: len(shape) - site["fn"].event_dim]
        values[name] = site["fn"].expand(batch_shape).sample(jax.random.fold_in(key, index))
    return values


def log_likelihoods(trace: Trace, key: jax.Array) -> dict[str, Any]:
    """Each observation's term of the log joint density, with its weight if the model scales it."""
    return {
        name: site["fn"].log_prob(site["value"]) * (1.0 if site["scale"] is None else site["scale"])
        for name, site in observed_sites(trace).items()
    }


def _is_factor(site: dict[str, Any]) -> bool:
    distribution = site["fn"]
    while hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    return isinstance(distribution, Unit)


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, pd.Series | pd.DataFrame):
        leaf = leaf.to_numpy()
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf":
        return jax.numpy.asarray(leaf)
    return leaf if isinstance(leaf, jax.Array) else None


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _read_chunk(
    read: Reader, model: Callable, structure: Any, rest: tuple, arrays: list, keys: jax.Array, draws: dict
) -> dict[str, Any]:
    leaves = [other if array is None else array for array, other in zip(arrays, rest, strict=True)]
    call = ModelCall(model, *jax.tree.unflatten(structure, leaves))
    return jax.vmap(partial(call.read_one, read))(keys, draws)


def _in_chunks(run: Callable, key: jax.Array, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    total = len(next(iter(draws.values())))
    keys = jax.random.split(key, total)

    def inputs(rows: np.ndarray) -> tuple:
        return keys[rows], {name: values[rows] for name, values in draws.items()}

    shapes = jax.eval_shape(run, *inputs(np.arange(1)))
    size = int(np.clip(_VALUES_PER_CHUNK // max(1, sum(s.size for s in shapes.values())), 1, total))
    results = {name: np.empty((total, *shape.shape[1:]), shape.dtype) for name, shape in shapes.items()}
    for first in range(0, total, size):
        # The last chunk overlaps the one before it, so that one shape is compiled.
        rows = np.arange(size) + min(first, total - size)
        for name, values in run(*inputs(rows)).items():
            results[name][rows] = values
    return results
