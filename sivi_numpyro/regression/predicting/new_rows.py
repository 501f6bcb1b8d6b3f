"""Going through the rows of a new table: which can be predicted, which deserve a warning, a few at a time."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.coordinates import Coords
from sivi_numpyro.regression import rows as row_facts
from sivi_numpyro.regression.predicting.outcome import Outcome
from sivi_numpyro.regression.predicting.predictor import Chunk, in_part
from sivi_numpyro.spatial.summaries import CHUNK_ROWS, in_threads
from sivi_numpyro.terms.effect import Effect, Inputs, Part, Seed, find_all, remembering
from sivi_numpyro.validation import require_count, warn

# 32 MB of the model matrix.
_BLOCK_CELLS = 2**22
_Result = TypeVar("_Result")


class NewRows:
    """The rows of `frame` as the predictors behind an `outcome` see them.

    Args:
        left_out: The values of `Effect.switch` whose terms are left out.
    """

    def __init__(
        self, outcome: Outcome, frame: pd.DataFrame, *, seed: int, left_out: Sequence[str] = ()
    ) -> None:
        self.outcome, self.seed = outcome, require_count("seed", seed, least=0)
        self.predictors = [one for one in outcome.predictors if one.part in outcome.names]
        self.num_draws = self.predictors[0].num_draws
        self.effects = [[one for one in p.effects if one.switch not in left_out] for p in self.predictors]
        effects = [effect for some in self.effects for effect in some]
        coords = list(find_all(effects, Coords))
        roles = [("coords", one.columns) for one in coords]
        roles += [(effect.name, effect.columns) for effect in effects]
        options = {"trials": outcome.trials, outcome.spec.likelihood.key: outcome.key}
        roles += [(role, [name]) for role, name in options.items() if name]
        self.table = row_facts.select(outcome.spec, frame, roles)
        self._coords = list(dict.fromkeys(name for one in coords for name in one.columns))
        self._doubts: dict[tuple[str, bool], dict[str, np.ndarray]] = {}

    def take(self, positions: np.ndarray) -> "NewRows":
        """Some of the rows, which may repeat."""
        some = copy.copy(self)
        some.table, some._doubts = self.table.iloc[positions], {}
        return some

    def map(self, work: Callable[[Chunk], _Result]) -> Iterator[tuple[np.ndarray, _Result]]:
        """The positions of each chunk of the rows that can be predicted, and the result of `work` on it."""
        complete = np.flatnonzero(self.table.notna().all(axis=1))
        complete = complete[_by_site(self.table[self._coords].iloc[complete])]
        # A wide model matrix for a whole grid would outweigh everything else, so rows are read in blocks.
        width = sum(len(one.rows) for predictor in self.predictors for one in predictor.quantities())
        step = max(_BLOCK_CELLS // (width + 40) // CHUNK_ROWS, 1) * CHUNK_ROWS
        for start in range(0, len(complete), step):
            yield from self._map_block(work, complete[start : start + step])

    def tabulate(self, work: Callable[[Chunk], np.ndarray], names: Sequence[Any]) -> pd.DataFrame:
        """The results (rows, names) of `map` on the table's index, and NaN where it passed a row over."""
        table = np.full((len(self.table), len(names)), np.nan)
        for positions, values in self.map(work):
            table[positions] = values
        return pd.DataFrame(table, self.table.index, names)

    def warn(self) -> None:
        """After `map`, name the rows that a term had doubts about."""
        for (reason, fatal), by_part in self._doubts.items():
            first, *others = by_part.values()
            if len(by_part) == len(self.predictors) and all((first == other).all() for other in others):
                by_part = {"" if others else next(iter(by_part)): first}
            for part, rows in by_part.items():
                where = columns.first_row(self.table.index, rows)
                message = f"No prediction where {reason} in {where}." if fatal else f"In {where}, {reason}."
                warn(in_part(part, message))

    def _map_block(
        self, work: Callable[[Chunk], _Result], positions: np.ndarray
    ) -> Iterator[tuple[np.ndarray, _Result]]:
        table, defined = self.table.iloc[positions], np.ones(len(positions), bool)
        inputs: list[list[Inputs]] = [[effect.read(table) for effect in effects] for effects in self.effects]
        for predictor, effects, some in zip(self.predictors, self.effects, inputs, strict=True):
            doubts = [one for effect, rows in zip(effects, some, strict=True) for one in effect.doubts(rows)]
            for doubt in doubts:
                if doubt.rows.any():
                    by_part = self._doubts.setdefault((doubt.reason, doubt.fatal), {})
                    flagged = by_part.setdefault(predictor.part, np.zeros(len(self.table), bool))
                    flagged[positions[doubt.rows]] = True
                    defined &= ~(doubt.rows & doubt.fatal)
        spec, ones = self.outcome.spec, np.ones(len(table))
        key = row_facts.key(spec, table) if self.outcome.key else np.zeros(len(table), int)
        everything = positions, row_facts.trials(spec, table) if self.outcome.trials else ones, key, inputs
        usable = np.flatnonzero(defined)
        part_of = {one: remembering(partial(_part, one)) for effects in self.effects for one in effects}

        def run(rows: np.ndarray, size: int) -> tuple[np.ndarray, _Result]:
            positions, trials, key, inputs = jax.tree.map(lambda array: array[usable[rows]], everything)
            linears = {}
            for predictor, effects, some in zip(self.predictors, self.effects, inputs, strict=True):
                seed = predictor.seed(self.seed, self.outcome.predictors.index(predictor))
                parts = [part_of[effect](own, seed) for effect, own in zip(effects, some, strict=True)]
                is_observation = self.outcome.scale == "observation"
                linears[predictor.part] = predictor.add_up(effects, some, parts, is_observation)
            chunk = Chunk(size, positions, trials, key, jax.tree.leaves(inputs), linears)
            return positions[:size], work(chunk)

        return in_threads(run, len(usable))


def _part(effect: Effect, rows: Inputs, seed: Seed) -> Part:
    """The effect's part, whose noise is drawn only once."""
    part = effect.part(rows, seed)
    noise = part.unresolved and replace(part.unresolved, normals=cache(part.unresolved.normals))
    return part._replace(unresolved=noise)


def _by_site(coordinates: pd.DataFrame) -> np.ndarray | slice:
    """An order in which chunk after chunk has the same sites, if every site comes equally often."""
    if coordinates.shape[1] == 0 or len(coordinates) <= CHUNK_ROWS:
        return slice(None)
    groups = coordinates.groupby(list(coordinates), sort=False, observed=True)
    site, visit = groups.ngroup().to_numpy(), groups.cumcount().to_numpy()
    return np.lexsort((site, visit, site // CHUNK_ROWS)) if groups.size().nunique() == 1 else slice(None)
