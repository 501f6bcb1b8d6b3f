"""Products with a target's Hessian, whole or with the parts that would make it dense left out."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from sivi_numpyro.machine import side_by_side
from sivi_numpyro.target import jaxprs, sites
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.density import Target, to_device
from sivi_numpyro.target.gradients import BATCH, quickest_width
from sivi_numpyro.target.tracing import Staged, stage
from sivi_numpyro.validation import float_dtype

# "local" holds sums over many latents fixed, such as that of a soft sum-to-zero factor: each adds a dense
# matrix of rank one. "prior" leaves out the data as well.
Part = Literal["whole", "local", "prior"]

# A few sums over many terms, such as a soft sum to zero, tie all latents together but have low rank.
_MOST_SUMS, _FEWEST_SUMMANDS = 64, 100


class Hessian:
    """The negative Hessian of a target, averaged over points (S, D), through its products with vectors.

    Sites that hold any of the positions `fixed` have rows and columns of zeros. That spares compiling second
    derivatives in a model's hyperparameters, which are most of the program.
    """

    def __init__(self, target: Target, fixed: Sequence[int] | np.ndarray = ()):
        layout, self.size = target.layout, target.size
        held = [name for name, at in layout.split(np.arange(self.size)).items() if np.isin(at, fixed).any()]

        def log_density(theta: jax.Array, data_weight: jax.Array) -> Any:
            latents = layout.split(theta)
            latents |= {name: jax.lax.stop_gradient(latents[name]) for name in held}
            terms = sites.log_terms(target.trace(latents), latents)
            return sum(term if name in latents else data_weight * term for name, term in terms.items())

        shapes = (jax.ShapeDtypeStruct(shape, float_dtype()) for shape in ((self.size,), ()))
        self._gradient = to_device(stage(jax.grad(log_density), *shapes))

    def times(self, points: np.ndarray, vectors: np.ndarray, part: Part = "whole") -> np.ndarray:
        """The products (K, D) with `vectors` (K, D)."""
        products = side_by_side(
            lambda rows: self._times(points, vectors[rows], part), _batches(len(vectors)), self._gradient
        )
        return np.concatenate([np.empty((0, self.size)), *products])

    def entries(
        self, points: np.ndarray, colour: np.ndarray, seed: np.ndarray, wanted: Any, part: Part
    ) -> np.ndarray:
        """Read products with one vector for each colour, without holding them all.

        Args:
            points: Shape (S, D).
            colour, seed: For each latent, the vector that it is in (or -1), and its value there.
            wanted: Two arrays (N,): the colour and the row of each entry to return.
            part: Which part of the Hessian.
        """
        colours, rows = wanted
        order = np.argsort(colours, kind="stable")
        ascending, values = colours[order], np.empty(len(rows))

        def read(batch: slice) -> None:
            at = order[slice(*np.searchsorted(ascending, [batch.start, batch.stop]))]
            vectors = (colour == np.arange(batch.start, batch.stop)[:, None]) * seed
            values[at] = self._times(points, vectors, part)[colours[at] - batch.start, rows[at]]

        side_by_side(read, _batches(colours.max(initial=-1) + 1), self._gradient)
        return values

    def _times(self, points: np.ndarray, vectors: np.ndarray, part: Part) -> np.ndarray:
        dtype = float_dtype()
        padded = np.zeros((BATCH, self.size), dtype)
        padded[: len(vectors)] = vectors
        switches = np.array([part == "whole", part != "prior"], dtype)
        total, count = np.zeros(vectors.shape), np.int32(len(vectors))
        for point in points.astype(dtype):
            total -= np.asarray(_products(self._gradient, point, padded, count, switches))[: len(vectors)]
        return total / len(points)


def _batches(count: int) -> list[slice]:
    return [slice(begin, min(begin + BATCH, count)) for begin in range(0, count, BATCH)]


@compiled
def _products(
    gradient: Staged, theta: jax.Array, vectors: jax.Array, count: Any, switches: jax.Array
) -> jax.Array:
    closed = jax.make_jaxpr(gradient)(theta, switches[1])

    def fade(total: jax.Array) -> jax.Array:
        fixed = jax.lax.stop_gradient(total)
        return fixed + switches[0].astype(total.dtype) * (total - fixed)

    # Reverse mode, because a `custom_vjp` has no other.
    pull_back = jax.vjp(lambda theta: _evaluate(closed, [theta, switches[1]], fade)[0], theta)[1]
    width = quickest_width(gradient)
    if width == BATCH:
        return jax.vmap(pull_back)(vectors)[0]
    product, groups = (
        (jax.vmap(pull_back), vectors.reshape(-1, width, len(theta))) if width > 1 else (pull_back, vectors)
    )
    groups = jax.lax.fori_loop(
        0, -(-count // width), lambda k, groups: groups.at[k].set(product(groups[k])[0]), groups
    )
    return groups.reshape(vectors.shape)


def _evaluate(closed: Any, inputs: list[Any], at_long_sum: Callable[[jax.Array], jax.Array]) -> list[Any]:
    """Run a jaxpr, and pass each sum of many numbers into a few through `at_long_sum`."""
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return values[atom] if isinstance(atom, core.Var) else atom.val

    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            results = _evaluate(equation.params["jaxpr"], list(map(read, equation.invars)), at_long_sum)
        else:
            used = list(dict.fromkeys(atom for atom in equation.invars if isinstance(atom, core.Var)))
            alone = jaxpr.replace(constvars=[], invars=used, outvars=equation.outvars, eqns=[equation])
            results = jaxprs.evaluate(alone, *map(read, used))
            if _is_long_sum(equation):
                results = [at_long_sum(results[0])]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_long_sum(equation: Any) -> bool:
    if equation.primitive.name == "reduce_sum":
        axes = equation.params["axes"]
    elif equation.primitive.name == "dot_general":
        axes = equation.params["dimension_numbers"][0][0]
    else:
        return False
    sums, summands = equation.outvars[0].aval, math.prod(equation.invars[0].aval.shape[a] for a in axes)
    return (
        jnp.issubdtype(sums.dtype, jnp.floating) and sums.size <= _MOST_SUMS and summands >= _FEWEST_SUMMANDS
    )
