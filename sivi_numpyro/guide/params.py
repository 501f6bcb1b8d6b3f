"""How the guide's weights and warm start are kept in NumPyro's `params`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.primitives import apply_stack

from sivi_numpyro.gaussian.factors import Gaussian, factor_of
from sivi_numpyro.gaussian.whitening import Whitening
from sivi_numpyro.target.sites import Layout
from sivi_numpyro.target.tracing import is_traced


@dataclass(frozen=True)
class ParamNames:
    """Plain arrays under one prefix: `<name>_weights` are trained, and `<name>_start_*` get no gradient.

    The start's location is kept site by site, so `params` alone say which sites are latent.
    """

    name: str

    @property
    def _keys(self) -> list[str]:
        return [
            f"{self.name}_{part}" for part in ("weights", "start_scale", "start_log_det", "start_directions")
        ]

    def _loc_key(self, site: str) -> str:
        return f"{self.name}_start_loc_{site}"

    def pack(self, weights: Any, whitening: Whitening, layout: Layout) -> dict[str, Any]:
        loc, scale = whitening.gaussian
        locs = {self._loc_key(site): value for site, value in layout.split(loc).items()}
        values = (weights, scale.array, scale.log_det, whitening.directions)
        return dict(zip(self._keys, values, strict=True)) | locs

    def unpack(self, params: dict[str, Any]) -> tuple[Any, Whitening, Layout]:
        if any(params.get(key) is None for key in self._keys):
            raise ValueError(
                f"The guide is untrained: `params` lacks '{self._keys[0]}' or its warm start. Pass the "
                "`params` of an SVI run, as in `Predictive(model, guide=guide, params=result.params, ...)`."
            )
        stem = self._loc_key("")
        locs = {
            key.removeprefix(stem): x for key, x in params.items() if key.startswith(stem) and x is not None
        }
        layout = Layout.of({site: jnp.shape(value) for site, value in locs.items()})
        weights, *start = (params[key] for key in self._keys)
        loc, scale, log_det, directions = jax.lax.stop_gradient((layout.join(locs), *start))
        return weights, Whitening(Gaussian(loc, factor_of(scale, log_det)), directions), layout

    def declare(
        self, sites: Iterable[str], initialise: Callable[[jax.Array], dict[str, Any]]
    ) -> dict[str, Any]:
        """The entries that enclosing handlers supply, calling `initialise` once if they have none."""
        keys = [*self._keys, *map(self._loc_key, sites)]
        if numpyro.get_mask() is False:
            return {key: _look_up(key) for key in keys}
        initial: dict[str, Any] = {}

        def initial_value(key: str, rng_key: jax.Array) -> Any:
            if not initial:
                initial.update(initialise(rng_key))
            return initial[key]

        return {key: numpyro.param(key, partial(initial_value, key)) for key in keys}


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
