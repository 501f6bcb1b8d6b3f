"""How the guide's weights and warm start are kept in NumPyro's `params`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.primitives import apply_stack

from .family import Weights
from .frame import Frame
from .gaussian import Gaussian
from .sites import Layout
from .staging import is_traced


@dataclass(frozen=True)
class Store:
    """Two entries: `<name>_weights`, which are trained, and `<name>_start`, which gets no gradient.

    The start's location is kept site by site, so `params` alone say which sites are latent.
    """

    name: str

    @property
    def keys(self) -> tuple[str, str]:
        return f"{self.name}_weights", f"{self.name}_start"

    def pack(self, weights: Weights, frame: Frame, layout: Layout) -> dict[str, Any]:
        loc, scale = frame.gaussian
        start = {
            "loc": layout.split(loc),
            "scale": scale,
            "log_det": frame.log_det,
            "directions": frame.directions,
        }
        return dict(zip(self.keys, (weights, start), strict=True))

    def unpack(self, params: dict[str, Any]) -> tuple[Weights, Frame, Layout]:
        if any(params.get(key) is None for key in self.keys):
            raise ValueError(
                f"The guide is untrained: `params` lacks {self.keys}. Pass the `params` of an SVI run, as in "
                "`Predictive(model, guide=guide, params=result.params, ...)`."
            )
        weights, start = (params[key] for key in self.keys)
        start = jax.lax.stop_gradient(start)
        layout = Layout.of({name: jnp.shape(value) for name, value in start["loc"].items()})
        gaussian = Gaussian(layout.join(start["loc"]), start["scale"])
        return weights, Frame(gaussian, start["log_det"], start["directions"]), layout

    def declare(self, initialise: Callable[[jax.Array], dict[str, Any]]) -> dict[str, Any]:
        """Both entries from the enclosing handlers, calling `initialise` once if they have none."""
        if numpyro.get_mask() is False:
            return {key: _look_up(key) for key in self.keys}
        initial: dict[str, Any] = {}

        def entry(key: str) -> Any:
            def initial_value(rng_key: jax.Array) -> Any:
                if not initial:
                    initial.update(initialise(rng_key))
                return initial[key]

            return numpyro.param(key, initial_value)

        return {key: entry(key) for key in self.keys}


def _look_up(name: str) -> Any:
    """A substituted value, or None.

    `Predictive` keeps a copy of every site but plates for each draw, which for a dense warm start would
    take gigabytes. So this asks in the guise of a plate.
    """
    message = {
        "type": "plate",
        "name": name,
        "fn": lambda rng_key: None,
        "value": None,
        "cond_indep_stack": [],
    }
    return apply_stack(message | {"args": (), "kwargs": {"rng_key": None}})["value"]


def host_rng(key: jax.Array) -> np.random.Generator:
    """A NumPy generator seeded by a JAX key, or by zero where the key is traced."""
    if is_traced(key):
        return np.random.default_rng(0)
    words = jax.random.key_data(key) if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    return np.random.default_rng(0 if is_traced(words) else np.asarray(words))
