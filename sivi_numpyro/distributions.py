"""Distributions that the formulas use and NumPyro lacks, for models of your own."""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from sivi_numpyro.families.base import Response
from sivi_numpyro.families.table import FAMILIES
from sivi_numpyro.spatial.correlated import Correlated
from sivi_numpyro.spatial.graphs import distinct_edges
from sivi_numpyro.terms.areal.area_graph import Autoregression
from sivi_numpyro.terms.matrices import dot

__all__ = ["BYM2", "ICAR", "TruncatedNegativeBinomial", "Tweedie"]

# `BYM2` takes the eigenvectors of a dense matrix, whose cost grows with the cube of this.
_MOST_DENSE_AREAS = 3000


class Tweedie(Response):
    """A Poisson number of gamma amounts: zero or positive, with variance `phi * mean**power`.

    `power` lies between 1 and 2. The arguments broadcast together.
    """

    def __init__(self, mean: Any, phi: Any, power: Any) -> None:
        super().__init__(FAMILIES["tweedie"], jnp.log(mean), (jnp.log(phi), power))


class TruncatedNegativeBinomial(Response):
    """NumPyro's `NegativeBinomial2(mean, concentration)`, given that the count is not zero."""

    def __init__(self, mean: Any, concentration: Any) -> None:
        super().__init__(FAMILIES["truncated_negbinomial"], jnp.log(mean), (concentration,))


class ICAR(Correlated):
    """The intrinsic autoregression on a graph, scaled so that an area's typical sd is `sd`.

    Each connected component sums to nearly zero, and an island is normal. The precision is sparse.

    Args:
        adjacency: A NumPy or SciPy matrix (areas, areas), not zero where two areas are neighbours.
    """

    def __init__(self, adjacency: Any, sd: Any = 1.0) -> None:
        graph = _graph(*_edges(adjacency))
        super().__init__(0.0, _per_area(sd, len(graph)), _normalised(graph), event_dim=1)


class BYM2(Correlated):
    """`sd * (sqrt(share) * u + sqrt(1 - share) * v)`, with u an `ICAR` and v standard normal.

    Its precision is dense, so it takes up to 3,000 areas. `areas(id)` in a `LinearPredictor` is the same
    model in a sparse form, and is quicker from a few hundred on.
    """

    def __init__(self, adjacency: Any, sd: Any, share: Any) -> None:
        graph = _graph(*_edges(adjacency))
        if len(graph) > _MOST_DENSE_AREAS:
            raise ValueError(
                f"adjacency has {len(graph):,} areas, and the limit is {_MOST_DENSE_AREAS:,}; use areas(id) "
                "in a LinearPredictor"
            )
        super().__init__(0.0, _per_area(sd, len(graph)), _mixed(graph), (share,), event_dim=1)


def _per_area(sd: Any, size: int) -> Array:
    return jnp.asarray(sd)[..., None] * jnp.ones(size)


def _edges(adjacency: Any) -> tuple[bytes, int]:
    matrix = adjacency if sparse.issparse(adjacency) else np.asarray(adjacency)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"adjacency must be a square matrix, but has shape {matrix.shape}")
    edges = distinct_edges(np.column_stack(matrix.nonzero()).astype(np.int64))
    if not len(edges):
        raise ValueError("adjacency pairs no two different areas")
    return edges.tobytes(), matrix.shape[0]


# A model is run many times, and these would be worked out in each.
@lru_cache(maxsize=4)
def _graph(pairs: bytes, size: int) -> Autoregression:
    return Autoregression.of(np.frombuffer(pairs, np.int64).reshape(-1, 2), size)


@lru_cache(maxsize=4)
def _normalised(graph: Autoregression) -> Any:
    log_determinant = graph.log_determinant()
    return lambda u: (graph.whiten(u)[0], log_determinant)


@lru_cache(maxsize=4)
def _mixed(graph: Autoregression) -> Any:
    precisions, vectors = np.linalg.eigh(graph.dense_precision())

    def whiten(x: Array, share: Any) -> tuple[Array, Array]:
        variances = share / precisions + 1 - share
        return dot(x, vectors) / jnp.sqrt(variances), -jnp.log(variances).sum() / 2

    return whiten
