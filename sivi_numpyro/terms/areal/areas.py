"""`areas(id)`: the BYM2 model on a graph of neighbours (Riebler, Sørbye, Simpson and Rue, 2016)."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.areal.area_graph import Autoregression, describe, graph_of, with_all_areas
from sivi_numpyro.terms.areal.partial_sums import PartialSums
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.effect import Draws, Effect, Inputs, Seed
from sivi_numpyro.terms.grouped.grouping import is_free
from sivi_numpyro.terms.matrices import Lookup, Matrix, indicators
from sivi_numpyro.terms.time.clock import Clock
from sivi_numpyro.terms.time.dynamics import Dynamics, check_dynamics
from sivi_numpyro.terms.time.process import Process
from sivi_numpyro.terms.time.states import MAX_STATES, StatesEffect

# Close to uniform, with a little more mass near shares of 0 and 1.
LOGIT_SHARE_PRIOR = (0.0, 2.0)
# Each time is a copy of the whole graph in the sparse factor.
_MOST_TIMES = 500


class Areas(Term):
    """BYM2: effect = sd (sqrt(share) u + sqrt(1 - share) v), with u an ICAR and v independent.

    Within each component of the graph, u sums to zero and has a typical variance of 1. On an island it is
    standard normal. With `time=`, each area's effect is a Markov chain whose noise has that distribution.
    """

    function, needs = "areas", ("neighbours",)
    options, column_options = ("time", "dynamics"), ("time",)

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("areas")
        surveyed = Expression.learn(call.arguments[0], training.reference, factor=True)
        self.area = with_all_areas(surveyed, training.options["neighbours"])
        self.graph, self.site = graph_of(self.area, training.options["neighbours"]), f"area_{self.number}"
        self.notes = [describe(self.graph, self.area.levels or [], self.name)]
        state, label, kind = self.area.codes(training.table), self.area.name, call.setting("dynamics", "iid")
        clock = Clock.learn(call.options["time"], training, _MOST_TIMES) if call.options else None
        self.times, self.dynamics = len(clock.times) if clock else 1, None
        self.shape = (self.times * len(self.graph),)
        if clock:
            if self.shape[0] > MAX_STATES:
                raise ValueError(
                    f"{len(self.graph):,} areas at {self.times} times make {self.shape[0]:,} effects, and "
                    f"the limit is {MAX_STATES:,}; round {clock.time.name} to longer periods"
                )
            state += len(self.graph) * clock.index(training.table)
            label += f", {clock.time.name}"
        self.design, self.is_free = indicators(state), is_free(state, training)
        self.sums = PartialSums(self.graph)
        self.sd = training.sd(f"sd({label})", f"area_sd_{self.number}", Process(kind, clock).walk)
        self.share = training.hyperparameter(
            f"spatial_share({label})", f"spatial_share_{self.number}", "logit", LOGIT_SHARE_PRIOR
        )
        if clock:
            # A field in time, or another such term, may have a correlation over the same times.
            rivals = [
                one.options.get("time") == call.options["time"] and one.setting("dynamics") == "ar1"
                for one in training.calls
            ]
            name = f"correlation({label if sum(rivals) > 1 else clock.time.name})"
            self.dynamics = Dynamics(kind, clock, training, name, f"area_correlation_{self.number}")
            if Call("areas", call.arguments) in training.calls:
                self.notes = []
            self.notes = [*self.notes, *self.dynamics.notes]

    @classmethod
    def check(cls, call: Call) -> list[str]:
        names = super().check(call)
        check_dynamics(call)
        if call.options and "time" not in call.options:
            raise ValueError("dynamics needs a time, as in time=year")
        return names

    @property
    def latents(self) -> dict[str, tuple[int, ...]]:
        return {
            f"{self.site}_structured": (self.times, self.sums.size),
            f"{self.site}_independent": (self.times, len(self.graph)),
        }

    def prior(self) -> list[Prior | Array]:
        correlation = self.dynamics and self.dynamics.sample()
        sd, share = self.sd.sample(persists=correlation is not None), self.share.sample()
        chain = self.dynamics.chain(correlation, np.arange(self.times)) if self.dynamics else None
        structured = Prior(sd * jnp.sqrt(share), self.sums.whiten, chain, Partial(self.sums.precision))
        own = sd * jnp.sqrt(jnp.maximum(1 - share, 1e-7))
        return [structured, Prior(own, None, chain, Partial(self.sums.identity))]

    def combine(self, latents: list[Array]) -> list[Array]:
        return [numpyro.deterministic(self.site, (latents[0][:, : len(self.graph)] + latents[1]).ravel())]

    def linearised(self, designs: list[Any], latents: list[np.ndarray]) -> list[Matrix]:
        time, area = np.divmod(designs[0].indices, len(self.graph))
        return [Lookup(time * self.sums.size + area, designs[0].weights), designs[0]]

    def effect(self, draws: Mapping[str, np.ndarray]) -> Effect:
        values, axes = self.unit * draws[self.site], {self.site: self.area.levels}
        if self.dynamics:
            values = np.ascontiguousarray(values.reshape(len(values), self.times, -1).swapaxes(1, 2))
            axes[f"area_time_{self.number}"] = self.dynamics.clock.labels
        return AreaEffect(
            name=self.name,
            area=self.area,
            graph=self.graph,
            sd=self.sd.reported(draws),
            share=self.share.reported(draws),
            process=self.dynamics.fitted(draws) if self.dynamics else Process(),
            states=Draws(f"area_effect_{self.number}", values, axes),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaEffect(StatesEffect):
    """Every area of the graph has an effect, whether or not it had data.

    Attributes:
        graph: Earlier files have none unless the term has a time, so simulation builds it again.
    """

    kind, switch, listed_last = "areas", "field", True
    area: Expression
    share: Draws
    graph: Autoregression | None = None

    def read(self, table: pd.DataFrame) -> Inputs:
        level = {"level": self.area.codes(table)}
        return level | {"position": self.process.read(table)} if self.process.clock else level

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> Effect:
        if self.graph is None:
            return replace(self, graph=graph_of(self.area, options["neighbours"])).afresh(seed, options)
        return super().afresh(seed, options)

    def innovations(self, position: float, seed: Seed) -> np.ndarray:
        assert self.graph is not None
        key = [*seed, zlib.crc32(self.name.encode()), *np.array([position]).view("u4")]
        return self.graph.draw_mixed(np.random.default_rng(key), self.share.values)

    def own_rows(self) -> tuple[pd.Index, Inputs]:
        return self.at_fitted_times(pd.Index(self.area.levels, name=self.area.name))
