"""How the guide's weights and warm start are kept in NumPyro's `params`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import constraints
from numpyro.primitives import apply_stack

from sivi_numpyro.gaussian.declared.spline import Polyharmonic
from sivi_numpyro.gaussian.declared.tabulated import MovingStack, Tabulated
from sivi_numpyro.gaussian.expectations import Expansion
from sivi_numpyro.gaussian.factors import Gaussian, factor_of
from sivi_numpyro.gaussian.probed.conditional import Conditional
from sivi_numpyro.gaussian.sparse import Sparse, Stack
from sivi_numpyro.gaussian.whitening import Whitening
from sivi_numpyro.guide.block import Block
from sivi_numpyro.guide.coupling import Coupling
from sivi_numpyro.guide.frozen import FROZEN
from sivi_numpyro.target.sites import Layout
from sivi_numpyro.target.tracing import is_traced


@dataclass(frozen=True)
class ParamNames:
    """Plain arrays under one prefix: `<name>_weights` are trained, and `<name>_start_*` are frozen.

    The start's location is kept site by site, so `params` alone say which sites are latent. A `Conditional`
    is kept under the names of its fields, such as `start_log_scales` and `start_stack_0_weights`. Its
    `start_scale` is then empty, and the shape says which arrays to ask for: (0, 0, stacks, 1 if a `Block`
    comes with it, else 0). An earlier format numbered the arrays, and has the shape (0, 0, their number).
    A `Tabulated` start has the shape (0, 0, stacks, 2).
    The likelihood's expansion is there only if `SurrogateELBO` can use it; `start_log_det` then has an axis.
    A dense `start_scale` has a leading axis if the arrays of a `Coupling` come with it.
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

    def _further_keys(self, scale: Any) -> dict[str, str]:
        """{field: key} for the arrays of a `Coupling`, or of a `Conditional` in either format."""
        if np.ndim(scale) < 3:
            return {}
        if len(scale):
            return {field: f"{self.name}_start_coupling_{field}" for field in Coupling._fields}
        if np.ndim(scale) == 3:
            fields = _fields((scale.shape[2] - len(_fields(0))) // 2)
            return {field: f"{self.name}_start_conditional_{k}" for k, field in enumerate(fields)}
        stacks, kind = scale.shape[2:]
        fields = _tabulated_fields(stacks) if kind == 2 else _fields(stacks) + _block_fields(stacks) * kind
        return {field: f"{self.name}_start_{field}" for field in fields}

    def pack(self, weights: Any, whitening: Whitening, layout: Layout) -> dict[str, Any]:
        gaussian, arrays = whitening.gaussian, {}
        if isinstance(gaussian, Tabulated):
            fields = _tabulated_fields(len(gaussian.stacks))
            arrays = _as_floats(dict(zip(fields, jax.tree.leaves(gaussian), strict=True)))
            loc = np.append(gaussian.loc, gaussian.mean)[gaussian.position]
            scale = np.zeros((0, 0, len(gaussian.stacks), 2), loc.dtype)
        elif isinstance(gaussian, Conditional):
            arrays = _by_field(gaussian)
            if whitening.block is not None:
                arrays |= zip(
                    _block_fields(len(gaussian.factor.stacks)), jax.tree.leaves(whitening.block), strict=True
                )
            loc = np.append(gaussian.loc, gaussian.mean)[gaussian.position]
            scale = np.zeros((0, 0, len(gaussian.factor.stacks), int(whitening.block is not None)), loc.dtype)
        else:
            loc, scale = gaussian.loc, gaussian.scale.array
            if whitening.coupling is not None:
                scale, arrays = scale[None], whitening.coupling._asdict()
        locs = {self._loc_key(site): value for site, value in layout.split(loc).items()}
        values = dict(zip(self._keys, (weights, scale, gaussian.log_det, whitening.directions), strict=True))
        return values | locs | {key: arrays[field] for field, key in self._further_keys(scale).items()}

    def with_expansion(self, params: dict[str, Any], expansion: Expansion) -> dict[str, Any]:
        marked = {self._keys[2]: params[self._keys[2]].reshape(1)}
        return params | marked | dict(zip(self._expansion_keys, expansion, strict=True))

    def unpack_expansion(self, params: dict[str, Any]) -> Expansion | None:
        parts = [params.get(key) for key in self._expansion_keys]
        return None if any(part is None for part in parts) else Expansion(*jax.lax.stop_gradient(parts))

    def unpack(self, params: dict[str, Any]) -> tuple[Any, Whitening, Layout]:
        further = self._further_keys(params.get(self._keys[1]))
        if any(params.get(key) is None for key in (*self._keys, *further.values())):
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
        arrays = jax.lax.stop_gradient({field: params[key] for field, key in further.items()})
        coupling = None
        if np.ndim(scale) == 3 and len(scale):
            scale, coupling, arrays = scale[0], Coupling(**arrays), {}
        gaussian = _from_fields(arrays) if arrays else Gaussian(loc, factor_of(scale, log_det.reshape(())))
        block = None
        if "block_sds" in arrays:
            sds, gains, *inverses = (arrays[field] for field in _block_fields(scale.shape[2]))
            block = Block(sds, gains, tuple(inverses))
        return weights, Whitening(gaussian, directions, block, coupling), layout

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
            if numpyro.get_mask() is False:
                return _look_up(key)
            constraint = constraints.real if key == self._keys[0] else FROZEN
            return numpyro.param(key, partial(initial_value, key), constraint=constraint)

        entries = {key: entry(key) for key in (*self._keys, *map(self._loc_key, sites))}
        expanded = np.ndim(entries[self._keys[2]]) == 1
        others = [*self._further_keys(entries[self._keys[1]]).values(), *self._expansion_keys * expanded]
        return entries | {key: entry(key) for key in others}


# NumPyro differentiates every parameter, so positions are stored as floats: their hexadecimal digits.
_DIGITS = 16 ** np.arange(7, dtype=np.int32)


# The stored names of the arrays of a `Conditional` and of its factor, and the fields that they fill.
_OF_CONDITIONAL = {
    "position": "position",
    "globals_loc": "loc",
    "globals_root": "root",
    "block_mean": "mean",
    "shifts": "shifts",
    "log_scales": "log_scales",
    "inside": "inside",
}
_OF_FACTOR = {
    "hub_root": "hub_root",
    "hub_effect": "hub_effect",
    "boost_directions": "directions",
    "boost": "boost",
    "factor_log_det": "log_det",
}


def _fields(stacks: int) -> list[str]:
    """The stored names, in the order in which the earlier format numbered them."""
    of_stacks = [f"stack_{k}_{part}" for k in range(stacks) for part in ("nodes", "weights")]
    return [*_OF_CONDITIONAL, *of_stacks, *_OF_FACTOR, "log_det"]


def _block_fields(stacks: int) -> list[str]:
    return ["block_sds", "block_gains", *(f"stack_{k}_inverse" for k in range(stacks)), "hub_inverse"]


def _by_field(conditional: Conditional) -> dict[str, np.ndarray]:
    arrays = {name: getattr(conditional, field) for name, field in _OF_CONDITIONAL.items()}
    arrays |= {name: getattr(conditional.factor, field) for name, field in _OF_FACTOR.items()}
    for k, stack in enumerate(conditional.factor.stacks):
        arrays |= {f"stack_{k}_nodes": stack.nodes, f"stack_{k}_weights": stack.weights}
    return _as_floats(arrays | {"log_det": conditional.log_det})


def _tabulated_fields(stacks: int) -> list[str]:
    """The stored names, in the order of the leaves."""
    of_stacks = [f"table_{k}_{part}" for k in range(stacks) for part in MovingStack._fields]
    return [
        *(f"table_{field}" for field in Tabulated._fields[:-3] + Polyharmonic._fields),
        *of_stacks,
        "log_det",
    ]


def _as_floats(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    dtype = arrays["log_det"].dtype
    return {
        name: (x[..., None] // _DIGITS % 16).astype(dtype) if x.dtype.kind == "i" else x
        for name, x in arrays.items()
    }


def _from_fields(arrays: dict[str, Any]) -> Conditional | Tabulated:
    def positions(digits: Any) -> Any:
        return (digits.round().astype(np.int32) * _DIGITS).sum(-1, dtype=np.int32)

    count = sum(name.endswith("_nodes") for name in arrays)
    arrays = {name: positions(x) if name.endswith(("nodes", "position")) else x for name, x in arrays.items()}
    if "table_position" in arrays:
        moving = (
            MovingStack(*(arrays[f"table_{k}_{part}"] for part in MovingStack._fields)) for k in range(count)
        )
        tables = {field: arrays[f"table_{field}"] for field in Tabulated._fields[:-3]}
        spline = Polyharmonic(*(arrays[f"table_{field}"] for field in Polyharmonic._fields))
        return Tabulated(**tables, spline=spline, stacks=tuple(moving), log_det=arrays["log_det"])
    stacks = (Stack(arrays[f"stack_{k}_nodes"], arrays[f"stack_{k}_weights"]) for k in range(count))
    factor = Sparse(tuple(stacks), **{field: arrays[name] for name, field in _OF_FACTOR.items()})
    fields = {field: arrays[name] for name, field in _OF_CONDITIONAL.items()}
    return Conditional(**fields, factor=factor, log_det=arrays["log_det"])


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
