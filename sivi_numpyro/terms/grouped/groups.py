"""`(1 | g)`, `(1 + x | g)` and `(0 + x | g)`: random intercepts and slopes for each level of a factor."""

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
from sivi_numpyro.terms.matrices import Blocks, indicators

# Six coefficients already have 21 sds and correlations to learn.
MAX_COEFFICIENTS = 6
# Nearly flat between the correlations -0.8 and 0.8, and falling to zero at both ends.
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


class Groups(Term):
    """Random effects: a row of level j adds z' b[j], with b[j] ~ Normal(0, covariance) independently.

    The default priors are on the sds and partial correlations of columns made orthogonal and of unit size,
    so a covariate's origin and unit do not matter. With a prior from the user, columns are only scaled.
    A lone intercept has no axis for its coefficient, in the model or in ArviZ.
    """

    function = "|"

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("group")
        self.grouping = Grouping.learn(call.arguments[1], training.reference)
        self.formula = Design.learn(parse_side(call.arguments[0]).products, training.reference)
        level, Z = self.grouping.read(training.table)["level"], self.formula.finite(training.table)
        self.seen, names, group = np.unique(level), self.formula.names, self.grouping.name
        orthogonal, self.has_slopes = GramSchmidt.of(Z), call.arguments[0] != "1"
        if self.has_slopes:
            self._refuse_what_cannot_be_learnt(Z, level, orthogonal)

        self.pairs = list(combinations(range(len(names)), 2))
        self.sds, self.partials, sizes = [], [], np.sqrt(np.mean(Z**2, axis=0))
        for j, name in enumerate(names):
            row = f"sd({group})" if name == "Intercept" else f"sd({name} | {group})"
            variable = f"group_sd_{self.number}_{j}" if self.has_slopes else f"group_sd_{self.number}"
            self.sds.append(training.sd(row, variable, sizes[j]))
        for i, j in self.pairs:
            row = f"correlation({names[i]}, {names[j]} | {group})"
            variable = f"group_correlation_{self.number}_{i}_{j}"
            self.partials.append(training.hyperparameter(row, variable, "atanh", ATANH_CORRELATION_PRIOR))
            if i and self.partials[-1].given is not None:
                raise ValueError(f"priors: only correlations with {names[0]} can be given one, not {row}")
        is_given = any(one.given is not None for one in (*self.sds, *self.partials))
        self.matrix = np.diag(1 / sizes) if is_given else orthogonal.matrix
        self.site, count = f"effect_{self.number}", len(self.grouping.cells)
        self.design = Blocks(level, Z @ self.matrix) if self.has_slopes else indicators(level)
        self.shape = (count, len(names)) if self.has_slopes else (count,)
        self.is_free = orthogonal.constant is not None and is_free(level, training)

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

    def effect(self, draws: Mapping[str, np.ndarray]) -> "GroupEffect":
        count = len(draws[self.site])
        rows = correlation_root(len(self.sds), [partial.values(draws) for partial in self.partials], np)
        root = np.array(jax.tree.map(lambda entry: np.broadcast_to(entry, count), rows)).transpose(2, 0, 1)
        sds = np.column_stack([sd.values(draws) / sd.unit for sd in self.sds])
        root = self.unit * self.matrix @ (sds[:, :, None] * root)
        covariance = root @ root.swapaxes(1, 2)
        sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        scalars = [*sds.T, *(covariance[:, i, j] / (sds[:, i] * sds[:, j]) for i, j in self.pairs)]
        grouping = replace(self.grouping, cells=self.grouping.cells[self.seen])
        values = self.unit * draws[self.site][:, self.seen]
        axes: dict[str, Any] = {f"level_{self.number}": grouping.levels}
        if self.has_slopes:
            values, axes[f"coefficient_{self.number}"] = values @ self.matrix.T, self.formula.names
        return GroupEffect(
            name=self.name,
            grouping=grouping,
            design=self.formula if self.has_slopes else None,
            scalars=[
                Draws(one.variable, scalar, rows=[one.name])
                for one, scalar in zip([*self.sds, *self.partials], scalars, strict=True)
            ],
            root=root if self.has_slopes else None,
            effects=Draws(f"group_effect_{self.number}", values, axes),
        )

    def _refuse_what_cannot_be_learnt(
        self, Z: np.ndarray, level: np.ndarray, orthogonal: GramSchmidt
    ) -> None:
        names, group = self.formula.names, self.grouping.name
        if len(names) > MAX_COEFFICIENTS:
            raise ValueError(f"it has {len(names)} correlated coefficients; the limit is {MAX_COEFFICIENTS}")
        if len(self.seen) == 1:
            raise ValueError(f"{group} has only one level, so nothing can vary between its levels")
        if len(self.seen) == len(level):
            raise ValueError(f"{group} has one row for each level, and a slope needs several")
        first = np.unique(level, return_index=True)[1][np.searchsorted(self.seen, level)]
        for j, name in enumerate(names):
            if j not in orthogonal.kept:
                raise ValueError(f"{name} is constant, or follows from the other coefficients")
            if j and orthogonal.constant is not None and np.ptp(Z[:, j] - Z[first, j]) == 0:
                raise ValueError(
                    f"{name} never varies within a level of {group}, so it can have no slope there"
                )


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupEffect(Effect):
    """A fitted level has its own draws, and a new one is drawn from the prior.

    Attributes:
        scalars: The sds, and then the correlations.
        effects: Shape (S, levels, q), or (S, levels) for a lone intercept, which has no `design`.
        root: Shape (S, q, q), a square root of the covariance of a level's coefficients. A lone
            intercept needs none.
    """

    kind, switch, listed_last = "groups", "groups", True
    grouping: Grouping
    scalars: list[Draws]
    effects: Draws
    design: Design | None = None
    root: np.ndarray | None = None

    def read(self, table: pd.DataFrame) -> Inputs:
        return self.grouping.read(table) | ({"Z": self.design(table)} if self.design else {})

    def part(self, rows: Inputs, seed: Seed) -> Part:
        level = rows["level"]
        Z = rows["Z"] if self.design else np.ones((len(level), 1))
        new = self._new_levels(Z * (level[:, None] < 0), rows["key"], seed) if (level < 0).any() else None
        if self.design is None:
            return Part(*self.effects.times(indicators(level)), new)
        # An intercept cancels the slope of a covariate far from zero, so these products need float64.
        values = np.einsum("srq,rq->rs", self.effects.values[:, level], Z * (level[:, None] >= 0))
        return Part.of(values, new)

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> Effect:
        shape = self.effects.values.shape
        normals = own_random(seed, self.name).standard_normal((*shape[:2], self._root.shape[2]))
        values = (normals @ self._root.swapaxes(1, 2)).reshape(shape)
        return replace(self, effects=replace(self.effects, values=values))

    def doubts(self, rows: Inputs) -> list[Doubt]:
        return [*super().doubts(rows), self.grouping.doubt(rows)]

    def own_rows(self) -> tuple[pd.Index, Inputs]:
        levels = pd.Index(self.grouping.levels, name=self.grouping.name)
        if self.design is None:
            return levels, {"level": np.arange(len(levels))}
        names = pd.Index(self.design.names, name="coefficient")
        level, coefficient = np.divmod(np.arange(len(levels) * len(names)), len(names))
        rows = {"level": level, "Z": np.eye(len(names))[coefficient]}
        return pd.MultiIndex.from_product([levels, names]), rows

    @property
    def _root(self) -> np.ndarray:
        return self.scalars[0].values[:, None, None] if self.root is None else self.root

    def _new_levels(self, Z: np.ndarray, keys: np.ndarray, seed: Seed) -> Unresolved:
        """z' b for each row of `Z` (rows, q), where rows with the same `keys` share a b from the prior."""
        loadings = np.einsum("rq,sqk->rsk", Z, self._root)
        variance = np.square(loadings).sum(axis=2)

        def normals() -> np.ndarray:
            drawn = np.vecdot(loadings, keyed_normals(seed, self.name, keys, loadings.shape[1:]))
            return (drawn / np.sqrt(np.where(variance > 0, variance, 1))).astype(np.float32)

        return Unresolved(variance.astype(np.float32), normals)
