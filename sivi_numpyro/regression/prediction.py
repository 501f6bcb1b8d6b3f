"""From linear predictors at new rows to summaries of each row, joint draws, totals and log scores."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.link_noise import NoisyResponse
from sivi_numpyro.regression.new_rows import Chunk, NewRows
from sivi_numpyro.regression.predictor import Linear, Predictor
from sivi_numpyro.spatial.summaries import COLUMNS, summarise_draws

_SCORE_DRAWS = 500
# Between these values of the linear predictor, float32 holds the mean and its variance.
_SINGLE = {"log": (-30, 30), "logit": (-30, 12), "cloglog": (-30, 2.5), "probit": (-7, 4.4)}


def summarise(new: NewRows, scale: str, level: float, exceed: float | None) -> pd.DataFrame:
    """The mean, sd and interval of each row, and its probability of a value above `exceed`.

    Every row gets the same random numbers, so its summary does not depend on the rest of the table and maps
    carry no speckle. Means are free of the noise of drawing observations.
    """
    random = np.random.default_rng(new.seed)
    normals = [even_normals(random, new.num_draws) for _ in new.predictors]
    start = random.bit_generator.state

    def work(chunk: Chunk) -> np.ndarray:
        linears = list(map(Linear.with_common_noise, chunk.linears, normals))
        origin, values = _expected(new.predictors, linears, chunk.trials, scale)
        values, origin, means = values[: chunk.size], origin[: chunk.size], None
        if scale == "observation":
            means, random = values.mean(axis=1, dtype=float), np.random.default_rng()
            if new.predictors[0].family.link == "identity":
                random.bit_generator.state = start
                values = values + new.predictors[0].family.draw(
                    random, np.zeros(new.num_draws), new.predictors[0].sites
                )
            else:
                values = values.astype(float)
                for row in range(chunk.size):
                    random.bit_generator.state = start
                    values[row] = _observations(new.predictors, linears, chunk, row, random)
        table = summarise_draws(values, level, median=True)
        table[:, 0] = table[:, 0] if means is None else means
        table[:, [0, 2, 3, 4]] += origin[:, None]
        if exceed is None:
            return table
        return np.insert(table, 4, (values > exceed - origin[:, None]).mean(axis=1), axis=1)

    names = [*COLUMNS, *["exceedance"] * (exceed is not None), "median"]
    table = np.full((len(new.table), len(names)), np.nan)
    for positions, summary in new.map(work):
        table[positions] = summary
    return pd.DataFrame(table, new.table.index, names)


def even_normals(random: np.random.Generator, count: int) -> np.ndarray:
    """Evenly spread normal quantiles in a random order, with an sd of exactly 1."""
    normals = ndtri((np.arange(count) + 0.5) / count)
    return random.permutation(normals / (normals.std() or 1)).astype(np.float32)


def joint_draws(new: NewRows, scale: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The positions of each chunk of rows and their draws, shape (rows, S), joint over all calls."""

    def work(chunk: Chunk) -> tuple[Chunk, np.ndarray]:
        linears = [linear.with_joint_noise() for linear in chunk.linears]
        origin, values = _expected(new.predictors, linears, chunk.trials, scale)
        return replace(chunk, linears=linears), (values + origin[:, None])[: chunk.size]

    # Identical rows are separate observations, so they are counted off.
    repeats: Counter[bytes] = Counter()
    for positions, (chunk, values) in new.map(work):
        for row, key in enumerate(chunk.keys() if scale == "observation" else ()):
            repeats[key] += 1
            random = np.random.default_rng([new.seed, repeats[key], int.from_bytes(key, "little")])
            values[row] = _observations(new.predictors, chunk.linears, chunk, row, random)
        yield positions, values


def log_scores(
    predictors: Sequence[Predictor], table: pd.DataFrame, y: np.ndarray, trials: str | None
) -> np.ndarray:
    """The negative log predictive density of `y`, shape (n,), at the complete rows of `table`."""
    scores = np.zeros(len(y))
    for predictor in predictors:
        rows = np.flatnonzero(y > 0) if predictor.part == "positive" else np.arange(len(y))
        observed = (y > 0) * 1.0 if predictor.part == "presence" else y[rows]
        new = NewRows([predictor], table.iloc[rows], seed=0, trials=trials, for_observations=True)
        thinned = slice(None, None, max(1, new.num_draws // _SCORE_DRAWS))
        sites, found = (
            {site: values[thinned] for site, values in predictor.sites.items()},
            np.full(len(rows), np.nan),
        )
        for positions, chunk in new.map(lambda chunk: chunk):
            linear, values = chunk.linears[0], observed[chunk.positions, None]
            eta = linear.mean[:, None] + linear.deviations[:, thinned]
            if predictor.family.link == "identity":
                # Subtracting in float64 keeps the digits of a response far from zero.
                eta, values = eta - values, np.zeros_like(values)
            spread = np.broadcast_to(linear.spread, linear.deviations.shape)[:, thinned]
            densities = _log_scores(predictor.family, values, eta, spread, sites, chunk.trials[:, None])
            found[positions] = np.asarray(densities)[: chunk.size]
        scores[rows] += found
    return scores


@partial(jax.jit, static_argnums=0)
def _log_scores(
    family: Family, y: Any, eta: Any, spread: Any, sites: dict[str, Any], trials: Any
) -> jax.Array:
    def one(row: tuple[Any, ...]) -> jax.Array:
        y, eta, spread, trials = row
        return np.log(len(eta)) - jax.nn.logsumexp(
            NoisyResponse(family, eta, spread, sites, trials).log_prob(y)
        )

    return jax.lax.map(one, (y, eta, spread, trials), batch_size=16)


def _expected(
    predictors: Sequence[Predictor], linears: Sequence[Linear], trials: np.ndarray, scale: str
) -> tuple[np.ndarray, np.ndarray]:
    """The link or the expected response, as an origin (rows,) and draws (rows, S) to add to it."""
    if len(predictors) == 1 and (scale == "link" or predictors[0].family.link == "identity"):
        return linears[0].mean, linears[0].deviations
    means = []
    for predictor, linear in zip(predictors, linears, strict=True):
        family, eta = predictor.family, linear.deviations + linear.mean[:, None].astype(np.float32)
        if eta.min() < _SINGLE[family.link][0] or eta.max() > _SINGLE[family.link][1]:
            eta = linear.deviations + linear.mean[:, None]
        sites = {site: values.astype(eta.dtype) for site, values in predictor.sites.items()}
        means.append(family.mean(eta, sites, trials[:, None].astype(eta.dtype)))
    values = reduce(np.multiply, means)
    return np.zeros(len(trials)), np.log(values) if scale == "link" else values


def _observations(
    predictors: Sequence[Predictor],
    linears: Sequence[Linear],
    chunk: Chunk,
    row: int,
    random: np.random.Generator,
) -> np.ndarray:
    """New observations at one row, shape (S,)."""
    draws = [
        predictor.family.draw(
            random,
            linear.deviations[row].astype(float) + linear.mean[row],
            predictor.sites,
            chunk.trials[row],
        )
        for predictor, linear in zip(predictors, linears, strict=True)
    ]
    return reduce(np.multiply, draws)
