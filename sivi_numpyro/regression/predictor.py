"""A fitted linear predictor: the one place where the parts of its terms are added up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.table import get_family
from sivi_numpyro.regression.patch import Patch
from sivi_numpyro.terms.effect import Draws, Effect, Rows, Seed, Unresolved, find_all


@dataclass(frozen=True, eq=False)
class Linear:
    """The linear predictor at some rows: `mean` (rows,) plus `deviations` (rows, S) plus each of `noises`."""

    mean: np.ndarray
    deviations: np.ndarray
    noises: list[Unresolved]

    @property
    def spread(self) -> np.ndarray | float:
        """The sd of all the noises together, shape (rows, S)."""
        variances = [noise.variance for noise in self.noises]
        return np.sqrt(sum(variances[1:], start=variances[0])) if variances else 0.0

    def with_common_noise(self, normals: np.ndarray) -> "Linear":
        """Draw the noises from the same `normals` (S,) in every row, which is right for each row alone."""
        if not self.noises:
            return self
        noise: Any = self.spread
        noise *= normals
        return Linear(self.mean, np.add(noise, self.deviations, out=noise), [])

    def with_joint_noise(self) -> "Linear":
        """Draw the noises through their terms, so that rows at one site or in one level share them."""
        drawn = (np.sqrt(noise.variance) * noise.normals() for noise in self.noises)
        return Linear(self.mean, sum(drawn, start=self.deviations), [])


@dataclass(frozen=True, eq=False)
class Predictor:
    """All that prediction needs of one linear predictor, and so all that a saved fit holds of it.

    Attributes:
        part: Its name in a two-part family, or else empty.
        parameters: Those of the family.
        patch: Only in fits that were made before format version 3.
    """

    part: str
    family_name: str
    effects: list[Effect]
    parameters: list[Draws]
    patch: Patch | None = None

    @property
    def family(self) -> Family:
        return get_family(self.family_name)

    @property
    def num_draws(self) -> int:
        return len(next(self.quantities()).values)

    @cached_property
    def sites(self) -> dict[str, np.ndarray]:
        """Draws of the family's parameters under their site names, each of shape (S,)."""
        return self.family.from_labelled({one.variable: one.values for one in self.parameters})

    def quantities(self) -> Iterator[Draws]:
        """Everything that has draws, in the order of the summary."""
        yield from find_all([effect for effect in self.effects if not effect.listed_last], Draws)
        yield from self.parameters
        yield from find_all([effect for effect in self.effects if effect.listed_last], Draws)

    def add_up(
        self, effects: Sequence[Effect], inputs: Sequence[Rows], seed: Seed, for_observations: bool
    ) -> Linear:
        """The sum of some of its `effects`, at rows that gave these `inputs`."""
        parts = [effect.part(rows, seed) for effect, rows in zip(effects, inputs, strict=True)]
        if self.patch is not None:
            parts = self.patch.apply(self.family, effects, inputs, parts, for_observations)
        first, *others = [part.deviations for part in parts if part.deviations is not None]
        deviations = first + others[0] if others else first.copy()
        for other in others[1:]:
            deviations += other
        noises = [part.unresolved for part in parts if part.unresolved]
        return Linear(np.sum([part.mean for part in parts], axis=0), deviations, noises)
