"""A fitted term: what it adds to the linear predictor at any rows, and what it reports and saves."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from sivi_numpyro.formula.coordinates import Coordinates
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.terms.matrices import Matrix, as_operator

Rows = dict[str, np.ndarray]
Seed = tuple[int, ...]
EFFECTS: dict[str, type["Effect"]] = {}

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
        in_training: If such noise was in the training rows too, though not in the model, its mean variance
            there, shape (S,). Something else took it up, and prediction does not count it twice.
        varies_by: "site" if it is the same on every visit to a site, or else "row".
    """

    variance: np.ndarray
    normals: Callable[[], np.ndarray]
    in_training: np.ndarray | None = None
    varies_by: str = "row"


class Part(NamedTuple):
    """A term's share of the linear predictor at some rows.

    Attributes:
        mean: Over the draws, shape (rows,), in float64.
        deviations: Of each draw from the mean, shape (rows, S), in float32; None if there are none.
        absorbs: "site" or "row" if the term has a free effect for each, which takes up what fields leave out.
        known: The rows, shape (rows,), at which that effect was learnt from data.
    """

    mean: np.ndarray
    deviations: np.ndarray | None
    unresolved: Unresolved | None = None
    absorbs: str = ""
    known: np.ndarray | None = None


class Doubt(NamedTuple):
    """Rows, shape (n,), whose prediction deserves a warning, or that have none if `fatal`."""

    rows: np.ndarray
    reason: str
    fatal: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Effect(ABC):
    """A subclass is a frozen dataclass, and its fields are what a saved fit holds.

    They may be JSON values, arrays, `Draws`, and dataclasses and lists of these. Every `Draws` among them
    goes to the summary and to ArviZ, and every `Expression` and `Coordinates` names columns to read.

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
    def read(self, table: pd.DataFrame) -> Rows:
        """Arrays with one row for each of the complete rows of `table`."""

    @abstractmethod
    def part(self, rows: Rows, seed: Seed) -> Part:
        """Its part at a few of the rows that `read` gave. Several threads call this at once."""

    def doubts(self, rows: Rows) -> list[Doubt]:
        """Which rows a transform has left without a number, or are not to be trusted."""
        finite = [np.isfinite(values.reshape(len(values), -1)).all(axis=1) for values in rows.values()]
        return [Doubt(~np.all(finite, axis=0), f"{self.name} is not a finite number", fatal=True)]

    def display(self, table: pd.DataFrame | None) -> tuple[pd.Index, Rows]:
        """The index and the rows of `FittedGLMM.effect`: those of `table`, or its own if there is none."""
        if table is None:
            raise ValueError(f"{self.name} needs a frame with the columns {', '.join(self.columns)}")
        return table.index, self.read(table)

    @property
    def columns(self) -> list[str]:
        """The columns that `read` needs."""
        readers: list[Any] = [*find_all(self, Expression), *find_all(self, Coordinates)]
        return list(dict.fromkeys(name for reader in readers for name in reader.columns))

    @property
    def display_columns(self) -> list[str]:
        """The columns that `display` needs."""
        return self.columns

    @property
    def varies_around(self) -> str | None:
        """The fixed coefficient that `FittedGLMM.effect` adds to it, if the fit has that coefficient."""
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


def keyed_normals(seed: Seed, name: str, keys: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Standard normals (rows, *shape) that depend only on the seed, `name` and each row's 64-bit `keys`."""
    words = np.ascontiguousarray(keys.reshape(len(keys), -1)).view(np.uint32)
    distinct, which = np.unique(words, axis=0, return_inverse=True)
    normals = np.empty((len(distinct), *shape), np.float32)
    start = np.random.SeedSequence([*seed, zlib.crc32(name.encode())]).generate_state(4)
    for key, out in zip(distinct, normals, strict=True):
        np.random.default_rng(np.concatenate([start, key])).standard_normal(dtype=np.float32, out=out)
    return normals[which.ravel()]
