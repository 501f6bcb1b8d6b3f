"""`field(time=year, dynamics=...)`: a field for each time, independent, autoregressive or a random walk."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.base import Prior, Training
from sivi_numpyro.terms.dynamics import DYNAMICS, state_at, transition
from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Part, Rows, Seed, keyed_normals
from sivi_numpyro.terms.matrices import Blocks
from sivi_numpyro.terms.surface import OPTIONS, Kriged, Surface, SurfaceTerm
from sivi_numpyro.terms.varying_field import Multiplier, scaled

MAX_TIMES = 500
LOGIT_CORRELATION_PRIOR = (0.5, 1.5)

# The default rank shares this many coefficients between the times, but is no lower than _MIN_RANK.
_BUDGET = 1500
_MIN_RANK = 30


class TimeField(SurfaceTerm):
    """One `Surface` for each distinct time. Each coefficient follows the same Markov chain over the times.

    The default priors are for the median gap between times, so that they suit any unit. The summary is for
    one unit.
    """

    function, column_options = "field", ("time", "by")
    options = ("time", "dynamics", "by", *OPTIONS)

    def __init__(self, call: Call, training: Training) -> None:
        self.name, self.dynamics = str(call), call.setting("dynamics", "iid")
        try:
            self.time = Expression.learn(call.options["time"], training.reference)
        except ValueError as error:
            raise ValueError(f"time must be a number or a date; {error}") from None
        self.times, level = np.unique(self.time.finite_numbers(training.table), return_inverse=True)
        if not 2 <= len(self.times) <= MAX_TIMES:
            raise ValueError(
                f"{self.time.name} has {len(self.times)} different values, and a field in time needs 2 to "
                f"{MAX_TIMES}" + "; round it to years or seasons" * (len(self.times) > 1)
            )
        gaps = np.diff(self.times)
        self.gap, self.step = float(np.median(gaps)), float(gaps.min())
        label, per, multiplier, self.by = self.time.name, 1.0, np.ones(len(level)), None
        if "by" in call.options:
            self.by = Multiplier.learn(call.options["by"], training)
            label, per = f"{self.by.values.name} | {label}", self.by.size
            multiplier = self.by.values.numbers(training.table) / per
        # A walk's sd is for one gap here, and for one unit of time in the summary.
        self.walk = self.gap**0.5 if self.dynamics == "rw" else 1.0
        max_rank = max(_BUDGET // len(self.times), _MIN_RANK)
        self.surface = Surface(
            call, training, label, per=per * self.walk, max_rank=max_rank, multiplier=multiplier, batch=level
        )
        self.design, self.site = Blocks(level, self.surface.values), f"delta{self.surface.tag}"
        self.shape = (len(self.times), self.surface.values.shape[1])
        spread = _spread(self.dynamics, self.times[level], self.times[0] - self.step)
        self.mean_square = float(np.mean((multiplier * per * spread) ** 2))
        self.correlation = None
        if self.dynamics == "ar1":
            variable = f"correlation{self.surface.tag}"
            self.correlation = training.hyperparameter(
                f"correlation({label})", variable, "logit", LOGIT_CORRELATION_PRIOR
            )
            self.gap = self.gap if self.correlation.given is None else 1.0

    @classmethod
    def claims(cls, call: Call) -> bool:
        return "time" in call.options

    @classmethod
    def check(cls, call: Call) -> list[str]:
        if call.setting("dynamics", "iid") not in DYNAMICS:
            raise ValueError(f"dynamics must be one of {', '.join(map(repr, DYNAMICS))}")
        return super().check(call)

    def prior(self) -> Prior:
        prior = self.surface.prior()
        if self.dynamics == "iid":
            return prior
        # The first time follows a state of zero: one step after it in a walk, and long after it otherwise.
        gaps = np.diff(self.times, prepend=self.times[0] - self.step)[:, None] / self.gap
        kept, variance = transition(self.dynamics, gaps, self.correlation and self.correlation.sample(), jnp)
        if self.dynamics == "ar1":
            variance = jnp.where(np.arange(len(gaps))[:, None] > 0, variance, 1)

        def whiten(x: Array) -> tuple[Array, Any]:
            x, in_space = prior.whiten(x) if prior.whiten else (x, 0)
            before = jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])
            return (x - kept * before) / jnp.sqrt(variance), in_space - x.shape[1] * jnp.log(
                variance
            ).sum() / 2

        return Prior(prior.sd, whiten=whiten)

    def effect(self, draws: Mapping[str, np.ndarray]) -> "TimeEffect":
        (kriged, values), tag = self.surface.fitted(draws, self.site), self.surface.tag
        axes = {f"time{tag}": list(map(columns.label, self.times)), f"basis_function{tag}": None}
        correlation = self.correlation.reported(draws) if self.correlation else None
        return TimeEffect(
            name=self.name,
            time=self.time,
            by=self.by,
            dynamics=self.dynamics,
            times=self.times,
            mean_square=self.mean_square,
            surface=kriged,
            correlation=correlation and replace(correlation, values=correlation.values ** (1 / self.gap)),
            weights=Draws(f"field_weight{tag}", (self.walk * values).astype(np.float32), axes),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeEffect(Effect):
    """A fitted field in time. Weights at other times are drawn from its dynamics.

    Attributes:
        times: Those that have weights, shape (T,).
        mean_square: The term's variance at the training rows, over that of its surface.
    """

    kind, switch = "time field", "field"
    time: Expression
    by: Multiplier | None
    dynamics: str
    times: np.ndarray
    mean_square: float
    surface: Kriged
    correlation: Draws | None
    weights: Draws

    def read(self, table: pd.DataFrame) -> Rows:
        by = self.by.values.numbers(table) if self.by else np.ones(len(table))
        return {"points": self.surface.points(table), "time": self.time.numbers(table), "by": by}

    def part(self, rows: Rows, seed: Seed) -> Part:
        features, time, by = self.surface.features(rows["points"]), rows["time"], rows["by"][:, None]
        mean, deviations = np.empty(len(time)), np.empty((len(time), len(self.weights.values)), np.float32)
        for one in np.unique(time):
            # In float64 a row's value does not depend on how many others share its time.
            at, (centre, spread) = time == one, self._weights_at(float(one), seed)
            design = features[at] * by[at]
            mean[at], deviations[at] = design @ centre, design @ spread.T
        size = by * _spread(self.dynamics, time, self.times[0] - np.diff(self.times).min())[:, None]
        return Part(
            mean,
            deviations,
            scaled(
                self.surface.left_out(rows["points"], features, seed, time),
                size.astype(np.float32),
                self.mean_square,
            ),
        )

    def doubts(self, rows: Rows) -> list[Doubt]:
        beyond = np.abs(rows["time"] - np.clip(rows["time"], *self.times[[0, -1]])) > 10 * np.ptp(self.times)
        reason = f"{self.time.name} lies far outside the times of the survey; check its units"
        return [*super().doubts(rows), self.surface.doubt(rows["points"]), Doubt(beyond, reason)]

    def display(self, table: pd.DataFrame | None) -> tuple[pd.Index, Rows]:
        if table is None:
            return super().display(table)
        return table.index, replace(self, by=None).read(table)

    @property
    def display_columns(self) -> list[str]:
        return [*self.surface.coordinates.columns, *self.time.columns]

    @cached_property
    def _weights_at(self) -> Callable[[float, Seed], tuple[np.ndarray, np.ndarray]]:
        """The mean (rank,) and deviations (S, rank) of the weights at any time, kept for the next rows."""
        sd = self.surface.sd.values[:, None]
        correlation = None if self.correlation is None else self.correlation.values[:, None]
        fitted = dict(zip(self.times.tolist(), self.weights.values.swapaxes(0, 1), strict=True))

        @lru_cache(maxsize=32)
        def weights_at(time: float, seed: Seed) -> tuple[np.ndarray, np.ndarray]:
            def noise(at: float) -> np.ndarray:
                return (
                    sd
                    * keyed_normals(
                        seed, self.name, np.array([at + 0.0]), (len(sd), self.weights.values.shape[2])
                    )[0]
                )

            weights = state_at(time, fitted, self.dynamics, correlation, noise).astype(float)
            return weights.mean(axis=0), weights - weights.mean(axis=0)

        return weights_at


def _spread(dynamics: str, times: np.ndarray, start: float) -> np.ndarray:
    """The prior sd of the field at `times`, over that of its surface."""
    return np.sqrt(np.abs(times - start)) if dynamics == "rw" else np.ones(len(times))
