"""`(1 + x | g)` and `(0 + x | g)`: correlated random coefficients for each level."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sivi_numpyro.formula.design import Design
from sivi_numpyro.formula.parsing import Call, parse_side
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.effect import (
    Doubt,
    Draws,
    Effect,
    Inputs,
    Part,
    Seed,
    Unresolved,
    keyed_normals,
    own_random,
)
from sivi_numpyro.terms.gram_schmidt import GramSchmidt
from sivi_numpyro.terms.grouped.grouping import Grouping, is_free
from sivi_numpyro.terms.matrices import Blocks

MAX_COEFFICIENTS = 6
ATANH_CORRELATION_PRIOR = (0.0, 0.75)


def correlation_root(size: int, partials: list[Any], xp: Any) -> list[list[Any]]:
    """The rows of the Cholesky factor of the correlation matrix with these partial correlations."""
    by_pair = dict(zip(combinations(range(size), 2), partials, strict=True))
    rows: list[list[Any]] = [[0.0] * size for _ in range(size)]
    for j, row in enumerate(rows):
        left: Any = 1.0
        for i in range(j):
            row[i], left = left * by_pair[i, j], left * xp.sqrt(xp.maximum(1 - by_pair[i, j] ** 2, 1e-7))
        row[j] = left
    return rows


class Slopes(Term):
    """Each level's coefficients are multivariate normal, with a covariance that is inferred.

    The default priors are on the sds and partial correlations of columns made orthogonal and of unit size,
    so a covariate's origin and unit do not matter. With a prior from the user, columns are only scaled.
    """

    function = "|"

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("group")
        self.grouping = Grouping.learn(call.arguments[1], training.reference)
        self.formula = Design.learn(parse_side(call.arguments[0]).products, training.reference)
        level, Z = self.grouping.read(training.table)["level"], self.formula.finite(training.table)
        self.seen, names, group = np.unique(level), self.formula.names, self.grouping.name
        whitening = GramSchmidt.of(Z)
        self._refuse_what_cannot_be_learnt(Z, level, whitening)

        self.pairs = list(combinations(range(len(names)), 2))
        sd_names = [f"sd({group})" if name == "Intercept" else f"sd({name} | {group})" for name in names]
        pair_names = [f"correlation({names[i]}, {names[j]} | {group})" for i, j in self.pairs]
        sizes = np.sqrt(np.mean(Z**2, axis=0))
        self.sds = [
            training.sd(name, f"group_sd_{self.number}_{j}", sizes[j]) for j, name in enumerate(sd_names)
        ]
        self.partials = [
            training.hyperparameter(
                name, f"group_correlation_{self.number}_{i}_{j}", "atanh", ATANH_CORRELATION_PRIOR
            )
            for name, (i, j) in zip(pair_names, self.pairs, strict=True)
        ]
        for partial, (i, _) in zip(self.partials, self.pairs, strict=True):
            if i and partial.given is not None:
                raise ValueError(
                    f"priors: only correlations with {names[0]} can be given one, not {partial.name}"
                )
        is_given = any(one.given is not None for one in (*self.sds, *self.partials))
        self.matrix = np.diag(1 / sizes) if is_given else whitening.matrix
        self.design, self.site = Blocks(level, Z @ self.matrix), f"effect_{self.number}"
        self.shape = (len(self.grouping.cells), len(names))
        self.is_free = whitening.constant is not None and is_free(level, training)

    @classmethod
    def claims(cls, call: Call) -> bool:
        return call.arguments[0] != "1"

    @classmethod
    def check(cls, call: Call) -> list[str]:
        return [name for text in call.arguments for name in parse_side(text).columns]

    def prior(self) -> Prior:
        sds = jnp.stack([sd.sample() for sd in self.sds])
        if not self.pairs:
            return Prior(sds)
        root = correlation_root(len(self.sds), [partial.sample() for partial in self.partials], jnp)

        def whiten(x: Array) -> tuple[Array, Any]:
            white: list[Array] = []
            for j, row in enumerate(root):
                white.append((x[:, j] - sum(row[i] * white[i] for i in range(j))) / row[j])
            return jnp.stack(white), -len(x) * sum(jnp.log(row[j]) for j, row in enumerate(root))

        return Prior(sds, whiten=whiten)

    def effect(self, draws: Mapping[str, np.ndarray]) -> "SlopeEffect":
        count = len(draws[self.site])
        rows = correlation_root(len(self.sds), [partial.values(draws) for partial in self.partials], np)
        root = np.array(jax.tree.map(lambda entry: np.broadcast_to(entry, count), rows)).transpose(2, 0, 1)
        sds = np.column_stack([sd.values(draws) / sd.unit for sd in self.sds])
        root = self.unit * self.matrix @ (sds[:, :, None] * root)
        covariance = root @ root.swapaxes(1, 2)
        sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        scalars = [*sds.T, *(covariance[:, i, j] / (sds[:, i] * sds[:, j]) for i, j in self.pairs)]
        grouping, along = (
            replace(self.grouping, cells=self.grouping.cells[self.seen]),
            f"coefficient_{self.number}",
        )
        values = self.unit * draws[self.site][:, self.seen] @ self.matrix.T
        axes: dict[str, Any] = {f"level_{self.number}": grouping.levels, along: self.formula.names}
        return SlopeEffect(
            name=self.name,
            grouping=grouping,
            design=self.formula,
            scalars=[
                Draws(one.variable, scalar, rows=[one.name])
                for one, scalar in zip([*self.sds, *self.partials], scalars, strict=True)
            ],
            root=root,
            effects=Draws(f"group_effect_{self.number}", values, axes),
        )

    def _refuse_what_cannot_be_learnt(self, Z: np.ndarray, level: np.ndarray, whitening: GramSchmidt) -> None:
        names, group = self.formula.names, self.grouping.name
        if len(names) > MAX_COEFFICIENTS:
            raise ValueError(f"it has {len(names)} correlated coefficients; the limit is {MAX_COEFFICIENTS}")
        if len(self.seen) == 1:
            raise ValueError(f"{group} has only one level, so nothing can vary between its levels")
        if len(self.seen) == len(level):
            raise ValueError(f"{group} has one row for each level, and a slope needs several")
        for j, name in enumerate(names):
            if j not in whitening.kept:
                raise ValueError(f"{name} is constant, or follows from the other coefficients")
            if (
                j
                and whitening.constant is not None
                and pd.Series(Z[:, j]).groupby(level).nunique().max() == 1
            ):
                raise ValueError(
                    f"{name} never varies within a level of {group}, so it can have no slope there"
                )


@dataclass(frozen=True, eq=False, kw_only=True)
class SlopeEffect(Effect):
    """Fitted random slopes.

    Attributes:
        root: Shape (S, q, q), a square root of the covariance of a level's coefficients.
    """

    kind, switch, listed_last = "slopes", "groups", True
    grouping: Grouping
    design: Design
    scalars: list[Draws]
    root: np.ndarray
    effects: Draws

    def read(self, table: pd.DataFrame) -> Inputs:
        return self.grouping.read(table) | {"Z": self.design(table)}

    def part(self, rows: Inputs, seed: Seed) -> Part:
        # An intercept cancels the slope of a covariate far from zero, so these products need float64.
        level, Z, new = rows["level"], rows["Z"], None
        values = np.einsum("srq,rq->rs", self.effects.values[:, level], Z * (level[:, None] >= 0))
        if (level < 0).any():
            loadings = np.einsum("rq,sqk->rsk", Z * (level[:, None] < 0), self.root)
            variance = np.square(loadings).sum(axis=2)

            def normals() -> np.ndarray:
                drawn = (loadings * keyed_normals(seed, self.name, rows["key"], loadings.shape[1:])).sum(
                    axis=2
                )
                return (drawn / np.sqrt(np.where(variance > 0, variance, 1))).astype(np.float32)

            new = Unresolved(variance.astype(np.float32), normals)
        mean = values.mean(axis=1)
        return Part(mean, (values - mean[:, None]).astype(np.float32), new)

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> Effect:
        normals = own_random(seed, self.name).standard_normal(self.effects.values.shape)
        return replace(self, effects=replace(self.effects, values=normals @ self.root.swapaxes(1, 2)))

    def doubts(self, rows: Inputs) -> list[Doubt]:
        return [*super().doubts(rows), self.grouping.doubt(rows)]

    def display(self, table: pd.DataFrame | None) -> tuple[pd.Index, Inputs]:
        if table is not None:
            return super().display(table)
        levels, names = self.grouping.levels, self.design.names
        index = pd.MultiIndex.from_product([levels, names], names=[self.grouping.name, "coefficient"])
        return index, {
            "level": np.arange(len(levels)).repeat(len(names)),
            "Z": np.tile(np.eye(len(names)), (len(levels), 1)),
        }
