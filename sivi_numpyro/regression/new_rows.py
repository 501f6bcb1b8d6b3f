"""Going through the rows of a new table: which can be predicted, which deserve a warning, a few at a time."""

import hashlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.coordinates import Coordinates
from sivi_numpyro.regression.observations import read_trials
from sivi_numpyro.regression.predictor import Linear, Predictor
from sivi_numpyro.regression.preparation import in_part
from sivi_numpyro.spatial.summaries import in_threads
from sivi_numpyro.terms.effect import Rows, find_all
from sivi_numpyro.validation import FitWarning, require_count

_BLOCK_CELLS = 2**22
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Chunk:
    """`CHUNK_ROWS` rows, of which the first `size` are real.

    Attributes:
        positions, trials: Of each row, in the user's table.
        inputs: All that the terms read from the rows, each of shape (rows, ...).
        linears: The linear predictor of each part of the family.
    """

    size: int
    positions: np.ndarray
    trials: np.ndarray
    inputs: list[np.ndarray]
    linears: list[Linear]

    def keys(self) -> list[bytes]:
        """What tells each real row from others in any call, rounded so that its last digits do not count."""
        arrays = [a.astype(np.float32) + 0 if a.dtype.kind == "f" else a for a in (self.trials, *self.inputs)]
        rows = (b"".join(array[row].tobytes() for array in arrays) for row in range(self.size))
        return [hashlib.blake2b(row, digest_size=8).digest() for row in rows]


class NewRows:
    """The rows of `frame` as some predictors see them.

    Args:
        left_out: The values of `Effect.switch` whose terms are left out.
        trials: The column of binomial trials, if they are needed.
        for_observations: Whether new observations will be drawn about the linear predictor.
    """

    def __init__(
        self,
        predictors: Sequence[Predictor],
        frame: pd.DataFrame,
        *,
        seed: int,
        left_out: Sequence[str] = (),
        trials: str | None = None,
        for_observations: bool = False,
    ) -> None:
        self.predictors, self.trials, self.for_observations = predictors, trials, for_observations
        self.seed, self.num_draws = require_count("seed", seed, least=0), predictors[0].num_draws
        self.effects = [[one for one in p.effects if one.switch not in left_out] for p in predictors]
        effects = [effect for some in self.effects for effect in some]
        roles = [("coords", one.columns) for one in find_all(effects, Coordinates)]
        roles += [(effect.name, effect.columns) for effect in effects] + [
            ("trials", [trials] if trials else [])
        ]
        self.table = columns.select(frame, roles)
        self._doubts: dict[tuple[str, bool], dict[str, np.ndarray]] = {}

    def map(self, work: Callable[[Chunk], _Result]) -> Iterator[tuple[np.ndarray, _Result]]:
        """The positions of each chunk of the rows that can be predicted, and the result of `work` on it."""
        complete = np.flatnonzero(self.table.notna().all(axis=1))
        # A wide model matrix for a whole grid would outweigh everything else, so rows are read in blocks.
        width = sum(len(one.rows) for predictor in self.predictors for one in predictor.quantities())
        step = max(_BLOCK_CELLS // (width + 40), 1)
        for start in range(0, len(complete), step):
            yield from self._map_block(work, complete[start : start + step])

    def warn(self, stacklevel: int) -> None:
        """After `map`, name the rows that a term had doubts about."""
        for (reason, fatal), by_part in self._doubts.items():
            first, *others = by_part.values()
            if len(by_part) == len(self.predictors) and all((first == other).all() for other in others):
                by_part = {"": first}
            for part, rows in by_part.items():
                where = columns.first_row(self.table.index, rows)
                message = f"No prediction where {reason} in {where}." if fatal else f"In {where}, {reason}."
                warnings.warn(in_part(part, message), FitWarning, stacklevel=stacklevel + 1)

    def _map_block(
        self, work: Callable[[Chunk], _Result], positions: np.ndarray
    ) -> Iterator[tuple[np.ndarray, _Result]]:
        table, defined = self.table.iloc[positions], np.ones(len(positions), bool)
        inputs: list[list[Rows]] = [[effect.read(table) for effect in effects] for effects in self.effects]
        for predictor, effects, some in zip(self.predictors, self.effects, inputs, strict=True):
            for doubt in (
                doubt for effect, rows in zip(effects, some, strict=True) for doubt in effect.doubts(rows)
            ):
                if doubt.rows.any():
                    by_part = self._doubts.setdefault((doubt.reason, doubt.fatal), {})
                    flagged = by_part.setdefault(predictor.part, np.zeros(len(self.table), bool))
                    flagged[positions[doubt.rows]] = True
                    defined &= ~(doubt.rows & doubt.fatal)
        everything, usable = (positions, read_trials(table, self.trials), inputs), np.flatnonzero(defined)

        def run(rows: np.ndarray, size: int) -> tuple[np.ndarray, _Result]:
            positions, trials, inputs = jax.tree.map(lambda array: array[usable[rows]], everything)
            linears = [self._linear(k, some) for k, some in enumerate(inputs)]
            return positions[:size], work(Chunk(size, positions, trials, jax.tree.leaves(inputs), linears))

        return in_threads(run, len(usable))

    def _linear(self, k: int, inputs: list[Any]) -> Linear:
        return self.predictors[k].add_up(self.effects[k], inputs, (self.seed, k), self.for_observations)
