"""A factor's levels on a graph of neighbours, and the scaled intrinsic autoregression on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.spatial.graphs import Pairs, components_and_scales, distinct_edges
from sivi_numpyro.validation import warn

# A component's mean has this share of the sd of the mean of as many independent effects, instead of none.
_SOFTNESS = 0.1


@dataclass(frozen=True, eq=False)
class Autoregression:
    """The scaled intrinsic conditional autoregression, or ICAR (Besag, York and Mollié, 1991).

    log p(u) = -scale Σ (u[i] - u[j])² / 2, over the pairs of neighbours. Each component sums to nearly zero,
    and its scale gives it a typical variance of 1, so that one prior suits any graph. An island is
    standard normal.

    Attributes:
        edges: Shape (m, 2), the positions of neighbours.
        component, scales: From `components_and_scales`.
    """

    edges: np.ndarray
    component: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, edges: np.ndarray, size: int) -> "Autoregression":
        return cls(edges, *components_and_scales(edges, size))

    def __len__(self) -> int:
        return len(self.component)

    def whiten(self, u: Array) -> tuple[Array, float]:
        """For u of shape (areas, ...). The determinant is left out, since it is constant."""
        along, count = (-1,) + (1,) * (u.ndim - 1), len(self.scales)
        differences = (u[self.edges[:, 0]] - u[self.edges[:, 1]]) * self._edge_weights.reshape(along)
        sums = u.sum(axis=0) if count == 1 else jax.ops.segment_sum(u, self.component, count)
        return jnp.concatenate([differences, sums * self.sum_weights.reshape(along)]), 0.0

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draws (areas, count) from the distribution that `whiten` describes."""
        differences, membership, factor = self.matrices
        u = factor.solve(differences.T @ random.standard_normal((len(self.edges), count)))
        sums = random.standard_normal((len(self.scales), count)) / self.sum_weights[:, None]
        return u + ((sums - membership @ u) / np.bincount(self.component)[:, None])[self.component]

    def draw_mixed(self, random: np.random.Generator, share: np.ndarray) -> np.ndarray:
        """Draws (areas, S) of a BYM2 effect of unit sd, of whose variance this has the `share` (S,)."""
        structured = self.draw(random, len(share))
        independent = random.standard_normal(structured.shape, np.float32)
        return (np.sqrt(share) * structured + np.sqrt(1 - share) * independent).astype(np.float32)

    def log_determinant(self) -> float:
        """That of `whiten`. By Kirchhoff's theorem, it follows from the precision with one area tied down."""
        of_tied = np.log(abs(self.matrices[2].U.diagonal())).sum() / 2
        return float(of_tied + np.log(np.bincount(self.component) * self.sum_weights).sum())

    def dense_precision(self) -> np.ndarray:
        differences, membership, _ = self.matrices
        sums = diags_array(self.sum_weights) @ membership
        return (differences.T @ differences + sums.T @ sums).toarray()

    @cached_property
    def _edge_weights(self) -> np.ndarray:
        return np.sqrt(self.scales[self.component[self.edges[:, 0]]])

    @cached_property
    def sum_weights(self) -> np.ndarray:
        sizes = np.bincount(self.component)
        return np.where(sizes > 1, 1 / _SOFTNESS, 1) / np.sqrt(sizes)

    @property
    def matrices(self) -> tuple[csr_array, csr_array, Any]:
        """The weighted differences, the sums of the components, and a factorisation of the precision."""
        weights, rows = np.outer(self._edge_weights, [1, -1]), np.arange(len(self.edges)).repeat(2)
        differences = csr_array((weights.ravel(), (rows, self.edges.ravel())), (len(self.edges), len(self)))
        membership = csr_array((np.ones(len(self)), (self.component, np.arange(len(self)))))
        # Tying down one area of each component changes a solution only by a constant in that component.
        tied = np.isin(np.arange(len(self)), np.unique(self.component, return_index=True)[1])
        precision = differences.T @ differences + diags_array(1.0 * tied)
        return differences, membership, splu(precision.tocsc())


def graph_of(area: Expression, neighbours: Pairs) -> Autoregression:
    """On the levels of a factor that has every label of `neighbours` among them."""
    ends = columns.find_levels(pd.Series(np.array(neighbours, object).ravel()), area.levels or [])
    edges = distinct_edges(ends.reshape(-1, 2))
    if len(edges) == 0:
        raise ValueError("neighbours pairs no two different areas")
    return Autoregression.of(edges, len(area.levels or []))


def describe(graph: Autoregression, labels: list[str], term: str) -> str:
    """The note that lets a reader check the graph against the map."""
    sizes = np.bincount(graph.component)
    islands = [labels[k] for k in np.flatnonzero(sizes[graph.component] == 1)]
    return (
        f"{term} has {len(graph):,} areas and {_counted(len(graph.edges), 'pair')} of neighbours, in "
        f"{_counted(len(sizes), 'connected component')} with {_counted(len(islands), 'island')}"
        + (f" ({columns.listed(islands, 6)})." if islands else ".")
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def with_all_areas(surveyed: Expression, neighbours: Pairs) -> Expression:
    """The factor with every area of the graph among its levels, whether or not it has data."""
    ends, levels = pd.Series(np.array(neighbours, object).ravel()), surveyed.levels or []
    found = columns.find_levels(ends, levels)
    alone = [levels[k] for k in np.setdiff1d(np.arange(len(levels)), found)]
    if len(alone) > len(levels) / 2:
        raise ValueError(
            f"neighbours does not have {len(alone)} of the {len(levels)} labels of {surveyed.name}, such as "
            f"{columns.listed(map(repr, alone), 3)}; its own are "
            + columns.listed(map(repr, ends.unique()), 3)
        )
    if alone == ["0"] and set(ends[found < 0]) == {str(len(levels))}:
        raise ValueError(f"{surveyed.name} counts the areas from 0, but neighbours counts them from 1")
    if alone and any(one == other for one, other in neighbours):
        raise ValueError(
            f"{surveyed.name} has labels that are not in neighbours, which does list its islands: "
            + columns.listed(map(repr, alone))
        )
    if alone:
        warn(
            f"{surveyed.name} has labels that are not in neighbours, and these are taken for islands: "
            f"{columns.listed(alone)}. Pair each island with itself to confirm it."
        )
    return replace(surveyed, levels=[*levels, *sorted(set(ends[found < 0]))])
