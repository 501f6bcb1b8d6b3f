"""The fine-scale part of a fitted field: its draws in little space, and its value at any site."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sivi_numpyro.spatial.lattice import Interpolation, Lattice
from sivi_numpyro.terms.effect import Draws, Seed, Unresolved, pooled_normals
from sivi_numpyro.terms.matrices import Lookup, as_operator
from sivi_numpyro.terms.time.process import Process

# Draws of the nodes that are kept, and the most other parameters whose pull on the nodes is kept in full.
_KEPT_DRAWS, _MOST_DRIVERS = 800, 300


@dataclass(frozen=True, eq=False)
class Detail:
    """The fitted fine-scale part. Draw s of the nodes is `mean + response @ drivers[:, s] + rest[:, s % K]`.

    So every draw moves with the fit's other parameters, though only K draws of the nodes are kept.

    Attributes:
        area: The sum of a node's correlations with all nodes.
        rough: Whether the field is of the first order, or else has a smoothness of 1.
        mean, drivers, response, rest: Shapes (nodes,), (C, S), (nodes, C) and (nodes, K). A field with
            several levels or times has the nodes of each in turn.
        holds_basis: Whether the basis too is interpolated from the nodes, as it is in the model.
        is_forgotten: Whether to ignore the nodes' draws, and draw from the prior everywhere.
    """

    lattice: Lattice
    range: Draws
    sd: Draws
    area: float
    rough: bool
    mean: np.ndarray
    drivers: np.ndarray
    response: np.ndarray
    rest: np.ndarray
    holds_basis: bool = False
    is_forgotten: bool = False

    def __post_init__(self) -> None:
        if len(self.mean) % len(self.lattice) or not len(self.mean) == len(self.response) == len(self.rest):
            raise ValueError("the fine-scale draws do not fit their lattice")

    @classmethod
    def of(cls, nodes: np.ndarray, others: Sequence[np.ndarray], **fields: Any) -> "Detail":
        """From draws (S, nodes) in float32, those (S, ...) of the fit's other sites, and the first fields."""
        mean, drivers = nodes.mean(axis=0, dtype=float), _drivers(others)
        response = drivers.T @ nodes / len(nodes) - np.outer(drivers.mean(axis=0), mean).astype(np.float32)
        kept = np.linspace(0, len(nodes) - 1, min(len(nodes), _KEPT_DRAWS)).round().astype(int)
        rest = nodes[kept] - drivers[kept] @ response
        rest -= rest.mean(axis=0, dtype=float).astype(np.float32)
        drivers, response, rest = (np.ascontiguousarray(array.T) for array in (drivers, response, rest))
        return cls(mean=mean, drivers=drivers, response=response, rest=rest, holds_basis=True, **fields)

    def part(
        self,
        points: np.ndarray,
        located: tuple[Interpolation, np.ndarray],
        level: np.ndarray,
        positions: np.ndarray,
        process: Process,
        seed: Seed,
        unfold: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> tuple[np.ndarray | None, Unresolved]:
        """The nodes' share at `points` (n, 2), as in `Process.given`. Far from them it gives way to noise.

        Args:
            located: What `Lattice.interpolation` gives for the points.
            unfold: With a domain, it takes points to where straight lines are as long as routes by water.
        """
        (indices, weights), beyond = located
        beyond = beyond + (np.inf if self.is_forgotten else 0)
        count, neighbours = self.drivers.shape[1], process.around(positions)
        first = (level * len(process.positions) + neighbours) * len(self.lattice)
        is_known = (beyond == 0) & np.isin(positions, process.positions)

        def fitted(side: int, rows: np.ndarray) -> np.ndarray:
            design = Lookup(indices[rows] + first[side, rows, None], weights[rows].astype(np.float32))
            operator = as_operator(design, len(self.mean))
            rest = np.tile(operator @ self.rest, -(-count // self.rest.shape[1]))[:, :count]
            return (operator @ self.mean)[:, None] + (operator @ self.response) @ self.drivers + rest

        def prior(rows: np.ndarray, at: np.ndarray) -> np.ndarray:
            normals = np.zeros((len(rows), count), np.float32)
            is_drawn = ~is_known[rows]
            drawn = rows[is_drawn]

            def noise(some: np.ndarray, position: float) -> np.ndarray:
                return self._smooth_normals(points[drawn[some]], level[drawn[some]], seed, position, unfold)

            normals[is_drawn] = process.states(at[is_drawn], noise, count)
            return normals

        variance = np.tile(np.square(self.sd.values, dtype=np.float32), (len(points), 1))
        return process.given(
            positions, neighbours, np.exp(-2 * beyond / self._range), fitted, variance, prior
        )

    @cached_property
    def _range(self) -> float:
        return float(np.median(self.range.values))

    def _smooth_normals(
        self, points: np.ndarray, level: np.ndarray, seed: Seed, position: float, unfold: Any = None
    ) -> np.ndarray:
        """Standard normals (n, S) for one `position` in time, whose correlation has the field's integral.

        They are interpolated between independent ones on endless grids, so any call finds the same.
        """
        count = self.drivers.shape[1]
        normals = np.zeros((len(points), count), np.float32)
        # A rough field has an equal share of its variance at every scale down to the nodes' spacing.
        side = math.sqrt(self.area) / 1.5
        scales = 3.0 ** -np.arange(1 + max(0, round(math.log(side, 3))) if self.rough else 1)
        for layer, step in enumerate(self.lattice.spacing * side * scales / np.sqrt(np.mean(scales**2))):
            grid, (nodes, weights) = Lattice.under(points - self.lattice.origin, step)
            stream = np.tile(level[:, None], 4)
            if unfold:
                # A point that land parts from a corner takes another normal there.
                routes = unfold(grid.points + self.lattice.origin)[nodes] - unfold(points)[:, None]
                stream = np.where(np.linalg.norm(routes, axis=2) > 3 * step, ~stream, stream)
            name = f"{self.sd.variable} at {position}, layer {layer}"
            corners = pooled_normals(
                seed, name, np.column_stack([grid.keys[nodes].ravel(), stream.ravel()]), count
            )
            weights = weights / np.linalg.norm(weights, axis=1)[:, None] / math.sqrt(len(scales))
            normals += np.einsum("nk,nks->ns", weights.astype(np.float32), corners.reshape(-1, 4, count))
        return normals


def _drivers(sites: Sequence[np.ndarray]) -> np.ndarray:
    """The leading directions (S, C) of draws (S, ...), uncorrelated and of unit variance."""
    flat = [values.reshape(len(values), -1) - values.mean(axis=0).ravel() for values in sites]
    # Of a large site only the leading directions can be kept, so every site is made to count the same.
    others = np.hstack([x / np.maximum(x.std(axis=0) * np.sqrt(x.shape[1]), 1e-30) for x in flat])
    count = min(_MOST_DRIVERS, len(others) // 10)
    if others.shape[1] > 2 * count:
        sketch = others @ (others.T @ np.random.default_rng(0).standard_normal((len(others), 2 * count)))
        span = np.linalg.qr(sketch)[0]
        others = span @ np.linalg.qr(others.T @ span)[1].T
    directions, lengths, _ = np.linalg.svd(others, full_matrices=False)
    count = min(count, int(np.sum(lengths > 1e-6 * lengths.max(initial=0))))
    return (directions[:, :count] * np.sqrt(len(others))).astype(np.float32)
