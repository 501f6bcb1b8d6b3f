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
from sivi_numpyro.terms.areal.area_graph import AreaGraph
from sivi_numpyro.terms.areal.partial_sums import PartialSums
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.effect import Draws, Effect, Inputs, Part, Seed, own_random
from sivi_numpyro.terms.grouped.grouping import is_free
from sivi_numpyro.terms.matrices import Lookup, Matrix, indicators
from sivi_numpyro.terms.time.clock import Clock
from sivi_numpyro.terms.time.dynamics import Dynamics, check_dynamics
from sivi_numpyro.terms.time.states import StatesEffect

LOGIT_SHARE_PRIOR = (0.0, 2.0)
MAX_STATES, _MOST_TIMES = 100_000, 500


class Areas(Term):
    """effect = sd (sqrt(share) u + sqrt(1 - share) v), with v independent and u an intrinsic autoregression.

    Within each component of the graph, u sums to zero and has a typical variance of 1. On an island it is
    standard normal. With `time=`, each area's effect is a Markov chain whose noise has that distribution.
    """

    function, needs = "areas", ("neighbours",)
    options, column_options = ("time", "dynamics"), ("time",)

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("areas")
        self.graph, self.site = AreaGraph.learn(call.arguments[0], training), f"area_{self.number}"
        self.area, self.notes = self.graph.area, [self.graph.note(self.name)]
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
            state, label = (
                state + len(self.graph) * clock.index(training.table),
                f"{label}, {clock.time.name}",
            )
        self.design, self.is_free, self.sums = (
            indicators(state),
            is_free(state, training),
            PartialSums(self.graph),
        )
        walk = clock.step**0.5 if clock and kind == "rw" else 1.0
        self.sd = training.sd(f"sd({label})", f"area_sd_{self.number}", walk)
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
        sd, share = self.sd.sample(), self.share.sample()
        chain = self.dynamics.chain(self.dynamics.sample(), np.arange(self.times)) if self.dynamics else None
        structured = Prior(sd * jnp.sqrt(share), self.sums.whiten, chain, Partial(self.sums.precision))
        own = sd * jnp.sqrt(jnp.maximum(1 - share, 1e-7))
        return [structured, Prior(own, None, chain, Partial(self.sums.identity))]

    def combine(self, latents: list[Array]) -> list[Array]:
        return [numpyro.deterministic(self.site, (latents[0][:, : len(self.graph)] + latents[1]).ravel())]

    def linearised(self, designs: list[Any], latents: list[np.ndarray]) -> list[Matrix]:
        time, area = np.divmod(designs[0].indices, len(self.graph))
        return [Lookup(time * self.sums.size + area, designs[0].weights), designs[0]]

    def effect(self, draws: Mapping[str, np.ndarray]) -> Effect:
        values, variable = self.unit * draws[self.site], f"area_effect_{self.number}"
        sd, share, axes = self.sd.reported(draws), self.share.reported(draws), {self.site: self.area.levels}
        if self.dynamics is None:
            return AreaEffect(
                name=self.name, area=self.area, sd=sd, share=share, effects=Draws(variable, values, axes)
            )
        states = np.ascontiguousarray(values.reshape(len(values), self.times, -1).swapaxes(1, 2))
        return AreasInTimeEffect(
            name=self.name,
            graph=self.graph,
            sd=sd,
            share=share,
            process=self.dynamics.fitted(draws),
            states=Draws(variable, states, axes | {f"area_time_{self.number}": self.dynamics.clock.labels}),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaEffect(Effect):
    """Every area of the graph has an effect, whether or not it had data."""

    kind, switch, listed_last = "areas", "field", True
    area: Expression
    sd: Draws
    share: Draws
    effects: Draws

    def read(self, table: pd.DataFrame) -> Inputs:
        return {"level": self.area.codes(table)}

    def part(self, rows: Inputs, seed: Seed) -> Part:
        return Part(*self.effects.times(indicators(rows["level"])))

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> Effect:
        graph = AreaGraph.of(self.area, options["neighbours"])
        values = self.sd.values * graph.draw_mixed(own_random(seed, self.name), self.share.values)
        return replace(self, effects=replace(self.effects, values=values.T))

    def display(self, table: pd.DataFrame | None) -> tuple[pd.Index, Inputs]:
        if table is not None:
            return super().display(table)
        index = pd.Index(self.area.levels, name=self.area.name)
        return index, {"level": np.arange(len(index))}


@dataclass(frozen=True, eq=False, kw_only=True)
class AreasInTimeEffect(StatesEffect):
    kind, switch, listed_last = "areas in time", "field", True
    graph: AreaGraph
    share: Draws

    def read(self, table: pd.DataFrame) -> Inputs:
        return {"member": self.graph.area.codes(table), "position": self.process.read(table)}

    def innovations(self, position: float, seed: Seed) -> np.ndarray:
        random = np.random.default_rng(
            [*seed, zlib.crc32(self.name.encode()), *np.array([position]).view("u4")]
        )
        return self.graph.draw_mixed(random, self.share.values)

    def display(self, table: pd.DataFrame | None) -> tuple[pd.Index, Inputs]:
        if table is not None:
            return super().display(table)
        return self.at_fitted_times(pd.Index(self.graph.area.levels, name=self.graph.area.name))
