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

from sivi_numpyro.gaussian.conditional import Conditional
from sivi_numpyro.gaussian.expectations import Expansion
from sivi_numpyro.gaussian.factors import Gaussian, factor_of
from sivi_numpyro.gaussian.sparse import Sparse, Stack
from sivi_numpyro.gaussian.whitening import Whitening
from sivi_numpyro.target.sites import Layout
from sivi_numpyro.target.tracing import is_traced


@dataclass(frozen=True)
class ParamNames:
    """Plain arrays under one prefix: `<name>_weights` are trained, and `<name>_start_*` get no gradient.

    The start's location is kept site by site, so `params` alone say which sites are latent. A `Conditional`
    is kept as numbered arrays, and its `start_scale` is an empty array of shape (0, 0, their number).
    The likelihood's expansion is there only if `SurrogateELBO` can use it; `start_log_det` then has an axis.
    """

    name: str

    @property
    def _keys(self) -> list[str]:
        return [
            f"{self.name}_{part}" for part in ("weights", "start_scale", "start_log_det", "start_directions")
        ]

    @property
    def _expansion_keys(self) -> list[str]:
        return [f"{self.name}_start_expansion_{part}" for part in Expansion._fields]

    def _loc_key(self, site: str) -> str:
        return f"{self.name}_start_loc_{site}"

    def _numbered_keys(self, scale: Any) -> list[str]:
        count = scale.shape[2] if np.ndim(scale) == 3 else 0
        return [f"{self.name}_start_conditional_{k}" for k in range(count)]

    def pack(self, weights: Any, whitening: Whitening, layout: Layout) -> dict[str, Any]:
        gaussian, arrays = whitening.gaussian, []
        if isinstance(gaussian, Conditional):
            arrays = _as_floats(gaussian)
            loc = np.append(gaussian.loc, gaussian.mean)[gaussian.position]
            scale = np.zeros((0, 0, len(arrays)), loc.dtype)
        else:
            loc, scale = gaussian.loc, gaussian.scale.array
        locs = {self._loc_key(site): value for site, value in layout.split(loc).items()}
        values = (weights, scale, gaussian.log_det, whitening.directions, *arrays)
        return dict(zip([*self._keys, *self._numbered_keys(scale)], values, strict=True)) | locs

    def with_expansion(self, params: dict[str, Any], expansion: Expansion) -> dict[str, Any]:
        marked = {self._keys[2]: params[self._keys[2]].reshape(1)}
        return params | marked | dict(zip(self._expansion_keys, expansion, strict=True))

    def unpack_expansion(self, params: dict[str, Any]) -> Expansion | None:
        parts = [params.get(key) for key in self._expansion_keys]
        return None if any(part is None for part in parts) else Expansion(*jax.lax.stop_gradient(parts))

    def unpack(self, params: dict[str, Any]) -> tuple[Any, Whitening, Layout]:
        numbered = self._numbered_keys(params.get(self._keys[1]))
        if any(params.get(key) is None for key in (*self._keys, *numbered)):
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
        arrays = jax.lax.stop_gradient([params[key] for key in numbered])
        gaussian = _from_floats(arrays) if arrays else Gaussian(loc, factor_of(scale, log_det.reshape(())))
        return weights, Whitening(gaussian, directions), layout

    def declare(
        self, sites: Iterable[str], initialise: Callable[[jax.Array], dict[str, Any]]
    ) -> dict[str, Any]:
        """The entries that enclosing handlers supply, calling `initialise` once if they have none."""
        initial: dict[str, Any] = {}

        def initial_value(key: str, rng_key: jax.Array) -> Any:
            if not initial:
                initial.update(initialise(rng_key))
            return initial[key]

        def entry(key: str) -> Any:
            return (
                _look_up(key)
                if numpyro.get_mask() is False
                else numpyro.param(key, partial(initial_value, key))
            )

        entries = {key: entry(key) for key in (*self._keys, *map(self._loc_key, sites))}
        expanded = np.ndim(entries[self._keys[2]]) == 1
        others = self._numbered_keys(entries[self._keys[1]]) + self._expansion_keys * expanded
        return entries | {key: entry(key) for key in others}


# NumPyro differentiates every parameter, so positions must be floats. As hexadecimal digits they also outlast
# an optimiser's weight decay.
_DIGITS = 16 ** np.arange(7, dtype=np.int32)


def _as_floats(conditional: Conditional) -> list[np.ndarray]:
    leaves, dtype = jax.tree.leaves(conditional), conditional.loc.dtype
    return [x if x.dtype == dtype else (x[..., None] // _DIGITS % 16).astype(dtype) for x in leaves]


def _from_floats(arrays: list[Any]) -> Conditional:
    def positions(digits: Any) -> Any:
        return (digits.round().astype(np.int32) * _DIGITS).sum(-1, dtype=np.int32)

    (
        position,
        loc,
        root,
        mean,
        shifts,
        log_scales,
        inside,
        *stacked,
        hub_root,
        effect,
        directions,
        boost,
        own,
        log_det,
    ) = arrays
    stacks = tuple(map(Stack, map(positions, stacked[::2]), stacked[1::2]))
    factor = Sparse(stacks, hub_root, effect, directions, boost, own)
    return Conditional(positions(position), loc, root, mean, shifts, log_scales, inside, factor, log_det)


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
