"""`areas(id)`: the BYM2 model on a graph of neighbours (Riebler, Sørbye, Simpson and Rue, 2016)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.spatial.correlated import Correlated
from sivi_numpyro.spatial.graphs import components_and_scales, distinct_edges
from sivi_numpyro.terms.base import Prior, Term, Training, warn
from sivi_numpyro.terms.effect import Draws, Effect, Part, Rows, Seed
from sivi_numpyro.terms.grouping import is_free
from sivi_numpyro.terms.matrices import indicators

LOGIT_SHARE_PRIOR = (0.0, 2.0)

# A component's mean has this share of the sd of the mean of as many independent effects, instead of none.
_SOFTNESS = 0.1


class Areas(Term):
    """effect = sd (sqrt(share) u + sqrt(1 - share) v), with v independent and u an intrinsic autoregression.

    Within each component of the graph, u sums to zero and has a typical variance of 1. On an island it is
    standard normal.
    """

    function, needs = "areas", ("neighbours",)

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("areas")
        surveyed = Expression.learn(call.arguments[0], training.reference, factor=True)
        self.area, self.edges = _graph(surveyed, training.options["neighbours"])
        self.shape, self.site = (len(self.area.levels or []),), f"area_{self.number}"
        self.component, scales = components_and_scales(self.edges, self.shape[0])
        sizes = np.bincount(self.component)
        islands = [(self.area.levels or [])[k] for k in np.flatnonzero(sizes[self.component] == 1)]
        self.notes = [
            f"{self.name} has {self.shape[0]:,} areas and {_counted(len(self.edges), 'pair')} of "
            f"neighbours, in {_counted(len(sizes), 'connected component')} "
            f"with {_counted(len(islands), 'island')}"
            + (f" ({columns.listed(islands, 6)})." if islands else ".")
        ]
        self.edge_weights = np.sqrt(scales[self.component[self.edges[:, 0]]])
        self.sum_weights = np.where(sizes > 1, 1 / _SOFTNESS, 1) / np.sqrt(sizes)

        level = self.area.codes(training.table)
        self.design, self.is_free = indicators(level), is_free(level, training)
        self.sd = training.sd(f"sd({self.area.name})", f"area_sd_{self.number}")
        self.share = training.hyperparameter(
            f"spatial_share({self.area.name})", f"spatial_share_{self.number}", "logit", LOGIT_SHARE_PRIOR
        )

    def prior(self) -> Prior:
        sd, share = self.sd.sample(), self.share.sample()
        structured = numpyro.sample(
            f"{self.site}_structured", Correlated(0.0, np.ones(self.shape), self._whiten)
        )
        return Prior(sd * jnp.sqrt(jnp.maximum(1 - share, 1e-7)), mean=sd * jnp.sqrt(share) * structured)

    def _whiten(self, u: Array) -> tuple[Array, float]:
        """The determinant is left out, since it is constant."""
        differences = (u[self.edges[:, 0]] - u[self.edges[:, 1]]) * self.edge_weights
        count = len(self.sum_weights)
        sums = u.sum() if count == 1 else jax.ops.segment_sum(u, self.component, count)
        return jnp.concatenate([differences, sums * self.sum_weights]), 0.0

    def effect(self, draws: Mapping[str, np.ndarray]) -> "AreaEffect":
        return AreaEffect(
            name=self.name,
            area=self.area,
            sd=self.sd.reported(draws),
            share=self.share.reported(draws),
            effects=Draws(
                f"area_effect_{self.number}", self.unit * draws[self.site], {self.site: self.area.levels}
            ),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaEffect(Effect):
    """Every area of the graph has an effect, whether or not it had data."""

    kind, switch, listed_last = "areas", "field", True
    area: Expression
    sd: Draws
    share: Draws
    effects: Draws

    def read(self, table: pd.DataFrame) -> Rows:
        return {"level": self.area.codes(table)}

    def part(self, rows: Rows, seed: Seed) -> Part:
        return Part(*self.effects.times(indicators(rows["level"])))

    def display(self, table: pd.DataFrame | None) -> tuple[pd.Index, Rows]:
        if table is not None:
            return super().display(table)
        index = pd.Index(self.area.levels, name=self.area.name)
        return index, {"level": np.arange(len(index))}


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _graph(surveyed: Expression, neighbours: tuple[tuple[str, str], ...]) -> tuple[Expression, np.ndarray]:
    """The factor with every area of the graph among its levels, and the edges between them, shape (m, 2)."""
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
    extra, without_data = pd.factorize(ends[found < 0], sort=True)
    found[found < 0] = len(levels) + extra
    edges = distinct_edges(found.reshape(-1, 2))
    if len(edges) == 0:
        raise ValueError("neighbours pairs no two different areas")
    return replace(surveyed, levels=[*levels, *without_data]), edges
