"""A constraint under which a `numpyro.param` keeps its value, whatever the optimiser does.

A zero gradient is not enough: weight decay and added noise move every array that an optimiser holds. `SVI`
optimises a parameter's unconstrained form, so here that form is a pytree with no array in it. Under a trace
the value must travel as an array. It then goes as the digits of its bits, which rounding restores.
"""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to, constraints, transforms

from sivi_numpyro.target.tracing import inside_a_trace

# The distance between digits, which dwarfs any sum of steps. Decay shrinks it, so it is stored beside them.
_UNIT = 2.0**16


@jax.tree_util.register_static
class _Constant:
    """Equal for equal arrays, so that a second `init` on the same data reuses compiled steps."""

    def __init__(self, value: Any):
        self.value = value
        self._key = value.shape, value.dtype, hashlib.sha256(np.asarray(value).tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key


class _Thaw(transforms.ParameterFreeTransform):
    def __call__(self, stored: Any) -> Any:
        if isinstance(stored, _Constant):
            return stored.value
        stored = jax.lax.stop_gradient(stored)
        shifts = _shifts(stored.dtype)
        digits = jnp.round(stored[..., 1:] / stored[..., :1]).astype(shifts.dtype)
        return jax.lax.bitcast_convert_type((digits << shifts).sum(-1, dtype=shifts.dtype), stored.dtype)

    def _inverse(self, value: Any) -> Any:
        value = jax.device_put(value)
        if not inside_a_trace():
            return _Constant(value)
        shifts = _shifts(value.dtype)
        digits = jax.lax.bitcast_convert_type(value, shifts.dtype)[..., None] >> shifts & 15
        return _UNIT * jnp.concatenate([jnp.ones_like(digits[..., :1]), digits], -1).astype(value.dtype)


def _shifts(dtype: Any) -> np.ndarray:
    """Where each hexadecimal digit of a float lies, as unsigned integers of the same width."""
    return np.arange(0, 8 * dtype.itemsize, 4, dtype=f"u{dtype.itemsize}")


class _Frozen(constraints.ParameterFreeConstraint):
    def __call__(self, value: Any) -> Any:
        return jnp.ones(jnp.shape(value), bool)


FROZEN = _Frozen()
biject_to.register(FROZEN, lambda _: _Thaw())
