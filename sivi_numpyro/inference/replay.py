"""Run a model once for each posterior draw, compiled and in chunks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions import Unit

from sivi_numpyro.target.density import over_draws, to_device
from sivi_numpyro.target.enumeration import is_enumerated, marginal_log_likelihoods
from sivi_numpyro.target.rows import all_rows
from sivi_numpyro.target.tracing import stage


class Trace(dict[str, dict[str, Any]]):
    """The sites of one run of `model`, which is bound to its data, its draw and its seed."""

    def __init__(self, model: Callable[[], Any]):
        super().__init__(handlers.trace(model).get_trace())
        self.model = model


Reader = Callable[[Trace, jax.Array], dict[str, Any]]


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

        model = handlers.substitute(
            all_rows(partial(self.model, *self.args, **self.kwargs)), substitute_fn=value_of
        )
        return Trace(lambda: handlers.seed(model, key)())

    def replay(self, read: Reader, key: jax.Array, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Stack what `read` takes from the trace at each of the draws {site: (S, ...)}."""
        keys = jax.random.split(key, len(next(iter(draws.values()))))
        kind = jax.random.key_impl(keys)

        def read_one(words: jax.Array, draw: Mapping[str, Any]) -> dict[str, Any]:
            model_key, reader_key = jax.random.split(jax.random.wrap_key_data(words, impl=kind))
            with jax.default_matmul_precision("highest"):
                return read(self.trace(model_key, draw), reader_key)

        inputs = np.asarray(jax.random.key_data(keys)), {name: np.asarray(x) for name, x in draws.items()}
        return over_draws(to_device(stage(read_one, *jax.tree.map(lambda x: x[0], inputs))), inputs)


def observed_sites(trace: Trace) -> dict[str, dict[str, Any]]:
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
    """Each term of an observed site or a `numpyro.factor`, with its weight if the model scales it.

    Enumerated latents are summed out. Factors alone do not count if the response has been left out.
    """
    unobserved = [site for site in trace.values() if site["type"] == "sample" and not site["is_observed"]]
    if not observed_sites(trace) and not all(s.get("is_latent") or is_enumerated(s) for s in unobserved):
        return {}
    if any(map(is_enumerated, trace.values())):
        return marginal_log_likelihoods(trace.model, trace)
    return {
        name: site["fn"].log_prob(site["value"]) * (1.0 if site["scale"] is None else site["scale"])
        for name, site in trace.items()
        if site["type"] == "sample" and site["is_observed"]
    }


def _is_factor(site: dict[str, Any]) -> bool:
    distribution = site["fn"]
    while hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    return isinstance(distribution, Unit)
