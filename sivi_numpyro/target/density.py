"""A model and its data as a density on one flat unconstrained vector."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from sivi_numpyro.target import rows as row_tools
from sivi_numpyro.target import sites
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.declared import Declared, Heard, Listener
from sivi_numpyro.target.gradients import (
    is_costly,
    values_alone,
    values_and_gradients,
    with_linear_predictors,
)
from sivi_numpyro.target.rows import Rows
from sivi_numpyro.target.sites import Layout, Outline
from sivi_numpyro.target.tracing import Staged, is_traced, stage
from sivi_numpyro.validation import float_dtype

# Past this many rows, and this many per latent, the likelihood is close to its second-order expansion.
MANY_ROWS, ROWS_PER_LATENT = 5000, 10
# Draws in one call at most. It divides the default number, so that no batch is padded.
_BATCH_DRAWS = 500
# What JAX and NumPyro raise when shapes do not fit.
_SHAPE_ERRORS = (ValueError, TypeError, IndexError, AssertionError)


class NoDensity(ValueError, RuntimeError):
    """The model is random, or runs only on a minibatch."""


class _Source(NamedTuple):
    """What a target was built from; `bound` is the model with its data, on all rows."""

    model: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    bound: Any
    outline: Outline


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Target:
    """The log-density of a model in unconstrained space. Pass it to compiled code as an argument.

    Where the data are many, the density is also held in two parts, `prior` and `rows`. `params` are the
    values of the model's own `numpyro.param` sites. `source` is lost inside compiled code, so that the
    compilation cache keeps no data alive. So is `declared`, which is there if the model declares its terms.
    """

    density: Staged
    outputs: Staged
    prior: Staged | None
    rows: Rows | None
    params: dict[str, Any]
    layout: Layout
    observations: int
    source: Any = None
    declared: Declared | None = None

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        arrays = (self.density, self.outputs, self.prior, self.rows, self.params)
        return arrays, (self.layout, self.observations)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: tuple[Any, ...]) -> "Target":
        return cls(*arrays, *static)

    @classmethod
    def build(
        cls,
        model: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        params: dict[str, Any] | None = None,
        batch_size: int | None = None,
        *,
        for_start: bool = False,
    ) -> "Target":
        """Trace `model(*args, **kwargs)`, on all of its rows even where it asks for a subsample.

        A `batch_size` asks for chunks of that many rows, however few the rows are. A model that is
        random, or runs only on a minibatch, has no one density, and is refused. With `for_start` one draw
        of it is taken, which is enough to start a guide that `SVI` will train on fresh ones.
        """
        data = (
            [row_tools.with_automatic_sharding(value) for value in args],
            {name: row_tools.with_automatic_sharding(value) for name, value in kwargs.items()},
        )
        given = partial(model, *data[0], **data[1])
        bound: Callable[[], Any] = row_tools.all_rows(given)
        try:
            outline, params, parts, declared = _stage_model(bound, params, data, batch_size, for_start)
        except NoDensity:
            raise
        except _SHAPE_ERRORS as error:
            # A model that fails as it was given raises its own error here.
            if not (plates := sites.outline(given).subsampled):
                raise
            if not for_start:
                raise NoDensity(
                    f"The model subsamples the plate '{plates[0]}', and fails when run on all of its rows: "
                    f"{error}\nPass all the data, read them through `numpyro.subsample`, and take shapes "
                    "from the result rather than from `subsample_size`."
                ) from error
            bound = given
            outline, params, parts, declared = _stage_model(bound, params, data, batch_size, for_start)
        source = _Source(model, tuple(args), dict(kwargs), bound, outline)
        return cls(*parts, params, outline.layout, outline.observations, source, declared)

    def on_device(self) -> "Target":
        """The same target with its data moved once, rather than at every call of compiled code."""
        moved, shifted = to_device((self, self.declared and self.declared.shifted))
        declared = self.declared and replace(self.declared, shifted=shifted)
        return replace(moved, source=self.source, declared=declared)

    def gradients(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-densities (S,) and gradients (S, D) at `thetas` (S, D), by the program that the start used."""
        if self.declared is None:
            return values_and_gradients(self.density, self.params, thetas)
        values, gradients = with_linear_predictors(self.declared, self.params, thetas, keep=False)
        return values, gradients

    def log_densities(self, thetas: np.ndarray) -> np.ndarray:
        """The first of those alone. Only a costly density repays a program of its own for that."""
        return (
            values_alone(self.density, self.params, thetas)
            if is_costly(self.density)
            else self.gradients(thetas)[0]
        )

    def work(self) -> float:
        """A rough cost of the density at one whitened point, in array elements."""
        return self.density.work() + min(self.size, 3000) ** 2 / 8

    @property
    def model(self) -> Callable[..., Any]:
        return self.source.model

    @property
    def args(self) -> tuple[Any, ...]:
        return self.source.args

    @property
    def kwargs(self) -> dict[str, Any]:
        return self.source.kwargs

    @property
    def size(self) -> int:
        """D, the number of unconstrained latents."""
        return self.layout.size

    def log_density(self, theta: jax.Array) -> jax.Array:
        """Log joint density at `theta` (D,), Jacobians included."""
        return self.density(theta, self.params)

    def likelihood(self) -> Staged:
        """The part of the density that comes from observed sites, as a function of theta and `params`."""

        def total(theta: jax.Array, params: Any) -> Any:
            trace = sites.trace_at(self.source.bound, self.layout, theta, params)
            return sites.prior_and_likelihood(trace, self.layout.split(theta))[1]

        return stage(total, jax.ShapeDtypeStruct((self.size,), float_dtype()), self.params)

    def constrain_draws(self, thetas: Any) -> dict[str, np.ndarray]:
        """(S, D) unconstrained draws to {site: (S, ...)} for latent and deterministic sites."""
        return over_draws(self.outputs, np.asarray(thetas, float_dtype()), self.params)

    def trace(self, theta: Any) -> sites.Trace:
        """NumPyro's trace of the model at `theta` (D,)."""
        return sites.trace_at(self.source.bound, self.layout, theta, self.params)


def over_draws(function: Staged, draws: Any, fixed: Any = None) -> dict[str, np.ndarray]:
    """Stack `function(draw, fixed)` over a tree of draws (S, ...), and raise any check that it fails."""
    total, results = len(jax.tree.leaves(draws)[0]), dict[str, np.ndarray]()
    size = min(_BATCH_DRAWS, function.batch_size())
    for first in range(0, total, size):
        # The last batch repeats a draw, so that one shape is compiled whatever their number.
        rows = np.minimum(first + np.arange(size), total - 1)
        error, batch = _over_batch(function, jax.tree.map(itemgetter(rows), draws), fixed)
        if error is not None:
            error.throw()
        for name, values in batch.items():
            if name not in results:
                results[name] = np.empty((total, *values.shape[1:]), values.dtype)
            results[name][first : first + size] = np.asarray(values)[: total - first]
    return results


@compiled
def _over_batch(function: Staged, draws: Any, fixed: Any) -> Any:
    return jax.vmap(lambda draw: function.checked(draw, fixed))(draws)


def _initial_params(bound: Callable[[], Any]) -> dict[str, Any]:
    def read() -> dict[str, Any]:
        with handlers.block():
            return sites.param_values(bound)

    return jax.tree.map(jnp.asarray, stage(read)())


def _stage_model(
    bound: Callable[[], Any], params: Any, data: Any, batch_size: int | None, may_be_random: bool
) -> tuple[Outline, Any, tuple[Staged, Staged, Staged | None, Rows | None], Declared | None]:
    outline, key = sites.outline(bound), jax.random.key(0)
    if params is None:
        params = _initial_params(bound) if outline.has_params else {}
    layout = outline.layout
    theta = jax.ShapeDtypeStruct((layout.size,), float_dtype())
    many = batch_size is not None or outline.observations >= max(MANY_ROWS, ROWS_PER_LATENT * layout.size)
    # Summing out discrete latents leaves one term for all rows.
    many = many and not outline.enumerated
    plate = max(outline.row_plates, key=outline.row_plates.__getitem__, default="")

    heard = []

    def everything(theta: jax.Array, params: Any) -> dict[str, Any]:
        trace = sites.trace_at(listener := Listener(bound, layout), layout, theta, params, key)
        fixed, traced = Heard.of(listener)
        heard.append(fixed)
        terms = sites.log_terms(trace, layout.split(theta))
        observed = [name for name in terms if name not in outline.sites]
        in_plate = row_tools.sites_in_plate(trace, plate)
        return {
            "density": sum(terms.values()),
            "declared": [] if outline.enumerated else traced,
            "outputs": sites.outputs(trace, outline),
            "latents": sum(terms[name] for name in outline.sites),
            "data": jnp.concatenate([sites.site_log_prob(trace[n]).ravel() for n in observed])
            if many
            else 0.0,
            "outside_plate": sum(term for name, term in terms.items() if name not in in_plate),
        }

    whole = stage(everything, theta, params)
    density, outputs = whole.select("density"), whole.select("outputs")
    if not may_be_random and any(operand is key for operand in density.operands):
        raise NoDensity(
            "The model's density depends on `numpyro.prng_key()`, as with dropout or subsampling by hand, "
            "and a fit would freeze one draw of it. Subsample through a plate, or train with `SVI`."
        )
    prior = rows = None
    if many:
        rows = _stage_rows(bound, outline, plate, params, data, batch_size) if plate else None
        prior = whole.select("latents" if rows is None else "outside_plate")
        rows = rows or Rows(whole.select("data"), None, outline.observations)
    declared = None
    if not outline.enumerated:
        declared = Declared.of(bound, layout, params, heard[0], whole.select("declared"))
    return outline, params, (density, outputs, prior, rows), declared


def _stage_rows(
    bound: Callable[[], Any], outline: Outline, plate: str, params: Any, data: Any, batch_size: int | None
) -> Rows | None:
    """The chunked likelihood, or None where the model does not work on a subsample of `plate` alone."""
    size, layout = outline.row_plates[plate], outline.layout
    if batch_size is None and size <= 2 * row_tools.CHUNK_ROWS:
        return None
    shards = row_tools.count_shards(data, size)
    table = row_tools.chunk_table(size, shards, batch_size or row_tools.CHUNK_ROWS)

    def log_probs(theta: jax.Array, params: Any, slots: jax.Array) -> jax.Array:
        trace = sites.trace_at(
            row_tools.chosen_rows(bound, plate, size, slots, shards), layout, theta, params
        )
        return row_tools.row_log_probs(trace, plate, size, shards)

    try:
        staged = stage(log_probs, jax.ShapeDtypeStruct((layout.size,), float_dtype()), params, table[0])
    except _SHAPE_ERRORS:  # The same likelihood is then taken on all rows at once.
        return None
    if any(size in shape for shape in staged.shapes_computed()):
        return None
    return Rows(staged, table, size)


def to_device(tree: Any) -> Any:
    """Move host arrays to the device, each once however often it appears. Sharded arrays stay put."""
    moved: dict[Any, tuple[np.ndarray, jax.Array]] = {}

    def move(array: Any) -> Any:
        if isinstance(array, jax.Array) or is_traced(array):
            return array
        array = np.asarray(array)
        memory = (array.ctypes.data, array.shape, array.strides, array.dtype)
        if memory not in moved:
            # Holding the array keeps its address from being given to another.
            moved[memory] = array, jax.device_put(array)
        return moved[memory][1]

    return jax.tree.map(move, tree)
