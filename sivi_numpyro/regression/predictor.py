"""A fitted linear predictor: the one place where the parts of its terms are added up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.table import get_family
from sivi_numpyro.terms.effect import Draws, Effect, Part, Unresolved, find_all

# The logistic function averaged over noise of variance v is about itself with eta over sqrt(1 + this * v).
_LOGIT_ATTENUATION = (16 * np.sqrt(3) / (15 * np.pi)) ** 2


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
    """

    part: str
    family_name: str
    effects: list[Effect]
    parameters: list[Draws]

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

    def add_up(self, parts: Sequence[Part], for_observations: bool) -> Linear:
        """The sum of the terms' parts, counting once the variance that their bases left out in training."""
        mean = np.sum([part.mean for part in parts], axis=0)
        first, *others = [part.deviations for part in parts if part.deviations is not None]
        deviations = first + others[0] if others else first.copy()
        for other in others[1:]:
            deviations += other
        noises, in_mean = [], []
        for noise in (part.unresolved for part in parts if part.unresolved):
            takers = [part for part in parts if part.absorbs in ("row", noise.varies_by)]
            if noise.in_training is not None and (takers or for_observations and self.family.has_dispersion):
                excess = np.maximum(noise.variance - noise.in_training, 0)
                for part in takers:
                    if part.known is not None and noise.varies_by == "site":
                        excess[part.known] = 0
                noise = replace(noise, variance=excess)
            elif noise.in_training is not None:
                in_mean.append(noise.in_training)
            noises.append(noise)
        # Where nothing took it up, the fitted mean is already an average over it, so that is undone first.
        if in_mean and self.family.link == "log":
            deviations -= np.sum(in_mean, axis=0, dtype=np.float32) / 2
        if in_mean and self.family.link == "logit":
            growth = (np.sqrt(1 + _LOGIT_ATTENUATION * np.sum(in_mean, axis=0)) - 1).astype(np.float32)
            deviations += growth * (deviations + mean[:, None].astype(np.float32))
        return Linear(mean, deviations, noises)
