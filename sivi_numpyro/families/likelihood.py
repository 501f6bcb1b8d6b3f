"""A response's whole model: one family or two in a row, over linear predictors that have names."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sivi_numpyro.families.base import SAME_FORMULA, Family, Parameter
from sivi_numpyro.families.values import Values


def _all_rows(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.ones(len(y), bool), y


@dataclass(frozen=True)
class Component:
    """A family with parameters of its own, which can therefore be fitted on its own.

    Attributes:
        name: That of its main linear predictor. A lone family's may be empty.
        observed: From the response (n,), the rows that it models (n,), and its own response in all rows.
        takes_offset: Whether the main formula's offset belongs to it.
    """

    name: str
    family: Family
    observed: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] = _all_rows
    takes_offset: bool = True


@dataclass(frozen=True)
class Role:
    """What one linear predictor stands for: the link of a `component`, or its parameter at `site`."""

    name: str
    component: Component
    site: str | None = None

    @property
    def parameter(self) -> Parameter | None:
        return None if self.site is None else self.component.family.parameters[self.site]

    @property
    def formula(self) -> str | None:
        """The right side that it has if it is given none. None leaves a parameter one number."""
        return self.parameter.formula if self.parameter else SAME_FORMULA

    @property
    def takes_offset(self) -> bool:
        if self.parameter:
            return self.parameter.takes_offset
        others = any(one.takes_offset for one in self.component.family.parameters.values())
        return self.component.takes_offset and not others


@dataclass(frozen=True)
class Likelihood:
    """The response is the product of its components' responses, and so is its mean."""

    name: str
    values: Values
    components: tuple[Component, ...]

    @classmethod
    def of(cls, family: Family) -> "Likelihood":
        return cls(family.name, family.values, (Component(family.main, family),))

    @classmethod
    def hurdle(cls, name: str, values: Values, presence: Family, positive: Family) -> "Likelihood":
        """Whether the response is positive, and its size where it is. An offset scales the size alone."""
        components = (
            Component("presence", presence, lambda y: _all_rows((y > 0) * 1.0), takes_offset=False),
            Component("positive", positive, lambda y: (y > 0, y)),
        )
        return cls(name, values, components)

    @cached_property
    def roles(self) -> Mapping[str, Role]:
        """Every linear predictor that it can have, by name, in the order of the summary."""
        roles = []
        for one in self.components:
            others = [Role(p.row, one, site) for site, p in one.family.parameters.items()]
            first = [role for role in others if role.formula == SAME_FORMULA]
            roles += [*first, Role(one.name, one), *(role for role in others if role not in first)]
        return {role.name: role for role in roles}

    @property
    def sources(self) -> list[str]:
        """The label of each source, if it has several."""
        return list(getattr(self.components[0].family, "labels", ()))

    def by_source(self, key: Any) -> Sequence[tuple[str, "Family | Likelihood", Any]]:
        """As `Family.by_source`. Without sources, it stands for the family of all rows itself."""
        return self.components[0].family.by_source(key) if self.sources else [("", self, slice(None))]

    @property
    def has_trials(self) -> bool:
        return any(one.family.has_trials for one in self.components)

    @property
    def key(self) -> str:
        """The option that names a column of labels which the family reads; empty if it reads none."""
        return self.components[0].family.key

    @property
    def couples_rows(self) -> bool:
        return self.components[0].family.couples_rows

    @property
    def predicted(self) -> str:
        """The linear predictor that users mean when they predict; empty for the expected response."""
        return self.components[0].name * self.components[0].family.predicts_main
