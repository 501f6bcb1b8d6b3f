"""A density's values and gradients at many points. The start and the chains share this one program."""

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from sivi_numpyro.machine import side_by_side
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.declared import Declared
from sivi_numpyro.target.lapack import one_matrix_at_a_time
from sivi_numpyro.target.tracing import Staged, under_trace
from sivi_numpyro.validation import float_dtype

# Points in one call of the program: usually, and where a call costs more than the points in it.
BATCH, WIDE_BATCH = 16, 128
# For a declared model: two calls then serve 20 chains, which share the usual numbers of draws equally.
DECLARED_BATCH = 10
# Work, in array elements: under which batches are wide, under which a second thread costs more than it saves,
# and over which slower compiling pays for itself.
_LIGHT_WORK, _MODEST_WORK, _HEAVY_WORK = 2e4, 1.5e5, 3e6
# A declared model's chains need several times fewer gradients, so theirs pays later.
_HEAVY_DECLARED_WORK = 2e7
_PLANS: WeakKeyDictionary[Any, tuple[int, float]] = WeakKeyDictionary()


def values_and_gradients(density: Staged, params: Any, thetas: Any) -> tuple[Any, Any]:
    """Shapes (S,) and (S, D) at `thetas` (S, D). Unless traced they are NumPy's, with values in float64."""
    if under_trace((density.operands, params, thetas)):
        at_point = jax.value_and_grad(lambda theta: density(theta, params))
        mapped = partial(map_in_batches, at_point, limit=density.batch_size())
        return one_matrix_at_a_time(mapped)(jnp.asarray(thetas, float_dtype()))
    if not len(thetas):
        return np.zeros(0), np.zeros(np.shape(thetas), float_dtype())
    width, work = _plan(density)
    values, gradients = _in_batches(_values_and_gradients, density, params, thetas, width, work < _HEAVY_WORK)
    return values.astype(float), gradients


def with_linear_predictors(
    declared: Declared, params: Any, thetas: np.ndarray, keep: bool = True
) -> tuple[np.ndarray, ...]:
    """The same, and if they are to be kept, each linear predictor (S, n) and then the gradient in each."""
    shifts = [np.zeros(rows, float_dtype()) for rows in declared.heard.rows]
    width = _declared_width(declared.shifted)
    quick, kept = _plan(declared.shifted)[1] < _HEAVY_DECLARED_WORK, None if keep else 2
    values, *others = _in_batches(_shifted, declared.shifted, (params, shifts), thetas, width, quick, kept)
    return values.astype(float), *others


def values_alone(density: Staged, params: Any, thetas: np.ndarray) -> np.ndarray:
    """A declared model's log-densities (S,) alone, in float64."""
    return _in_batches(_values, density, params, thetas, _declared_width(density), True)[0].astype(float)


def is_costly(density: Staged) -> bool:
    """Whether a few thousand gradients take longer than compiling the density once more."""
    return _plan(density)[1] > _HEAVY_WORK / 2


def _declared_width(density: Staged) -> int:
    width = _plan(density)[0]
    if not 1 < width <= BATCH:
        return width
    return DECLARED_BATCH if width >= BATCH // 2 else DECLARED_BATCH // 2


def _in_batches(
    function: Any, density: Staged, inputs: Any, thetas: Any, width: int, quick: bool, kept: int | None = None
) -> list[Any]:
    count, size = np.shape(thetas)
    program, thetas = compiled(function, quick=quick), np.asarray(thetas, float_dtype())
    batches = [thetas] if count == width else list(np.resize(thetas, (-(-count // width), width, size)))
    results = side_by_side(
        lambda batch: list(map(np.asarray, program(density, inputs, batch)[:kept])), batches, density
    )
    return [np.concatenate(parts)[:count] for parts in zip(*results, strict=True)]


def batch_width(density: Staged) -> int:
    """How many points cost no more than one, since they go into one call."""
    return _plan(density)[0]


def map_in_batches(function: Any, points: Any, limit: int) -> Any:
    """`vmap`, in equal batches of at most `limit` points, so that one loop body is compiled."""
    count = len(jax.tree.leaves(points)[0])
    if count <= limit:
        return jax.vmap(function)(points)
    batches = -(-count // limit)
    padded = jax.tree.map(lambda x: jnp.resize(x, (batches, -(-count // batches), *x.shape[1:])), points)
    mapped = jax.lax.map(jax.vmap(function), padded)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], mapped)


def quickest_width(function: Staged) -> int:
    """As many points, up to `BATCH`, as stay in cache, or as memory allows if they share a large matrix."""
    largest, in_cache = max(map(np.size, function.operands), default=0), function.batch_size(2**19)
    if largest < 4 * function.widest():
        width = min(BATCH, in_cache)
    else:
        # Once a batch outgrows the cache, its look-ups lose more than the matrix gains.
        most = max(in_cache, 4) if BATCH * function.gathered() > largest else BATCH
        width = min(BATCH, most, function.batch_size())
    return 1 if width < 4 else 2 ** (width.bit_length() - 1)


def _plan(density: Staged) -> tuple[int, float]:
    if density.program.jaxpr not in _PLANS:
        work = density.work()
        width = quickest_width(density)
        if work < _MODEST_WORK and not density.has_effects:
            width = WIDE_BATCH if work < _LIGHT_WORK else 2 * BATCH
        _PLANS[density.program.jaxpr] = width, work
    return _PLANS[density.program.jaxpr]


def _values_and_gradients(density: Staged, params: Any, thetas: jax.Array) -> tuple[jax.Array, jax.Array]:
    return _mapped(jax.value_and_grad(lambda theta: density(theta, params)), thetas)


def _values(density: Staged, params: Any, thetas: jax.Array) -> tuple[jax.Array]:
    return (_mapped(lambda theta: density(theta, params), thetas),)


def _shifted(density: Staged, inputs: tuple[Any, Any], thetas: jax.Array) -> tuple[jax.Array, ...]:
    params, zeros = inputs
    both = jax.value_and_grad(lambda theta, shifts: density(theta, (params, shifts)), (0, 1), has_aux=True)
    (values, etas), (gradients, slopes) = _mapped(lambda theta: both(theta, zeros), thetas)
    return values, gradients, *etas, *slopes


def _mapped(at_point: Any, thetas: jax.Array) -> Any:
    if len(thetas) == 1:  # Gathers are slower under `vmap`, even over one point.
        return jax.tree.map(lambda x: x[None], at_point(thetas[0]))
    return jax.vmap(at_point)(thetas)
