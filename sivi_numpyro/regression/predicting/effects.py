"""One term of a fit on its own: finding it by name, and summarising its effect."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.regression.predicting.prediction import even_normals
from sivi_numpyro.regression.predicting.predictor import Linear, Predictor, in_part
from sivi_numpyro.spatial.summaries import COLUMNS, in_threads, summarise_draws
from sivi_numpyro.terms.effect import Effect, find_all
from sivi_numpyro.terms.fixed import FixedEffect
from sivi_numpyro.validation import require_count, warn


def by_name(predictors: Sequence[Predictor]) -> dict[str, tuple[Predictor, Effect]]:
    """The terms that have an effect to show."""
    return {
        in_part(p.part, effect.name): (p, effect) for p in predictors for effect in p.effects if effect.shown
    }


def summarise(
    predictors: Sequence[Predictor], term: str, frame: Any, level: float, seed: int, exceed: float | None
) -> pd.DataFrame:
    """See `FittedGLMM.effect`."""
    predictor, effect = find(by_name(predictors), term)
    if frame is None:
        index, rows = effect.own_rows()
        positions = np.arange(len(index))
    else:
        table = columns.select(columns.as_pandas(frame), [(effect.name, effect.displayed.columns)])
        index, positions = table.index, np.flatnonzero(table.notna().all(axis=1))
        rows = effect.displayed.read(table.iloc[positions]) if len(positions) else {}
    usable = np.ones(len(positions), bool)
    doubts = effect.doubts(rows) if rows else []
    for doubt in doubts:
        if doubt.rows.any():
            warn(f"In {columns.first_row(index[positions], doubt.rows)}, {doubt.reason}.")
            usable &= ~(doubt.rows & doubt.fatal)
    normals = even_normals(np.random.default_rng(require_count("seed", seed, least=0)), predictor.num_draws)
    by = next((one for one in find_all(effect, Expression) if one.name == effect.varies_around), None)
    around = next(find_all(predictor, FixedEffect)).slope(by) if by else 0.0
    usable, own_seed = np.flatnonzero(usable), predictor.seed(seed, predictors.index(predictor))

    def work(at: np.ndarray, size: int) -> np.ndarray:
        part = effect.part({key: values[usable[at]] for key, values in rows.items()}, own_seed)
        deviations = np.zeros((len(at), len(normals))) if part.deviations is None else part.deviations
        noises = [part.unresolved] if part.unresolved else []
        linear = Linear(part.mean, deviations, noises).with_common_noise(normals)
        values = (linear.deviations + linear.mean[:, None] + around)[:size]
        table = summarise_draws(values, level)
        return table if exceed is None else np.column_stack([table, (values > exceed).mean(axis=1)])

    names = COLUMNS if exceed is None else [*COLUMNS, "exceedance"]
    summary = np.full((len(index), len(names)), np.nan)
    summary[positions[usable]] = np.concatenate([summary[:0], *in_threads(work, len(usable))])
    return pd.DataFrame(summary, index, names)


def find(terms: dict[str, tuple[Predictor, Effect]], wanted: str) -> tuple[Predictor, Effect]:
    """The term of this name, or else the only one that this abbreviates or whose column this is."""

    def plain(text: str) -> str:
        return re.sub(r"[\s`'\"]", "", text)

    def matches(text: str, part: Callable[[Predictor], str]) -> list[str]:
        names = {name: plain(in_part(part(p), effect.name)) for name, (p, effect) in terms.items()}
        return [name for name in terms if names[name] in (text, f"{text}()")] or [
            name
            for name, (predictor, effect) in terms.items()
            if names[name].startswith((text.removesuffix(")") + ",", text.removesuffix("()") + "("))
            or text in [plain(in_part(part(predictor), column)) for column in effect.columns]
        ]

    # A term that only one part has needs no part's name.
    found = matches(plain(str(wanted)), lambda p: p.part) or matches(plain(str(wanted)), lambda p: "")
    if len(found) != 1:
        fault = "fits more than one term" if found else "is not a term"
        raise ValueError(f"{wanted!r} {fault}; choose from: {', '.join(found or terms) or 'none'}")
    return terms[found[0]]
