"""A normal site that samplers see shifted by another latent: unconstrained = value + shift.

The shear has a unit Jacobian, so it changes no posterior. It lies in the site's support, which NumPyro lets
move, so that the site keeps its name and its meaning, and can still be conditioned on.
"""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints, transforms


class _ShiftedReal(constraints.Constraint):
    def __init__(self, shift: Any) -> None:
        self.shift = shift

    def __call__(self, value: Any) -> Any:
        return jnp.isfinite(value)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> Any:
        return (self.shift,), (("shift",), {})


biject_to.register(_ShiftedReal, lambda support: transforms.AffineTransform(-support.shift, 1.0))


class ShearedNormal(dist.Normal):
    pytree_data_fields = ("shift",)

    def __init__(self, loc: float, scale: float, shift: Any) -> None:
        self.shift = shift
        super().__init__(loc, scale, validate_args=False)

    @property
    def support(self) -> Any:  # type: ignore[override]
        return _ShiftedReal(self.shift)
