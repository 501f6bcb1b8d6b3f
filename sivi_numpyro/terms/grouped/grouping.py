"""The levels of a grouping such as `site` or `site:year`, and matching rows with them."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.formula.parsing import parse_side
from sivi_numpyro.terms.base import Training
from sivi_numpyro.terms.effect import Doubt, Inputs


@dataclass(frozen=True, eq=False)
class Grouping:
    """The combinations of some factors that occur.

    Attributes:
        cells: Shape (levels, factors), the position of each level among the levels of each factor.
    """

    factors: list[Expression]
    cells: np.ndarray

    @classmethod
    def learn(cls, text: str, table: pd.DataFrame) -> "Grouping":
        factors = [Expression.learn(one, table, factor=True) for one in parse_side(f"0 + {text}").products[0]]
        return cls(factors, np.unique(np.column_stack([factor.codes(table) for factor in factors]), axis=0))

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @property
    def levels(self) -> list[str]:
        names = [
            np.array(factor.levels, object)[codes]
            for factor, codes in zip(self.factors, self.cells.T, strict=True)
        ]
        return list(map(":".join, zip(*names, strict=True)))

    def read(self, table: pd.DataFrame) -> Inputs:
        """Each row's `level`, or -1 for a new one, and a `key` that stands for a new level's label."""
        values = [factor.categories(table) for factor in self.factors]
        codes = [
            columns.find_levels(one, f.levels or []) for one, f in zip(values, self.factors, strict=True)
        ]
        level = pd.MultiIndex.from_arrays(self.cells.T).get_indexer(pd.MultiIndex.from_arrays(codes))
        keys = np.zeros((len(table), len(values)), np.uint64)
        for k, one in enumerate(values):
            which, labels = pd.factorize(one[level < 0])
            keys[level < 0, k] = np.array([_key(columns.label(label)) for label in labels], np.uint64)[which]
        return {"level": level, "key": keys}

    def doubt(self, rows: Inputs) -> Doubt:
        return Doubt(rows["level"] < 0, f"{self.name} matches no level of the fit, so a new level is drawn")


def is_free(level: np.ndarray, training: Training) -> bool:
    """Whether each `level` (n,) is about one training row, or keeps to one site."""
    level = np.unique(level, return_inverse=True)[1]
    sizes = np.bincount(level)
    if training.coordinates is None or len(sizes) < 2:
        return False
    if len(sizes) > 0.9 * len(level):
        return True
    points = training.coordinates(training.table)
    centres = np.column_stack([np.bincount(level, axis) / sizes for axis in points.T])
    places = np.unique(centres, axis=0)
    # Positions recorded afresh on each visit differ a little.
    gap = np.median(KDTree(places).query(places, k=2)[0][:, 1]) if len(places) > 1 else 0
    return bool(np.mean(np.linalg.norm(points - centres[level], axis=1) < 0.1 * gap) > 0.8)


def _key(label: str) -> int:
    return int.from_bytes(hashlib.sha256(columns.meaning(label).encode()).digest()[:8], "little")
