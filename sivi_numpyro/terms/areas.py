"""`areas(id)`: the BYM2 model on a graph of neighbours (Riebler, Sørbye, Simpson and Rue, 2016)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd

from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.spatial.correlated import Correlated
from sivi_numpyro.terms.area_graph import AreaGraph
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.effect import Draws, Effect, Part, Rows, Seed, own_random
from sivi_numpyro.terms.grouping import is_free
from sivi_numpyro.terms.matrices import indicators

LOGIT_SHARE_PRIOR = (0.0, 2.0)


class Areas(Term):
    """effect = sd (sqrt(share) u + sqrt(1 - share) v), with v independent and u an intrinsic autoregression.

    Within each component of the graph, u sums to zero and has a typical variance of 1. On an island it is
    standard normal.
    """

    function, needs = "areas", ("neighbours",)

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("areas")
        self.graph = AreaGraph.learn(call.arguments[0], training)
        self.area, self.notes = self.graph.area, [self.graph.note(self.name)]
        self.shape, self.site = (len(self.graph),), f"area_{self.number}"
        level = self.area.codes(training.table)
        self.design, self.is_free = indicators(level), is_free(level, training)
        self.sd = training.sd(f"sd({self.area.name})", f"area_sd_{self.number}")
        self.share = training.hyperparameter(
            f"spatial_share({self.area.name})", f"spatial_share_{self.number}", "logit", LOGIT_SHARE_PRIOR
        )

    def prior(self) -> Prior:
        sd, share = self.sd.sample(), self.share.sample()
        structured = numpyro.sample(
            f"{self.site}_structured", Correlated(0.0, np.ones(self.shape), self.graph.whiten)
        )
        return Prior(sd * jnp.sqrt(jnp.maximum(1 - share, 1e-7)), mean=sd * jnp.sqrt(share) * structured)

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

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> Effect:
        graph = AreaGraph.of(self.area, options["neighbours"])
        values = self.sd.values * graph.draw_mixed(own_random(seed, self.name), self.share.values)
        return replace(self, effects=replace(self.effects, values=values.T))

    def display(self, table: pd.DataFrame | None) -> tuple[pd.Index, Rows]:
        if table is not None:
            return super().display(table)
        index = pd.Index(self.area.levels, name=self.area.name)
        return index, {"level": np.arange(len(index))}
