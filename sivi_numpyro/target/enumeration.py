"""Discrete latents that are marked `infer={"enumerate": "parallel"}`, summed out by NumPyro and funsor.

A model first runs with each such site at its first value, which gives every site its ordinary shape. It then
runs under NumPyro's enumeration, and one factor takes the place of all the terms that this sums.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import handlers

from sivi_numpyro.target.tracing import stage

Trace = dict[str, dict[str, Any]]


def is_enumerated(site: dict[str, Any]) -> bool:
    return (
        site["type"] == "sample"
        and not site["is_observed"]
        and site.get("infer", {}).get("enumerate") == "parallel"
        and site["fn"].has_enumerate_support
    )


def first_value(site: dict[str, Any]) -> Any:
    """A placeholder for an enumerated site. Any other gets None."""
    return jnp.zeros(site["fn"].shape(), int) if is_enumerated(site) else None


def summed_out(model: Callable[[], Any], trace: Trace) -> Trace:
    """The `trace` of a seeded `model` with no enumerated sites, nor the deterministic ones that read them.

    `model` must give every continuous latent a value. One factor, under the name of the first enumerated
    site, holds the likelihood and the priors of any continuous latents that depend on a discrete one.
    """
    discrete = {name: site["value"] for name, site in trace.items() if is_enumerated(site)}
    if not discrete:
        return trace
    separate: set[str] = set()

    class leave_out_separate_priors(handlers.Messenger):
        def process_message(self, msg: dict[str, Any]) -> None:
            is_continuous = msg["type"] == "sample" and not msg["is_observed"] and msg["name"] not in discrete
            plain = trace.get(msg["name"]) if is_continuous else None
            if plain is not None and msg["fn"].batch_shape == plain["fn"].batch_shape:
                separate.add(msg["name"])
                msg["fn"] = msg["fn"].mask(False)

    total = _numpyro_funsor(trace).log_density(
        _enumerating(leave_out_separate_priors(model), trace), (), {}, {}
    )[0]
    dropped, result = discrete.keys() | _dependent_deterministics(model, trace, discrete), Trace()
    for name, site in trace.items():
        if site["type"] != "sample" or name in separate:
            result |= {} if name in dropped else {name: site}
        elif not (site["is_observed"] or name in discrete):
            result[name] = site | {"fn": site["fn"].mask(False), "intermediates": []}
    factor = {"fn": dist.Unit(total), "value": jnp.empty(0), "is_observed": True, "cond_indep_stack": []}
    name = next(iter(discrete))
    return result | {name: trace[name] | factor | {"scale": None, "intermediates": [], "infer": {}}}


def marginal_log_likelihoods(model: Callable[[], Any], trace: Trace) -> dict[str, Any]:
    """The log-likelihood of each observed site given the continuous latents alone.

    Sites that depend on discrete latents share one entry, named as in "a+b". It has one term for each element
    of the plates that hold all those latents, since only these are independent, and one in all under `scan`.
    """
    numpyro_funsor = _numpyro_funsor(trace)
    import funsor

    discrete = {name for name, site in trace.items() if is_enumerated(site)}
    total, packed = numpyro_funsor.log_density(_enumerating(model, trace), (), {}, {})
    samples = {name: site for name, site in packed.items() if site["type"] == "sample"}
    axes = {name: site["infer"]["dim_to_name"] for name, site in samples.items()}
    terms = {
        name: site["fn"].log_prob(site["value"]) * (1.0 if site["scale"] is None else site["scale"])
        for name, site in samples.items()
    }
    linked = [
        name for name in samples if any(axis.split("_PREV_")[-1] in discrete for axis in axes[name].values())
    ]
    observed = [name for name in linked if samples[name]["is_observed"]]
    result = {
        name: terms[name] for name, site in samples.items() if site["is_observed"] and name not in linked
    }
    if not observed:
        return result
    if any(axis.startswith("_time") for name in linked for axis in axes[name].values()):
        joint = total - sum(terms[name].sum() for name in samples if name not in linked)
        return result | {"+".join(name for name in observed if name in trace): joint}
    frames = [{frame.name: frame.dim for frame in samples[name]["cond_indep_stack"]} for name in linked]
    kept = sorted(set(frames[0]).intersection(*frames), key=frames[0].__getitem__)
    plates = frozenset().union(*frames).difference(kept)

    def summed(names: list[str]) -> Any:
        factors = [funsor.to_funsor(terms[name], funsor.Real, axes[name]) for name in names]
        ops = funsor.ops.logaddexp, funsor.ops.add
        return funsor.sum_product.sum_product(*ops, factors, eliminate=plates | discrete, plates=plates)

    conditional = summed(linked) - summed([name for name in linked if name not in observed])
    layout = {name: axis - len(kept) for axis, name in enumerate(kept)}
    return result | {"+".join(observed): funsor.to_data(conditional, layout)}


def _dependent_deterministics(
    model: Callable[[], Any], trace: Trace, discrete: Mapping[str, Any]
) -> set[str]:
    names = [name for name, site in trace.items() if site["type"] == "deterministic"]
    if not names:
        return set()

    def values(discrete: dict[str, Any]) -> dict[str, Any]:
        again = handlers.trace(handlers.substitute(model, discrete)).get_trace()
        return {name: jnp.asarray(again[name]["value"]) for name in names}

    staged = stage(values, dict(discrete))
    return {name for name in names if any(staged.select(name).inputs_read())}


def _enumerating(model: Callable[[], Any], trace: Trace) -> Callable[[], Any]:
    """The model with the values of each discrete site along an axis of its own, left of all plates."""
    dims = [frame.dim for site in trace.values() for frame in site.get("cond_indep_stack", ()) if frame.dim]
    return _numpyro_funsor(trace).enum(model, min(dims, default=0) - 1)


def _numpyro_funsor(trace: Trace) -> Any:
    try:
        from numpyro.contrib import funsor
    except ImportError as error:
        name = next(name for name, site in trace.items() if is_enumerated(site))
        raise ImportError(
            f"Summing out the discrete site '{name}' needs funsor: pip install 'sivi-numpyro[discrete]'"
        ) from error
    return funsor
