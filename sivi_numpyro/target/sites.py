"""The latent sites of a model, and their map from one flat unconstrained vector."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import biject_to

from sivi_numpyro.target.enumeration import first_value, is_enumerated, summed_out
from sivi_numpyro.target.supports import elementwise, refusal
from sivi_numpyro.target.tracing import array_module, is_traced
from sivi_numpyro.validation import float_dtype

Trace = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Layout:
    """Where each latent site lies in the flat vector. Sites are sorted by name, as in any pytree."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, shapes: Mapping[str, tuple[int, ...]]) -> "Layout":
        return cls(tuple(sorted((name, tuple(shape)) for name, shape in shapes.items())))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    def split(self, flat: Any) -> dict[str, Any]:
        """(D,) to {site: array of its unconstrained shape}."""
        parts, begin = {}, 0
        for name, shape in self.shapes:
            end = begin + math.prod(shape)
            parts[name], begin = flat[begin:end].reshape(shape), end
        return parts

    def name(self, index: Any) -> str:
        """The latent at one position of the flat vector, such as `beta[2]`."""
        for name, positions in self.split(np.arange(self.size)).items():
            for place in np.argwhere(positions == index):
                return f"{name}{place.tolist() or ''}"
        raise IndexError(index)

    def join(self, parts: Mapping[str, Any]) -> Any:
        """{site: array} to (D,)."""
        xp = array_module(parts)
        return xp.concatenate([xp.reshape(xp.asarray(parts[name]), -1) for name, _ in self.shapes])


@dataclass(frozen=True)
class Site:
    """A latent site. `support` is None where it depends on other latents, parameters or traced data.

    `is_coefficient` is the model's word, by `infer={"coefficient": True}`, that it sets no scale and that
    its own never nears zero.
    """

    shape: tuple[int, ...]
    event_dim: int
    support: Any
    subsampled_in: str | None
    is_coefficient: bool

    @property
    def is_bounded(self) -> bool:
        return not isinstance(elementwise(self.support), type(dist.constraints.real))


@dataclass(frozen=True)
class Outline:
    """What one abstract run of a model shows: nothing is computed or compiled to get it."""

    sites: dict[str, Site]
    has_params: bool
    observations: int
    scales_data: bool
    plates: list[str]
    row_plates: dict[str, int]
    subsampled: list[str]
    enumerated: list[str]

    @property
    def layout(self) -> Layout:
        return Layout.of({name: site.shape for name, site in self.sites.items()})


def outline(model: Callable[[], Any], known: Collection[str] | None = None) -> Outline:
    """Describe `model`, already bound to its data. With `known`, other unobserved sites are ignored."""
    found = []

    def inspect(zero: jax.Array) -> None:
        def substitute(site: dict[str, Any]) -> Any:
            if is_latent(site) and (known is None or site["name"] in known):
                return origin(site, zero)
            return None

        with handlers.block():
            trace = run(handlers.substitute(_mark_params(model, zero), substitute_fn=substitute))
        found.append(_describe(trace, known))

    jax.eval_shape(inspect, jax.ShapeDtypeStruct((), float_dtype()))
    return found[0]


def continuous_sites(model: Callable[[], Any]) -> list[str]:
    """The continuous sites that have no data: the latents, and any response that is being predicted."""
    names: list[str] = []

    def substitute(site: dict[str, Any]) -> Any:
        if not is_latent(site) or site["fn"].support.is_discrete:
            return None
        if refusal(site):  # It may be a response. If not, `outline` refuses it.
            return jnp.zeros(site["fn"].shape(site["kwargs"].get("sample_shape", ())))
        names.append(site["name"])
        return origin(site)

    def inspect() -> None:
        with handlers.block():
            run(handlers.substitute(model, substitute_fn=substitute))

    jax.eval_shape(inspect)
    return list(dict.fromkeys(names))


def run(model: Callable[[], Any], seed: Any = 0) -> Trace:
    """Trace a model, with a fixed seed for whatever has been left to chance."""
    at_first_values = handlers.substitute(model, substitute_fn=first_value)
    # JAX caches what it traces by this setting, so every run has the same one.
    with jax.default_matmul_precision("highest"):
        return handlers.trace(handlers.seed(at_first_values, seed)).get_trace()


def param_values(model: Callable[[], Any]) -> dict[str, Any]:
    """The values of a model's `numpyro.param` sites, which enclosing handlers may supply."""
    at_origin = handlers.substitute(
        model, substitute_fn=lambda site: origin(site) if is_latent(site) else None
    )
    return {name: site["value"] for name, site in run(at_origin).items() if site["type"] == "param"}


def is_latent(site: dict[str, Any]) -> bool:
    """Whether a site is to be fitted: it has no data, and is not summed out."""
    return site["type"] == "sample" and not site["is_observed"] and not is_enumerated(site)


def origin(site: dict[str, Any], zero: Any = 0.0) -> Any:
    """The value of a latent site whose unconstrained coordinates are all zero."""
    if reason := refusal(site):
        raise ValueError(reason)
    transform = biject_to(site["fn"].support)
    shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    return transform(jnp.zeros(transform.inverse_shape(shape)) + zero)


def at_unconstrained(model: Callable[..., Any], unconstrained: Mapping[str, Any]) -> Callable[..., Any]:
    """The model with each latent mapped onto the support that it has in this very run."""
    return handlers.substitute(model, substitute_fn=partial(_constrain_site, unconstrained))


def trace_at(
    model: Callable[[], Any], layout: Layout, theta: Any, params: Mapping[str, Any], seed: Any = 0
) -> Trace:
    """Trace the model at the unconstrained `theta`, (D,) or by site, out of sight of enclosing handlers.

    Enumerated sites are summed out.
    """
    latents = theta if isinstance(theta, Mapping) else layout.split(theta)
    model = handlers.substitute(at_unconstrained(model, latents), dict(params))
    with handlers.block(), jax.default_matmul_precision("highest"):
        return summed_out(lambda: handlers.seed(model, seed)(), run(model, seed))


def outputs(trace: Trace, outline: Outline) -> dict[str, jax.Array]:
    """The values of the latent and deterministic sites."""
    kept = [name for name, site in trace.items() if name in outline.sites or site["type"] == "deterministic"]
    return {name: jnp.asarray(trace[name]["value"]) for name in kept}


def constrain(model: Callable[[], Any], outline: Outline, theta: Any) -> tuple[dict[str, jax.Array], Any]:
    """The latents at `theta` (D,) and the log Jacobian. The model runs only if a support varies."""
    unconstrained = outline.layout.split(theta)
    supports = {name: site.support for name, site in outline.sites.items()}
    if any(support is None for support in supports.values()):
        with only_params_visible():
            trace = run(at_unconstrained(model, unconstrained))
        supports = {name: trace[name]["fn"].support for name in supports}
    values = {name: biject_to(support)(unconstrained[name]) for name, support in supports.items()}
    return values, sum(_log_jacobian(supports[name], unconstrained[name], values[name]) for name in values)


def only_params_visible() -> handlers.block:
    """Hide a model's sites from enclosing handlers, which may still supply and record its parameters."""
    return handlers.block(expose_types=["param"])


def is_partly_hidden(model: Any) -> bool:
    """Whether `handlers.block` is among the handlers wrapped around a model."""
    return isinstance(model, handlers.block) or (
        isinstance(model, handlers.Messenger) and is_partly_hidden(model.fn)
    )


def _log_jacobian(support: Any, unconstrained: Any, value: Any) -> jax.Array:
    return jnp.sum(biject_to(support).log_abs_det_jacobian(unconstrained, value))


def site_log_prob(site: dict[str, Any]) -> jax.Array:
    """The log-density of each element of a sample site, with its scale applied."""
    extra = (site["intermediates"],) if site["intermediates"] else ()
    with jax.default_matmul_precision("highest"):
        log_prob = site["fn"].log_prob(site["value"], *extra)
    return log_prob if site["scale"] is None else site["scale"] * log_prob


def log_terms(trace: Trace, unconstrained: Mapping[str, Any]) -> dict[str, jax.Array]:
    """Each sample site's share of the unconstrained log-density, Jacobians included."""
    terms = {name: jnp.sum(site_log_prob(site)) for name, site in trace.items() if site["type"] == "sample"}
    for name, value in unconstrained.items():
        site = trace[name]
        log_jacobian = biject_to(site["fn"].support).log_abs_det_jacobian(value, site["value"])
        if name.endswith("_unobserved") and name.removesuffix("unobserved") + "observed" in trace:
            log_jacobian = _anchored(site["fn"], value, log_jacobian)
        terms[name] += jnp.sum(log_jacobian)
    return terms


def prior_and_likelihood(trace: Trace, unconstrained: Mapping[str, Any]) -> tuple[Any, Any]:
    """The sums of `log_terms` over the latent sites and over all others."""
    terms = log_terms(trace, unconstrained)
    prior = sum(terms.pop(name) for name in unconstrained)
    return prior, sum(terms.values())


def _anchored(fn: Any, unconstrained: Any, log_jacobian: Any) -> jax.Array:
    """The Jacobian where `obs_mask` imputes, and a standard normal log-density where it has data.

    NumPyro makes a latent for every row, and those of the observed rows touch nothing, so they are flat.
    """
    batch, imputed = fn.batch_shape, jnp.array(True)
    while isinstance(fn, dist.MaskedDistribution | dist.ExpandedDistribution):
        imputed, fn = imputed & getattr(fn, "_mask", True), fn.base_dist
    anchor = dist.Normal().log_prob(unconstrained).reshape(*batch, -1).sum(-1)
    return jnp.where(imputed, jnp.reshape(log_jacobian, (*batch, -1)).sum(-1), anchor)


def _constrain_site(unconstrained: Mapping[str, Any], site: dict[str, Any]) -> Any:
    if not is_latent(site) or site["name"] not in unconstrained:
        return None
    value, transform = unconstrained[site["name"]], biject_to(site["fn"].support)
    step = site["infer"].get("_scan_current_index")
    shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    if step is not None and jnp.ndim(value) > len(transform.inverse_shape(shape)):
        value = jnp.asarray(value)[step]
    return transform(value)


class _mark_params(handlers.Messenger):
    """Make parameters abstract, so that a support that depends on one is seen to vary."""

    def __init__(self, model: Callable[[], Any], zero: jax.Array):
        super().__init__(model)
        self.zero = zero

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "param" and isinstance(msg["value"], (float, np.ndarray, jax.Array)):
            msg["value"] = msg["value"] + self.zero


def _describe(trace: Trace, known: Collection[str] | None) -> Outline:
    sizes = {name: site["args"][0] for name, site in trace.items() if site["type"] == "plate"}
    sites, observed = {}, []
    latent_plates: set[str] = set()
    for name, site in trace.items():
        if is_latent(site) and (known is None or name in known):
            support, frames = site["fn"].support, site["cond_indep_stack"]
            sites[name] = Site(
                shape=biject_to(support).inverse_shape(jnp.shape(site["value"])),
                event_dim=site["fn"].event_dim,
                support=None if is_traced(support) else support,
                subsampled_in=next((f.name for f in frames if f.size != sizes.get(f.name, f.size)), None),
                is_coefficient=bool(site.get("infer", {}).get("coefficient")),
            )
            latent_plates.update(frame.name for frame in frames)
        elif site["type"] == "sample" and not is_enumerated(site):
            observed.append(site)
    if not sites:
        raise ValueError("The model has no latent sites that are continuous, so there is nothing to fit.")
    data_plates = {frame.name for site in observed for frame in site["cond_indep_stack"]} - latent_plates
    return Outline(
        sites=sites,
        has_params=any(site["type"] == "param" for site in trace.values()),
        observations=sum(math.prod(site["fn"].batch_shape) for site in observed),
        scales_data=any(site["scale"] is not None and jnp.ndim(site["scale"]) == 0 for site in observed),
        plates=list(sizes),
        row_plates={name: size for name, size in sizes.items() if name in data_plates},
        subsampled=[name for name, size in sizes.items() if len(trace[name]["value"]) != size],
        enumerated=[name for name, site in trace.items() if is_enumerated(site)],
    )
