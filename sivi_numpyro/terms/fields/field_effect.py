"""A fitted field at any site, level and time: its basis, its lattice, and what those leave out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sivi_numpyro.spatial.bases.eigenbasis import left_out_share
from sivi_numpyro.spatial.lattice import Interpolation
from sivi_numpyro.spatial.sites import site_keys
from sivi_numpyro.terms.effect import (
    Doubt,
    Draws,
    Effect,
    Inputs,
    Part,
    Seed,
    Unresolved,
    keyed_normals,
    pooled_normals,
    remembering,
)
from sivi_numpyro.terms.fields.at_sites import AtSites
from sivi_numpyro.terms.fields.detail import Detail
from sivi_numpyro.terms.fields.left_out import DIRECTIONS
from sivi_numpyro.terms.fields.surface import Kriged
from sivi_numpyro.terms.multiplier import Multiplier, read_by
from sivi_numpyro.terms.time.process import Process


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldEffect(Effect):
    """Kriging: field(s) = features(s) @ weights + the kriging error, and `detail` if it has two scales.

    Fitted sites and times come from the draws, and all else from the prior given those.

    Attributes:
        weights: Shape (S, levels, times, rank), without an axis that the field lacks.
        at_sites: What the basis leaves out at the fitted sites, if that was in the model.
    """

    kind, switch = "field", "field"
    surface: Kriged
    weights: Draws
    by: Multiplier | None = None
    process: Process = Process()
    detail: Detail | None = None
    at_sites: AtSites | None = None

    def __post_init__(self) -> None:
        if self.weights.values.shape[-1] != self.surface.kriging.projection.shape[1]:
            raise ValueError(f"{self.weights.variable} does not fit the basis")

    def read(self, table: pd.DataFrame) -> Inputs:
        return {**self.surface.read(table), "position": self.process.read(table), **read_by(self.by, table)}

    def part(self, rows: Inputs, seed: Seed) -> Part:
        surface, points, level, positions = self.surface, rows["points"], rows["level"], rows["position"]
        features = basis = self._features(points)
        if self.detail is not None:
            corners, outside = located = self._on_lattice(flat := surface.flat(rows), points)
            if self.detail.holds_basis:
                basis = np.where(outside[:, None] > 0, features, corners @ self._at_nodes)
        mean = np.empty(len(points))
        deviations = np.empty((len(points), len(self.weights.values)), np.float32)
        for copy, at in _copies(level, positions):
            centre, spread = self._weights_at(*copy, seed)
            mean[at], deviations[at] = basis[at] @ centre, basis[at].astype(np.float32) @ spread
        known, unresolved = self._left_out(points, features, level, positions, seed)
        if known is not None:
            deviations += known
        if self.detail is not None:
            unfold = (lambda flat: surface.extent * surface.from_map(flat)) if surface.coast else None
            known, beyond = self.detail.part(flat, located, level, positions, self.process, seed, unfold)
            deviations += 0 if known is None else known
            unresolved += beyond.times(np.array([self.process.walk], np.float32))
        return Part(mean, deviations, unresolved).times(rows["by"])

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> Effect:
        count, rank = len(self.weights.values), self.weights.values.shape[-1]
        process, sds = self.process, self.surface.sds
        weights = np.empty((self.weights.values[0].size // rank, rank, count), np.float32)
        for level, path in enumerate(weights.reshape(-1, len(process.positions), rank, count)):

            @cache
            def noise(at: float, level: int = level) -> np.ndarray:
                return keyed_normals(seed, self.name, np.array([[at + 0.0, level]]), (rank, count))[0]

            for k, position in enumerate(process.positions):
                path[k] = process.walk * sds[level % len(sds)] * process.state(position, noise)
        values = self.surface.at_own_ranges(weights.transpose(2, 0, 1)).reshape(self.weights.values.shape)
        return replace(
            self,
            weights=replace(self.weights, values=values),
            # With no draws, the sites only say where other terms stand in for what the basis leaves out.
            at_sites=self.at_sites.forgotten() if self.at_sites and self.surface.training_share else None,
            detail=self.detail and replace(self.detail, is_forgotten=True),
        )

    def doubts(self, rows: Inputs) -> list[Doubt]:
        return [*super().doubts(rows), *self.surface.doubts(rows), *self.process.doubts(rows)]

    @property
    def displayed(self) -> Effect:
        return self if self.by and self.by.levels else replace(self, by=None)

    @property
    def varies_around(self) -> str | None:
        return self.by.values.name if self.by and not self.process.clock else None

    def _left_out(
        self, points: np.ndarray, features: np.ndarray, level: np.ndarray, positions: np.ndarray, seed: Seed
    ) -> tuple[np.ndarray | None, Unresolved]:
        """What the basis misses at some rows, as in `Process.given`."""
        surface, process, known = self.surface, self.process, self.at_sites
        share, times, count = left_out_share(features), len(process.positions), len(self.weights.values)
        variance = surface.left_out(share, level)
        neighbours, closeness = np.full((2, len(points)), -1), np.zeros(len(points))
        if known is not None:
            distance, site = known.nearest(points)
            closeness = surface.closeness(distance, share)
            units, neighbours = process.around_own(known.keys, site * known.copies + level * times, positions)
        if surface.training_share:
            elsewhere = surface.left_out(np.full(len(points), surface.training_share), level)
            variance = np.maximum(variance - elsewhere, 0) * (1 - closeness[:, None] ** 2).astype(np.float32)
        if self.process.walk != 1:
            variance *= self.process.walk**2

        def fitted(side: int, rows: np.ndarray) -> np.ndarray:
            assert known is not None
            return known[units[side, rows]]

        def prior(rows: np.ndarray, at: np.ndarray) -> np.ndarray:
            shared, own = (array[rows] for array in self._loadings(points))
            keys = np.column_stack([site_keys(points[rows]), level[rows]])

            def noise(some: np.ndarray, position: float) -> np.ndarray:
                return pooled_normals(seed, f"{surface.sd.variable} at {position}", keys[some], count)

            normals, waters = own * process.states(at, noise, count), surface.waters(points[rows])
            for copy, some in _copies(level[rows], at):
                for water in np.unique(waters[some]):
                    here = np.arange(len(rows))[some][waters[some] == water]
                    common = self._shared_at(*copy, water, seed)
                    normals[here] += shared[here, : len(common)] @ common
            return normals

        return process.given(positions, neighbours, closeness, fitted, variance, prior)

    def _on_lattice(self, flat: np.ndarray, points: np.ndarray) -> tuple[Interpolation, np.ndarray]:
        """As `Lattice.interpolation`. With a domain, the nearest nodes are those nearest by water."""
        assert self.detail is not None

        def by_water(outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            distances, nodes = self._nodes.query(points[outside], k=4)
            return self.surface.extent * distances, nodes

        return self.detail.lattice.interpolation(flat, by_water if self.surface.coast else None)

    @cached_property
    def _features(self) -> Callable[[np.ndarray], np.ndarray]:
        return remembering(self.surface.features)

    @cached_property
    def _loadings(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """As `SharedLeftOut.loadings`, with each point's in its own water and padded to `DIRECTIONS`."""
        surface, features_at = self.surface, self._features

        def loadings(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shared, own = (np.zeros((len(points), width), np.float32) for width in (DIRECTIONS, 1))
            waters, features = surface.waters(points), features_at(points)
            for water in np.unique(waters):
                here = waters == water
                stretched = points[here] @ surface.stretch
                found, own[here] = surface.shared(water).loadings(stretched, features[here])
                shared[here, : found.shape[1]] = found
            return shared, own

        return remembering(loadings)

    @cached_property
    def _nodes(self) -> KDTree:
        """The points of the lattice's nodes."""
        assert self.detail is not None
        return KDTree(self.surface.from_map(self.detail.lattice.points))

    @cached_property
    def _at_nodes(self) -> np.ndarray:
        """The basis at the lattice's nodes, shape (nodes, rank)."""
        return self.surface.features(self._nodes.data)

    @cached_property
    def _weights_at(self) -> Callable[[int, float, Seed], tuple[np.ndarray, np.ndarray]]:
        """The mean (rank,) and deviations (rank, S) of a level's weights at any time, kept for later rows."""
        count, rank = len(self.weights.values), self.weights.values.shape[-1]
        fitted = self.weights.values.reshape(count, -1, len(self.process.positions), rank)

        @lru_cache(maxsize=32)
        def weights_at(level: int, position: float, seed: Seed) -> tuple[np.ndarray, np.ndarray]:
            sd = self.process.walk * self.surface.sds[level % len(self.surface.sds)]

            def noise(at: float) -> np.ndarray:
                key = np.array([[at + 0.0, level][: 1 + (level > 0)]])
                return sd * keyed_normals(seed, self.name, key, (count, rank))[0].T

            weights = self.process.state(position, noise, lambda k: fitted[:, level, k].T)
            mean = weights.mean(axis=1, dtype=float)
            return mean, np.ascontiguousarray(weights - mean[:, None], np.float32)

        return weights_at

    @cached_property
    def _shared_at(self) -> Callable[[int, float, int, Seed], np.ndarray]:
        """The normals (directions, S) that the sites of one water share at one level and time."""

        @lru_cache(maxsize=32)
        def shared_at(level: int, position: float, water: int, seed: Seed) -> np.ndarray:
            keys = water * DIRECTIONS + np.arange(self.surface.shared(water).overlap.shape[1])

            def noise(at: float) -> np.ndarray:
                name = f"{self.surface.sd.variable} shared at {at} by {level}"
                return pooled_normals(seed, name, keys, len(self.weights.values))

            return self.process.state(position, noise)

        return shared_at


def _copies(level: np.ndarray, positions: np.ndarray) -> list[tuple[tuple[int, float], np.ndarray | slice]]:
    """Each distinct level and position among some rows (n,), and the rows that have it."""
    copies, which = np.unique(level + 1j * positions, return_inverse=True)
    return [
        ((int(one.real), float(one.imag)), np.flatnonzero(which == k) if len(copies) > 1 else slice(None))
        for k, one in enumerate(copies)
    ]
