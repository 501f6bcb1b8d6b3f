"""The guide as a map from standard normal noise, with which `NeuTraReparam` preconditions NUTS.

    theta = start(mean + root z)

A mixture is no one-to-one map of noise, so the trained guide gives only `mean` and `root`: the moments of its
whitened draws. A sparse start adds the block's mean, which follows the globals. Its scales are left out, to
keep the Jacobian constant, since `NeuTraReparam` counts that once for each element of the first latent site.
"""

from typing import Any

import jax.numpy as jnp
from numpyro.distributions import constraints, transforms

from sivi_numpyro.gaussian.conditional import Conditional
from sivi_numpyro.gaussian.factors import Gaussian


class Transport(transforms.Transform):
    """Noise (..., D) to unconstrained latents (..., D). `moments` act on its first coordinates."""

    domain = codomain = constraints.real_vector

    def __init__(self, start: Gaussian | Conditional, moments: Gaussian):
        self.start, self.moments = start, moments

    def __call__(self, noise: Any) -> Any:
        start, t = self.start, self.moments.transform(noise[..., : len(self.moments.loc)])
        if isinstance(start, Gaussian):
            return start.transform(t)
        offsets = start.factor.stretch(noise[..., len(start.loc) :])
        moved = jnp.concatenate([jnp.zeros_like(t), offsets], axis=-1)[..., start.position]
        return start.place(t, jnp.zeros_like(offsets)) + moved

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return jnp.full(jnp.shape(x)[:-1], self.start.log_det + self.moments.log_det)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.start, self.moments), (("start", "moments"), {})
