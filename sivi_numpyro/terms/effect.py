"""A fitted term: what it adds to the linear predictor at any rows, and what it reports and saves."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cached_property, lru_cache
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from sivi_numpyro.formula.coordinates import Coords
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.terms.matrices import Matrix, as_operator

Inputs = dict[str, np.ndarray]
Seed = tuple[int, ...]
EFFECTS: dict[str, type["Effect"]] = {}

# Neighbouring chunks of rows, which other threads work on, are the ones that share sites.
_RESULTS_KEPT = 3
_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class Draws:
    """Posterior draws of one quantity, in the user's units.

    Attributes:
        variable: Its name in ArviZ and in saved fits.
        values: Shape (S, ...).
        axes: The name and labels of each axis after the first. None numbers the positions.
        rows: The summary's name for each of its elements; empty to keep it out of the summary.
    """

    variable: str
    values: np.ndarray
    axes: dict[str, list[str] | None] = field(default_factory=dict)
    rows: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        sizes = self.values.shape[1:]
        labelled = zip(self.axes.values(), sizes, strict=False)
        if len(sizes) != len(self.axes) or any(labels and len(labels) != size for labels, size in labelled):
            raise ValueError(f"{self.variable} has shape {self.values.shape}, which does not fit its labels")

    @cached_property
    def _centred(self) -> tuple[np.ndarray, np.ndarray]:
        flat = self.values.reshape(len(self.values), -1)
        mean = flat.mean(axis=0, dtype=float)
        return mean, np.ascontiguousarray((flat - mean).T, np.float32)

    def times(self, design: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """As coefficients of `design`: the mean and the deviations of a `Part`."""
        mean, deviations = self._centred
        operator = as_operator(design, len(mean))
        return operator @ mean, operator.astype(np.float32, copy=False) @ deviations


@dataclass(frozen=True, eq=False)
class Unresolved:
    """What a term adds at some rows beyond its coefficients: noise that is normal in each draw.

    Attributes:
        variance: Shape (rows, S).
        normals: Gives standard normal draws of that shape, for joint predictions. They depend on each row's
            site or level and not on its position; see `keyed_normals`.
    """

    variance: np.ndarray
    normals: Callable[[], np.ndarray]

    def __add__(self, other: "Unresolved") -> "Unresolved":
        """The sum of two independent noises."""
        variance = self.variance + other.variance

        def normals() -> np.ndarray:
            share = self.variance / np.maximum(variance, 1e-30)
            return np.sqrt(share) * self.normals() + np.sqrt(1 - share) * other.normals()

        return Unresolved(variance, normals)

    def times(self, factor: np.ndarray) -> "Unresolved":
        """This noise times a `factor` (rows, 1) or (rows, S)."""
        return Unresolved(self.variance * factor**2, lambda: self.normals() * np.sign(factor))


class Part(NamedTuple):
    """A term's share of the linear predictor at some rows: the sum of these three.

    Attributes:
        mean: Shape (rows,), in float64. It is near enough to the draws for float32 to hold the rest.
        deviations: Of each draw from that, shape (rows, S), in float32; None if there are none.
    """

    mean: np.ndarray
    deviations: np.ndarray | None
    unresolved: Unresolved | None = None

    @classmethod
    def of(cls, values: np.ndarray, unresolved: Unresolved | None = None) -> "Part":
        """From draws (rows, S) in float64."""
        mean = values.mean(axis=1)
        return cls(mean, (values - mean[:, None]).astype(np.float32), unresolved)

    def times(self, factor: np.ndarray) -> "Part":
        """Each row multiplied by its `factor` (rows,)."""
        if (factor == 1).all():
            return self
        single = factor.astype(np.float32)[:, None]
        deviations = None if self.deviations is None else self.deviations * single
        return Part(self.mean * factor, deviations, self.unresolved and self.unresolved.times(single))


class Doubt(NamedTuple):
    """A mask (n,) of the rows whose prediction deserves a warning, or that have none if `fatal`."""

    rows: np.ndarray
    reason: str
    fatal: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Effect(ABC):
    """A subclass is a frozen dataclass, and its fields are what a saved fit holds.

    They may be JSON values, arrays, `Draws`, and dataclasses and lists of these. Every `Draws` among them
    goes to the summary and to ArviZ, and every `Expression` and `Coords` names columns to read.

    Attributes:
        name: The term as written.
        kind: Stands for the class in saved fits, and so never changes.
        switch: "field" or "groups" if that option of `predict` leaves the term out.
        listed_last: Whether its rows of the summary follow those of the family.
        shown: Whether `FittedGLMM.effect` offers it.
    """

    name: str
    kind: ClassVar[str]
    switch: ClassVar[str] = ""
    listed_last: ClassVar[bool] = False
    shown: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        cls.kind = vars(cls).get("kind", f"{cls.__module__}.{cls.__qualname__}")
        EFFECTS[cls.kind] = cls

    @abstractmethod
    def read(self, table: pd.DataFrame) -> Inputs:
        """Arrays with one row for each of the complete rows of `table`."""

    @abstractmethod
    def part(self, rows: Inputs, seed: Seed) -> Part:
        """Its part at a few of the rows that `read` gave. Several threads call this at once."""

    def doubts(self, rows: Inputs) -> list[Doubt]:
        """Which rows a transform has left without a number, or are not to be trusted."""
        finite = [np.isfinite(values.reshape(len(values), -1)).all(axis=1) for values in rows.values()]
        return [Doubt(~np.all(finite, axis=0), f"{self.name} is not a finite number", fatal=True)]

    def afresh(self, seed: Seed, options: Mapping[str, Any]) -> "Effect":
        """The term in a new survey: a random effect is drawn from its prior, given each draw's parameters.

        `options` are those of the fit, as in `Training`.
        """
        return self

    def own_rows(self) -> tuple[pd.Index, Inputs]:
        """The index and the rows that `FittedGLMM.effect` shows if it is given no frame."""
        raise ValueError(f"{self.name} needs a frame with the columns {', '.join(self.columns)}")

    @property
    def columns(self) -> list[str]:
        """The columns that `read` needs."""
        readers: list[Any] = [*find_all(self, Expression), *find_all(self, Coords)]
        return list(dict.fromkeys(name for reader in readers for name in reader.columns))

    @property
    def displayed(self) -> "Effect":
        """What reads a frame for `FittedGLMM.effect`, which shows a varying coefficient on its own."""
        return self

    @property
    def varies_around(self) -> str | None:
        """The name of the covariate whose fixed coefficient `FittedGLMM.effect` adds to it."""
        return None


def find_all(value: Any, kind: type[_Item]) -> Iterator[_Item]:
    """Every instance of `kind` within dataclasses, lists and tuples."""
    if isinstance(value, kind):
        yield value
    elif is_dataclass(value):
        for one in fields(value):
            yield from find_all(getattr(value, one.name), kind)
    elif isinstance(value, list | tuple) and value and is_dataclass(value[0]):
        for item in value:
            yield from find_all(item, kind)


def remembering(compute: Callable[..., _Item]) -> Callable[..., _Item]:
    """`compute`, which keeps its last few results by the contents of its arguments. Nothing may alter them.

    A grid has the same sites in every year, and so do neighbouring chunks of its rows.
    """
    kept: dict[tuple[bytes, ...], _Item] = {}

    def remembered(*arguments: Any) -> _Item:
        key = tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(arguments))
        if (result := kept.get(key)) is None:
            result = kept[key] = compute(*arguments)
            for old in list(kept)[:-_RESULTS_KEPT]:
                kept.pop(old, None)
        return result

    return remembered


def own_random(seed: Seed, name: str) -> np.random.Generator:
    """Random numbers that belong to one term, and to none of its rows."""
    return np.random.default_rng([*seed, zlib.crc32(f"all of {name}".encode())])


def keyed_normals(seed: Seed, name: str, keys: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Standard normals (rows, *shape) that depend only on the seed, `name` and each row's 64-bit `keys`."""
    words = np.ascontiguousarray(keys.reshape(len(keys), -1)).view(np.uint32)
    distinct, which = np.unique(words, axis=0, return_inverse=True)
    normals = np.empty((len(distinct), *shape), np.float32)
    start = np.random.SeedSequence([*seed, zlib.crc32(name.encode())]).generate_state(4)
    for key, out in zip(distinct, normals, strict=True):
        np.random.default_rng(np.concatenate([start, key])).standard_normal(dtype=np.float32, out=out)
    return normals[which.ravel()]


def pooled_normals(seed: Seed, name: str, keys: np.ndarray, count: int) -> np.ndarray:
    """Like `keyed_normals` with shape (count,), but ten times quicker, for the many cells of a map.

    Each key takes a window of one long run of normals, and a sign. Within a draw, two rows are independent
    unless they get the same window, which one pair in two million does.
    """
    code = np.full(
        len(keys), np.random.SeedSequence([*seed, zlib.crc32(name.encode())]).generate_state(1, "u8")
    )
    for column in np.ascontiguousarray(keys.reshape(len(keys), -1)).view(np.uint64).T:
        # The finaliser of SplitMix64, after which every bit depends on every bit of the key.
        code += column
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            code = (code ^ (code >> np.uint64(shift))) * np.uint64(factor)
    windows = np.lib.stride_tricks.sliding_window_view(_pool(count), count)
    return windows[code % np.uint64(len(windows))]


@lru_cache(maxsize=2)
def _pool(count: int) -> np.ndarray:
    """A run of normals and then its negative, so that a window's sign is part of its place."""
    half = np.random.default_rng(0).standard_normal(2**21 + count, np.float32)
    return np.concatenate([half, -half])
