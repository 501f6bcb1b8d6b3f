"""The centred latents of a model: those whose prior's spread depends on other latents.

Where that spread is near zero the posterior is the neck of a funnel, which neither a guide nor a Hamiltonian
chain gets far into. In non-centred coordinates there is no neck. They are found from the model's own
distributions.
"""

from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import biject_to

from sivi_numpyro.target import sites
from sivi_numpyro.target.density import Target, to_device
from sivi_numpyro.target.sites import Layout
from sivi_numpyro.target.tracing import Staged, stage
from sivi_numpyro.validation import float_dtype

_WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hierarchy:
    """`priors` map the latents to each centred site's unconstrained location and spread, in model order.

    `sets_spread` (D,) marks the latents that those spreads depend on.
    """

    priors: list[Staged]
    sets_spread: Any
    sites: tuple[str, ...] = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})

    def non_centred(self, theta: jax.Array) -> jax.Array:
        """`theta` (D,), with each centred latent as its number of spreads from its location."""
        latents = self.layout.split(theta)
        standard = dict(latents)
        for name, prior in zip(self.sites, self.priors, strict=True):
            loc, spread = prior(latents)
            standard[name] = (latents[name] - loc) / spread
        return self.layout.join(standard)

    def centred(self, standard: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The inverse of `non_centred`, and the log of its Jacobian determinant."""
        latents, log_jacobian = self.layout.split(standard), jnp.zeros(())
        for name, prior in zip(self.sites, self.priors, strict=True):
            loc, spread = prior(latents)
            latents[name] = loc + spread * latents[name]
            log_jacobian += jnp.log(spread).sum()
        return self.layout.join(latents), log_jacobian


def find_hierarchy(target: Target) -> Hierarchy | None:
    """The centred latents of `target`, or None if it has none. See `is_coefficient` for the exception."""
    layout, order = target.layout, list[str]()
    shapes = dict(layout.shapes)

    def priors(latents: dict[str, jax.Array]) -> dict[str, Any]:
        trace = sites.trace_at(target.source.bound, layout, latents, target.params)
        laws = {
            name: site["fn"]
            for name, site in trace.items()
            if name in shapes and not site.get("infer", {}).get("coefficient")
        }
        found = {name: pair for name, law in laws.items() if (pair := _loc_and_spread(law))}
        order.extend(found)
        return {name: [jnp.broadcast_to(x, shapes[name]) for x in found[name]] for name in order}

    staged = stage(
        priors, {name: jax.ShapeDtypeStruct(shape, float_dtype()) for name, shape in layout.shapes}
    )
    centred, scales = {}, set()
    for name in order:
        prior = staged.select(name)
        of_loc, of_spread = (list(compress(shapes, prior.select(part).inputs_read())) for part in (0, 1))
        # A site inside a `scan` depends on its own earlier steps.
        if of_spread and name not in (*of_loc, *of_spread):
            centred[name] = prior
            scales.update(of_spread)
    if not centred:
        return None
    sets_spread = layout.join({name: np.full(shape, name in scales) for name, shape in layout.shapes})
    return Hierarchy(to_device(list(centred.values())), np.asarray(sets_spread, bool), tuple(centred), layout)


def _loc_and_spread(fn: Any) -> tuple[Any, Any] | None:
    """Roughly where a prior lies in unconstrained space. Any answer gives a valid move."""
    while isinstance(fn, _WRAPPERS):
        fn = fn.base_dist
    if isinstance(fn, dist.Gamma | dist.Beta) and not isinstance(fn, dist.InverseGamma):
        to_support = biject_to(fn.support)
        loc = to_support.inv(fn.mean)
        return loc, jnp.sqrt(fn.variance) * jnp.exp(-to_support.log_abs_det_jacobian(loc, fn.mean))
    if isinstance(fn, dist.MultivariateNormal | dist.MultivariateStudentT):
        return fn.loc, jnp.linalg.norm(fn.scale_tril, axis=-1)
    if isinstance(fn, dist.GaussianRandomWalk | dist.ZeroSumNormal):
        return 0.0, jnp.expand_dims(fn.scale, tuple(range(-fn.event_dim, 0)))
    on_the_line = isinstance(fn, dist.LogNormal) or fn.support is dist.constraints.real
    return (fn.loc, fn.scale) if on_the_line and hasattr(fn, "loc") and hasattr(fn, "scale") else None
