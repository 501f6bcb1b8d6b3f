"""`areas(id, time=year, dynamics=...)`: a BYM2 effect for each time."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from jax.scipy.linalg import solve_triangular

from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.spatial.correlated import Correlated
from sivi_numpyro.terms.area_graph import AreaGraph
from sivi_numpyro.terms.areas import LOGIT_SHARE_PRIOR
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.clock import Clock
from sivi_numpyro.terms.dynamics import Dynamics, check_dynamics
from sivi_numpyro.terms.effect import Draws, Rows, Seed
from sivi_numpyro.terms.grouping import is_free
from sivi_numpyro.terms.matrices import Blocks, dot, indicators
from sivi_numpyro.terms.states import StatesEffect

MAX_STATES, _MOST_TIMES = 100_000, 500

# Modes link all of an area's times in the Hessian, which costs too much for more times than this.
_MOST_MODES = 40
# The modes of an autoregression differ little from those at this correlation.
_TYPICAL_CORRELATION = 0.7


class AreasInTime(Term):
    """Each area's effect is a Markov chain over the times, and the chains' noise is BYM2, as in `areas(id)`.

    An area's coefficients are the sizes of the chain's modes, which are the eigenvectors of a typical
    covariance over time. Modes are nearly independent at any correlation, so that the correlation only
    rescales them and mixes well. Independent times, and very many times, are their own coefficients.
    """

    function, needs = "areas", ("neighbours",)
    options, column_options = ("time", "dynamics"), ("time",)

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.unit, self.number = str(call), training.unit, training.number("areas")
        self.graph, clock = (
            AreaGraph.learn(call.arguments[0], training),
            Clock.learn(call.options["time"], training, _MOST_TIMES),
        )
        kind, self.site = call.setting("dynamics", "iid"), f"area_{self.number}"
        if (size := len(self.graph) * len(clock.times)) > MAX_STATES:
            raise ValueError(
                f"{len(self.graph):,} areas at {len(clock.times)} times make {size:,} effects, and "
                f"the limit is {MAX_STATES:,}; round {clock.time.name} to longer periods"
            )
        area, time = self.graph.area.codes(training.table), clock.index(training.table)
        state, self.modes = area * len(clock.times) + time, _modes(kind, clock)
        self.is_free = is_free(state, training)
        if self.modes is None:
            self.design, self.shape = indicators(state), (size,)
        else:
            self.design, self.shape = Blocks(area, self.modes[time]), (len(self.graph), len(clock.times))

        label = f"{self.graph.area.name}, {clock.time.name}"
        walk = clock.step**0.5 if kind == "rw" else 1.0
        self.sd = training.sd(f"sd({label})", f"area_sd_{self.number}", walk)
        self.share = training.hyperparameter(
            f"spatial_share({label})", f"spatial_share_{self.number}", "logit", LOGIT_SHARE_PRIOR
        )
        # A field in time, or another such term, may have a correlation over the same times.
        rivals = [
            one.options.get("time") == call.options["time"] and one.setting("dynamics") == "ar1"
            for one in training.calls
        ]
        name = f"correlation({label if sum(rivals) > 1 else clock.time.name})"
        self.dynamics = Dynamics(kind, clock, training, name, f"area_correlation_{self.number}")
        has_static = Call("areas", call.arguments) in training.calls
        self.notes = [self.graph.note(self.name)] * (not has_static) + self.dynamics.notes

    @classmethod
    def claims(cls, call: Call) -> bool:
        return bool(call.options)

    @classmethod
    def check(cls, call: Call) -> list[str]:
        names = super().check(call)
        check_dynamics(call)
        if "time" not in call.options:
            raise ValueError("dynamics needs a time, as in time=year")
        return names

    def prior(self) -> Prior:
        sd, share, times = self.sd.sample(), self.share.sample(), len(self.dynamics.clock.times)
        chain = self.dynamics.chain(self.dynamics.sample(), np.arange(times))
        own, shared = sd * jnp.sqrt(jnp.maximum(1 - share, 1e-7)), sd * jnp.sqrt(share)
        site, ones = f"{self.site}_structured", np.ones(self.shape)

        def in_time(x: Array) -> tuple[Array, Any]:
            """Whitens each area's chain, into the shape (areas, times)."""
            x = x.reshape(-1, times).T
            white, log_determinant = chain.whiten()(x) if chain else (x, 0)
            return white.T, log_determinant

        def in_both(x: Array) -> tuple[Array, Any]:
            white, log_determinant = in_time(x)
            return self.graph.whiten(white)[0], log_determinant

        if self.modes is None:
            return Prior(own, in_time, mean=shared * numpyro.sample(site, Correlated(0.0, ones, in_both)))
        # Row k of `whitening` is the noise of a chain that is mode k, scaled to have a length of 1.
        whitening, log_determinant = in_time(jnp.asarray(self.modes.T))
        sizes = 1 / jnp.linalg.norm(whitening, axis=1)
        whitening *= sizes[:, None]
        log_determinant = len(self.graph) * (log_determinant / times + jnp.log(sizes).sum())
        root = solve_triangular(jnp.linalg.cholesky(dot(whitening, whitening.T)), jnp.diag(sizes), lower=True)
        structured = dot(numpyro.sample(site, Correlated(0.0, ones, self.graph.whiten)), root)
        return Prior(own * sizes, lambda x: (dot(x, whitening), log_determinant), mean=shared * structured)

    def effect(self, draws: Mapping[str, np.ndarray]) -> "AreasInTimeEffect":
        values, times = draws[self.site], len(self.dynamics.clock.times)
        to_states = self.unit * (np.eye(times) if self.modes is None else self.modes.T)
        states = (values.reshape(-1, times) @ to_states.astype(values.dtype)).reshape(len(values), -1, times)
        axes = {self.site: self.graph.area.levels, f"area_time_{self.number}": self.dynamics.clock.labels}
        return AreasInTimeEffect(
            name=self.name,
            graph=self.graph,
            sd=self.sd.reported(draws),
            share=self.share.reported(draws),
            process=self.dynamics.fitted(draws),
            states=Draws(f"area_effect_{self.number}", states, axes),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class AreasInTimeEffect(StatesEffect):
    kind, switch, listed_last = "areas in time", "field", True
    graph: AreaGraph
    share: Draws

    def read(self, table: pd.DataFrame) -> Rows:
        return {"member": self.graph.area.codes(table), "position": self.process.read(table)}

    def innovations(self, position: float, seed: Seed) -> np.ndarray:
        random = np.random.default_rng(
            [*seed, zlib.crc32(self.name.encode()), *np.array([position]).view("u4")]
        )
        return self.graph.draw_mixed(random, self.share.values)

    def display(self, table: pd.DataFrame | None) -> tuple[pd.Index, Rows]:
        if table is not None:
            return super().display(table)
        return self.at_fitted_times(pd.Index(self.graph.area.levels, name=self.graph.area.name))


def _modes(kind: str, clock: Clock) -> np.ndarray | None:
    """Orthonormal columns (times, times), or None where the times themselves serve better."""
    if kind == "iid" or len(clock.times) > _MOST_MODES:
        return None
    at = clock.positions + clock.shortest_gap
    covariance = np.minimum.outer(at, at) if kind == "rw" else _TYPICAL_CORRELATION ** abs(at[:, None] - at)
    modes = np.linalg.eigh(covariance)[1]
    return modes * np.where(modes[0] < 0, -1, 1)
