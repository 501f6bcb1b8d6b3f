"""The prior of anything that changes over time: independent, autoregressive or a random walk."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.base import Training
from sivi_numpyro.terms.time.chain import Chain
from sivi_numpyro.terms.time.clock import Clock
from sivi_numpyro.terms.time.process import Process

DYNAMICS = ("iid", "ar1", "rw")
# For the correlation over one typical gap, with medians of 0.46 and 0.62. A negative one has a meaning only
# on a regular grid of times.
ATANH_CORRELATION_PRIOR = (0.5, 0.9)
LOGIT_CORRELATION_PRIOR = (0.5, 1.5)


def check_dynamics(call: Call) -> None:
    if call.setting("dynamics", "iid") not in DYNAMICS:
        raise ValueError(f"dynamics must be one of {', '.join(map(repr, DYNAMICS))}")


class Dynamics:
    """A Markov chain of unit scale over the positions of `clock`.

    An AR(1) chain has variance 1. A random walk adds variance 1 for each position, and is zero one shortest
    gap before the first time.

    Args:
        name, variable: What the summary and ArviZ call the correlation.
    """

    def __init__(self, kind: str, clock: Clock, training: Training, name: str, variable: str) -> None:
        self.kind, self.clock, self.correlation = kind, clock, None
        self.notes = []
        if kind == "ar1":
            prior = ("atanh", ATANH_CORRELATION_PRIOR) if clock.slack else ("logit", LOGIT_CORRELATION_PRIOR)
            self.correlation = training.hyperparameter(name, variable, *prior)
            if not 0.2 < clock.step < 5:
                self.notes.append(
                    f"{name} is for times one unit of {clock.time.name} apart. The typical gap is "
                    f"{clock.step:.4g} units: raise its size to that power for the correlation over a gap."
                )

    def sample(self) -> Any:
        """Sample the correlation over one position, if there is one."""
        if self.correlation is None:
            return None
        is_given = self.correlation.given is not None
        value = self.correlation.sample(logit_slope=2 if self.clock.slack and not is_given else 1)
        # A user's prior is on the correlation over one unit of time.
        return _power(value, np.array([self.clock.step]), jnp)[0] if is_given else value

    def chain(self, correlation: Any, index: np.ndarray, owner: np.ndarray | None = None) -> Chain | None:
        """The `chain` of a `Prior`; None if the times are independent.

        Args:
            correlation: From `sample`.
            index: Shape (m,), the time of each state among the clock's.
            owner: Shape (m,), which chain each state is in. By default one begins where time turns back.
        """
        if self.kind == "iid":
            return None
        begins = np.diff(index, prepend=len(self.clock.times)) <= 0
        if owner is not None:
            begins[1:] |= np.diff(owner) != 0
        positions = self.clock.positions[index]
        gaps = np.where(begins, positions + self.clock.shortest_gap, np.diff(positions, prepend=0))
        if self.kind == "rw":
            return Chain(1.0 * ~begins, gaps, begins)
        if self.clock.slack:
            # The power is written so that it and its derivatives are finite at a correlation of zero.
            lowest = correlation * (gaps % 2) + correlation**2 * (1 - gaps % 2)
            kept = ~begins * lowest * jnp.exp((gaps - 1) // 2 * jnp.log(correlation**2 + 1e-12))
        else:
            kept = ~begins * jnp.exp(gaps * jnp.log(jnp.maximum(correlation, 1e-30)))
        return Chain(kept, jnp.maximum((1 - kept) * (1 + kept), 1e-7), begins)

    def variance(self, index: np.ndarray) -> np.ndarray:
        """The chain's prior variance at the times `index`, shape (m,)."""
        return Process(self.kind, self.clock).variance(self.clock.positions[index])

    def fitted(self, draws: Mapping[str, np.ndarray]) -> Process:
        if self.correlation is None:
            return Process(self.kind, self.clock)
        reported, step = self.correlation.reported(draws), self.clock.step
        if self.correlation.given is not None:
            return Process(self.kind, self.clock, reported, _power(reported.values, step, np))
        per_unit = replace(reported, values=_power(reported.values, 1 / step, np))
        return Process(self.kind, self.clock, per_unit, reported.values)


def _power(correlation: Any, exponent: Any, xp: Any) -> Any:
    """The correlation over another span of time, with the same sign."""
    return xp.sign(correlation) * xp.abs(correlation) ** exponent
