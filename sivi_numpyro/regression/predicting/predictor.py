"""A fitted linear predictor: the one place where the parts of its terms are added up."""

import hashlib
import zlib
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sivi_numpyro.regression.earlier_formats.patch import Patch
from sivi_numpyro.terms.effect import Draws, Effect, Inputs, Part, Seed, Unresolved, find_all


@dataclass(frozen=True, eq=False)
class Linear:
    """The linear predictor at some rows: `mean` (rows,) plus `deviations` (rows, S) plus each of `noises`."""

    mean: np.ndarray
    deviations: np.ndarray
    noises: list[Unresolved]

    @property
    def values(self) -> np.ndarray:
        """Shape (rows, S), in float64, without the noises."""
        return self.mean[:, None] + self.deviations

    @property
    def spread(self) -> np.ndarray | float:
        """The sd of all the noises together, shape (rows, S)."""
        variances = [noise.variance for noise in self.noises]
        return np.sqrt(sum(variances[1:], start=variances[0])) if variances else 0.0

    def with_common_noise(self, normals: np.ndarray) -> "Linear":
        """Common random numbers: the same `normals` (S,) in every row, which is right for each row alone."""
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
        part: Its name among the likelihood's roles.
        parameters: Those of its family that are one number each, if it is that family's main predictor.
        patch: Only in fits that were made before format version 3.
        stream: Gives it random numbers of its own, where it is not told from others by its position.
    """

    part: str
    effects: list[Effect]
    parameters: list[Draws]
    patch: Patch | None = None
    stream: str = ""

    @property
    def num_draws(self) -> int:
        return len(next(self.quantities()).values)

    def seed(self, seed: int, position: int) -> Seed:
        return seed, zlib.crc32(self.stream.encode()) if self.stream else position

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> "Predictor":
        """With new random effects; see `Effect.afresh`."""
        return replace(self, effects=[effect.afresh(seed, options) for effect in self.effects])

    def quantities(self) -> Iterator[Draws]:
        """Everything that has draws, in the order of the summary."""
        yield from find_all([effect for effect in self.effects if not effect.listed_last], Draws)
        yield from self.parameters
        yield from find_all([effect for effect in self.effects if effect.listed_last], Draws)

    def add_up(
        self,
        effects: Sequence[Effect],
        inputs: Sequence[Inputs],
        parts: Sequence[Part],
        for_observations: bool,
    ) -> Linear:
        """The sum of the `parts` of some of its `effects`, at rows that gave these `inputs`."""
        if self.patch is not None:
            parts = self.patch.apply(effects, inputs, parts, for_observations)
        first, *others = [part.deviations for part in parts if part.deviations is not None]
        deviations = first + others[0] if others else first.copy()
        for other in others[1:]:
            deviations += other
        noises = [part.unresolved for part in parts if part.unresolved]
        return Linear(np.sum([part.mean for part in parts], axis=0), deviations, noises)


@dataclass(frozen=True, eq=False)
class Chunk:
    """`CHUNK_ROWS` rows, of which the first `size` are real.

    Attributes:
        positions, trials, key: Of each row, in the user's table. The key numbers its site or source.
        inputs: All that the terms read from the rows, each of shape (rows, ...).
        linears: The linear predictors, by name.
    """

    size: int
    positions: np.ndarray
    trials: np.ndarray
    key: np.ndarray
    inputs: list[np.ndarray]
    linears: dict[str, Linear]

    def with_common_noise(self, normals: Mapping[str, np.ndarray]) -> "Chunk":
        """Draw the noise of the predictors that have `normals`, as `Linear` does."""
        names = self.linears.keys() & normals.keys()
        drawn = {name: self.linears[name].with_common_noise(normals[name]) for name in names}
        return replace(self, linears=self.linears | drawn)

    def with_joint_noise(self, but: Container[str] = ()) -> "Chunk":
        drawn = {name: one.with_joint_noise() for name, one in self.linears.items() if name not in but}
        return replace(self, linears=self.linears | drawn)

    def keys(self) -> list[bytes]:
        """What tells each real row from others in any call, rounded so that its last digits do not count."""
        given = [self.trials, self.key, *self.inputs] if self.key.any() else [self.trials, *self.inputs]
        arrays = [one.astype(np.float32) + 0 if one.dtype.kind == "f" else one for one in given]
        rows = (b"".join(array[row].tobytes() for array in arrays) for row in range(self.size))
        return [hashlib.blake2b(row, digest_size=8).digest() for row in rows]


def in_part(part: str, name: str) -> str:
    """A row of the summary, or a message, that belongs to one linear predictor."""
    return f"{part}: {name}" if part else name
