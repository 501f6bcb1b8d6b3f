"""Normal coefficients as a NumPyro site, and the precision that they declare to the engine.

    coefficients = scale * latent        scale = (information + noise / sd^2)^(-1/2)

This is partial non-centring (Papaspiliopoulos, Roberts and Sköld, 2007): the scale follows the prior's sd
where the prior rules, and stays put where the data do. It changes no posterior, and spares samplers a
funnel.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from scipy.sparse import coo_array

from sivi_numpyro.spatial.correlated import Correlated
from sivi_numpyro.target.declared import Coefficients
from sivi_numpyro.terms.time.chain import Chain, Whiten


@dataclass(frozen=True, eq=False)
class Prior:
    """Normal coefficients, `sd * x`.

    Attributes:
        sd: Broadcasts to the coefficients' shape.
        whiten: None if x is standard normal. Else a linear map that makes it so, which also returns the log
            of its determinant. It treats alike each node, which is what one row of the design reads.
        chain: Makes x Markov chains along its first axis, and `whiten` is then for their noise.
        sparse: If each coefficient is a node, gives the precision of `whiten` along the last axis.
        symmetric: Whether `whiten` is symmetric, which makes draws from the prior quicker.
        factor, curvature: A further log-density of the coefficients (k,), and roughly its precision (k, k).
        is_remainder: Whether they hold what a basis leaves out.
    """

    sd: Any
    whiten: Whiten | None = None
    chain: Chain | None = None
    sparse: Partial | None = None
    symmetric: bool = False
    factor: Callable[[Array], Array] | None = None
    curvature: Any = 0.0
    is_remainder: bool = False


class Drawn(NamedTuple):
    """The `coefficients` that `draw` gives, and what they came from."""

    coefficients: Array
    latent: Any
    scale: Array
    prior: Prior

    def declared(self, design: Partial, width: int, is_fixed: bool) -> Coefficients:
        """For a `design` that reads nodes of `width` coefficients."""
        prior, shape = self.prior, self.scale.shape
        root: Any = np.eye(width)
        if (whiten := prior.whiten) and not prior.sparse:
            node = shape if len(shape) == 1 else (1, *shape[1:])
            root = jax.vmap(lambda unit: whiten(unit.reshape(node))[0].ravel())(jnp.eye(width))
        sds = jnp.broadcast_to(prior.sd, shape).reshape(-1, width)
        precision = Partial(_precision, sds, root, prior.chain, prior.sparse, prior.curvature)
        scale = self.scale.reshape(-1, width)
        return Coefficients(self.latent, scale, design, precision, is_fixed, prior.is_remainder)


def draw(site: str, prior: Prior, information: np.ndarray, noise: Any, origin: Any = 0.0) -> Drawn:
    """Sample coefficients that have so many rows' worth of `information`, where a row's variance is `noise`.

    Their latent is measured from `origin`.
    """
    # Neighbours that the prior ties closely must keep the same scale.
    if prior.chain or prior.sparse:
        information = information.mean(None if prior.sparse else 0, keepdims=True) + 0 * information
    # In a chain it is the steps that the prior holds most tightly.
    step = jnp.exp(jnp.log(prior.chain.variance).mean()) if prior.chain else 1.0
    scale = jax.lax.rsqrt(information + noise / (step * prior.sd**2))
    loc, sd = -origin / scale, prior.sd / scale
    whiten = prior.chain.whiten(prior.whiten) if prior.chain else prior.whiten
    law = dist.Normal(loc, sd).to_event(scale.ndim)
    if whiten:
        law = Correlated(loc, sd, whiten, symmetric=prior.symmetric and not prior.chain)
    # A guide's saved params know a latent only by its name, so a change of scale needs a new name.
    # Even a few fixed effects mix far faster among the other coefficients than among the globals.
    latent = numpyro.sample(f"{site}_scaled_latent", law, infer={"coefficient": True})
    coefficients = numpyro.deterministic(site, origin + scale * latent)
    if prior.factor:
        numpyro.factor(f"{site}_prior", prior.factor(coefficients))
    return Drawn(coefficients, latent, scale, prior)


def _precision(
    sds: np.ndarray, root: np.ndarray, chain: Chain | None, sparse: Partial | None, curvature: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The upper blocks of (chain ⊗ sparse ⊗ root root') / (sds sds'), for `sds` (nodes, k)."""
    inner = coo_array(sparse() if sparse else np.ones((1, 1)))
    count = len(sds) // inner.shape[0]
    outer = chain.precision() if chain else coo_array((np.ones(count), (np.arange(count),) * 2))
    rows, columns = (
        np.add.outer(a.astype(int) * inner.shape[0], b).ravel()
        for a, b in zip(outer.coords, inner.coords, strict=True)
    )
    is_upper = rows <= columns
    rows, columns, values = (
        rows[is_upper],
        columns[is_upper],
        np.outer(outer.data, inner.data).ravel()[is_upper],
    )
    blocks = (values[:, None] / sds[rows])[:, :, None] * (root @ root.T) / sds[columns][:, None, :]
    return rows, columns, blocks + curvature
