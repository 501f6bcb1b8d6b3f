"""The guide as a map from standard normal noise, with which `NeuTraReparam` preconditions NUTS.

    theta = start(mean + root z)

A mixture is no one-to-one map of noise, so the trained guide gives only `mean` and `root`: the moments of its
whitened draws. A sparse start adds the block's mean, which follows the globals. Its scales are left out, to
keep the Jacobian constant, since `NeuTraReparam` counts that once for each element of the first latent site.
"""

from typing import Any

import jax.numpy as jnp
from numpyro.distributions import constraints, transforms

from sivi_numpyro.gaussian.declared.tabulated import Tabulated
from sivi_numpyro.gaussian.factors import Gaussian
from sivi_numpyro.gaussian.whitening import Moving


class Transport(transforms.Transform):
    """Noise (..., D) to unconstrained latents (..., D). `moments` act on its first coordinates."""

    domain = codomain = constraints.real_vector

    def __init__(self, start: Gaussian | Moving, moments: Gaussian):
        self.start, self.moments = start, moments

    def __call__(self, noise: Any) -> Any:
        start, t = self.start, self.moments.transform(noise[..., : len(self.moments.loc)])
        if isinstance(start, Gaussian):
            return start.transform(t)
        if isinstance(start, Tabulated):
            z = noise[..., len(start.loc) :]
            points = [jnp.concatenate(pair, axis=-1) for pair in ((t, 0 * z), (0 * t, z), (0 * t, 0 * z))]
            following, moved, middle = start.transform(jnp.stack(points))
            return following + (moved - middle)
        offsets = start.factor.stretch(noise[..., len(start.loc) :])
        moved = jnp.concatenate([jnp.zeros_like(t), offsets], axis=-1)[..., start.position]
        return start.place(t, jnp.zeros_like(offsets)) + moved

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        log_det = self.start.log_det + self.start.growth(jnp.zeros(jnp.shape(x)[-1])) + self.moments.log_det
        return jnp.full(jnp.shape(x)[:-1], log_det)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.start, self.moments), (("start", "moments"), {})
