"""`SurrogateELBO`: the K-sample lower bound as a loss for NumPyro's `SVI`."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from numpyro import handlers
from numpyro.infer import ELBO, Trace_ELBO

from sivi_numpyro.guide.algorithm import lower_bound
from sivi_numpyro.guide.block import to_latents
from sivi_numpyro.guide.options import group_size_for
from sivi_numpyro.guide.semi_implicit import SemiImplicitGuide
from sivi_numpyro.target import sites
from sivi_numpyro.target.derivatives import with_gradient
from sivi_numpyro.target.lapack import one_matrix_at_a_time
from sivi_numpyro.target.tracing import is_traced, stage
from sivi_numpyro.validation import refuse_keywords, require_count

_PRIOR, _LIKELIHOOD, _JOINT = slice(0, 1), slice(1, 2), slice(0, 2)
# What NumPyro's other losses take and this one has no use for.
_REFUSED = {
    "sum_sites": "A group's bound is no sum over sites.",
    "multi_sample_guide": "It draws all `num_particles` in one call as it is.",
    "max_plate_nesting": "It counts the plates by itself.",
    "alpha": "`group_size` tightens the bound.",
}


class SurrogateELBO(ELBO):
    """The surrogate lower bound of semi-implicit inference, with J particles that share K mixing draws.

    Each particle has the weight `w = p(data, theta) / q_K(theta)`, where `q_K` averages its own conditional
    with the K shared ones. The loss is minus the mean over groups of particles of `log mean(w)`. Groups of
    one give the bound of Yin and Zhou (2018); larger groups tighten it, which keeps funnels from coming
    out too narrow. Either way it stays below the log evidence.

    Where the rows are so many that the likelihood is close to the warm start's expansion of it, that stands
    for it, and one particle a step reads the data to measure the difference. The estimate is unbiased.

    Discrete latents that are marked `infer={"enumerate": "parallel"}` are summed out.

    With any other guide, an `AutoGuideList` included, this is `Trace_ELBO` with the same particles.

    Args:
        num_particles: J, the draws per step.
        group_size: Particles per group; it must divide J. By default it is 4 where that divides J, and J
            for a sparse model with globals. It is 1 without whitening, and where the likelihood is
            subsampled, rescaled or expanded, since noise in it would bias a group. A size above 1 turns the
            expansion off.
        vectorize_particles: As in `Trace_ELBO`: False runs the model on one particle at a time, which saves
            memory, and a function `(f, particles)` maps over them in its own way.
    """

    can_infer_discrete = True

    def __init__(
        self,
        num_particles: int = 16,
        vectorize_particles: bool | Callable[..., Any] = True,
        *,
        group_size: int | None = None,
        **others: Any,
    ):
        refuse_keywords("SurrogateELBO", others, _REFUSED)
        require_count("num_particles", num_particles)
        group_size_for(num_particles, group_size, exact=True)
        super().__init__(num_particles, vectorize_particles)
        self.group_size = group_size

    def loss_with_mutable_state(
        self,
        rng_key: jax.Array,
        param_map: dict[str, Any],
        model: Callable[..., Any],
        guide: Callable[..., Any],
        /,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        if not isinstance(guide, SemiImplicitGuide):
            return Trace_ELBO(self.num_particles, self.vectorize_particles).loss_with_mutable_state(
                rng_key,
                param_map,
                handlers.substitute(model, substitute_fn=_warn_if_discrete),
                guide,
                *args,
                **kwargs,
            )
        # The gradient is taken here, in reverse mode whichever mode `SVI` is in, so that it is in plain sight
        # of `one_matrix_at_a_time`.
        varied = {name: x for name, x in param_map.items() if is_traced(x) and _is_inexact(x)}

        def loss(varied: dict[str, Any]) -> tuple[jax.Array, dict[str, Any]]:
            return self._loss(
                rng_key, param_map | varied, partial(model, *args, **kwargs), guide, args, kwargs
            )

        measured = one_matrix_at_a_time(jax.value_and_grad(loss, has_aux=True))
        (value, state), gradient = measured(jax.lax.stop_gradient(varied))
        return {"loss": with_gradient(value, varied, gradient), "mutable_state": state or None}

    def _loss(
        self,
        rng_key: jax.Array,
        param_map: dict[str, Any],
        model: Callable[[], Any],
        guide: SemiImplicitGuide,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> tuple[jax.Array, dict[str, Any]]:
        noise_key, guide_key, model_key = jax.random.split(rng_key, 3)
        with (
            handlers.trace() as guide_trace,
            handlers.seed(rng_seed=guide_key),
            handlers.substitute(data=param_map),
        ):
            guide._create_plates(*args, **kwargs)
            family, weights, whitening, outline = guide._declare(args, kwargs)
            active = guide._count_mixing_draws()
        u, log_q = guide._draw(noise_key, family, self.num_particles, weights, whitening, active)
        # One key for all particles gives them the same subsample.
        bound = handlers.seed(handlers.replay(model, guide_trace), model_key)

        def log_density(theta: jax.Array, part: slice) -> tuple[Any, dict[str, Any]]:
            trace = sites.trace_at(bound, outline.layout, theta, param_map)
            return sum(sites.prior_and_likelihood(trace, outline.layout.split(theta))[part]), _mutable(trace)

        def measure(part: slice, u: jax.Array) -> tuple[jax.Array, jax.Array, dict[str, Any]]:
            thetas, pull_back = jax.vjp(partial(to_latents, whitening), u)
            density = stage(partial(log_density, part=part), thetas[0])
            (values, state), slopes = self.vectorize_particles_fn(
                jax.value_and_grad(density, has_aux=True), thetas
            )
            return values, pull_back(jax.lax.stop_gradient(slopes))[0], state

        points = jax.lax.stop_gradient(u)
        expansion = guide._names(bound).unpack_expansion(param_map) if self.group_size in (None, 1) else None
        if expansion is None:
            log_p, slopes, state = measure(_JOINT, points)
        else:
            (log_p, slopes, _), (rise, rise_slopes) = measure(_PRIOR, points), expansion.rise(points[:1])
            seen, seen_slopes, state = measure(_LIKELIHOOD, points[:1])
            rise, rise_slopes = expansion.as_control_variate(points, seen - rise, seen_slopes - rise_slopes)
            log_p, slopes = log_p + rise, slopes + rise_slopes
        exact = family.whitened and not outline.scales_data and expansion is None
        group_size = group_size_for(self.num_particles, self.group_size, exact, whitening)
        state = jax.tree.map(lambda x: x[0], state) | _mutable(guide_trace)
        return -lower_bound(u, log_p, slopes, log_q, group_size, path_only=family.whitened), state


def _is_inexact(tree: Any) -> bool:
    return all(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) for leaf in jax.tree.leaves(tree))


def _warn_if_discrete(site: dict[str, Any]) -> None:
    if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete:
        warnings.warn(
            f"SurrogateELBO sums out discrete latents, such as '{site['name']}', only under a "
            "SemiImplicitGuide. With this guide, use TraceEnum_ELBO.",
            stacklevel=1,
        )


def _mutable(trace: sites.Trace) -> dict[str, Any]:
    return {name: site["value"] for name, site in trace.items() if site["type"] == "mutable"}
