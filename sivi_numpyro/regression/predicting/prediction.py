"""From linear predictors at new rows to summaries of each row, joint draws and log scores."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.numerics.link_noise import NoisyResponse
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.options import Spec
from sivi_numpyro.regression.predicting.new_rows import NewRows
from sivi_numpyro.regression.predicting.outcome import Outcome
from sivi_numpyro.regression.predicting.predictor import Chunk, Predictor
from sivi_numpyro.spatial.summaries import COLUMNS, summarise_draws

# 2 GB in float64.
MAX_DRAW_CELLS = 2**28
# A log score averages about this many draws, since each needs a quadrature in every row.
_SCORE_DRAWS = 500


def summarise(new: NewRows, level: float, exceed: float | None) -> pd.DataFrame:
    """The mean, sd, interval and median of each row, and its probability of a value above `exceed`.

    Every row gets the same random numbers, so its summary does not depend on the rest of the table and maps
    carry no speckle. Means are free of the noise of drawing observations.
    """
    outcome, random = new.outcome, np.random.default_rng(new.seed)
    normals = {one.part: even_normals(random, new.num_draws) for one in outcome.predictors}
    start = random.bit_generator.state

    def restarted() -> Iterator[np.random.Generator]:
        random = np.random.default_rng()
        while True:
            random.bit_generator.state = start
            yield random

    def work(chunk: Chunk) -> np.ndarray:
        chunk = chunk.with_common_noise(normals)
        (origin, values), means = outcome.expected(chunk), None
        values, origin = values[: chunk.size], origin[: chunk.size]
        if outcome.scale == "observation":
            means, first = values.mean(axis=1, dtype=float), outcome.components[0]
            sites = outcome.sites(first, chunk)
            if first.family.link == "identity" and all(one.ndim == 1 for one in sites.values()):
                values = values + first.family.draw(next(restarted()), np.zeros(new.num_draws), sites)
            else:
                values = outcome.observations(chunk, restarted(), new.seed)
        table = summarise_draws(values, level, median=True)
        table[:, 0] = table[:, 0] if means is None else means
        table[:, [0, 2, 3, 4]] += origin[:, None]
        if exceed is None:
            return table
        return np.insert(table, 4, (values > exceed - origin[:, None]).mean(axis=1), axis=1)

    names = [*COLUMNS, "median"] if exceed is None else [*COLUMNS, "exceedance", "median"]
    return new.tabulate(work, names)


def class_chances(new: NewRows) -> pd.DataFrame:
    """The posterior mean of the probability of each ordered class, in each row."""
    (component,), random = new.outcome.components, np.random.default_rng(new.seed)
    family: Any = component.family
    normals = {one.part: even_normals(random, new.num_draws) for one in new.outcome.predictors}

    def work(chunk: Chunk) -> np.ndarray:
        chunk = chunk.with_common_noise(normals)
        chances = family.chances(chunk.linears[component.name].values, new.outcome.sites(component, chunk))
        return chances.mean(axis=2).T[: chunk.size]

    is_numbered = family.classes == tuple(map(str, family.scores))
    table = new.tabulate(work, list(family.scores if is_numbered else family.classes))
    new.warn()
    return table


def even_normals(random: np.random.Generator, count: int) -> np.ndarray:
    """Evenly spread normal quantiles in a random order, with an sd of exactly 1."""
    normals = ndtri((np.arange(count) + 0.5) / count)
    return random.permutation(normals / (normals.std() or 1)).astype(np.float32)


def joint_draws(new: NewRows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The positions of each chunk of rows and their draws, shape (rows, S), joint over all calls."""
    if new.outcome.scale != "observation":

        def work(chunk: Chunk) -> np.ndarray:
            origin, values = new.outcome.expected(chunk.with_joint_noise())
            if new.outcome.evidence is not None:
                return _states(values[: chunk.size], chunk.key, new.seed)
            return (values + origin[:, None])[: chunk.size]

        yield from new.map(work)
        return
    # Identical rows are separate observations, so they are counted off.
    repeats: Counter[bytes] = Counter()

    def random_for(key: bytes) -> np.random.Generator:
        repeats[key] += 1
        return np.random.default_rng([new.seed, repeats[key], int.from_bytes(key, "little")])

    for positions, chunk in new.map(Chunk.with_joint_noise):
        yield positions, new.outcome.observations(chunk, map(random_for, chunk.keys()), new.seed)


def _states(chances: np.ndarray, keys: np.ndarray, seed: int) -> np.ndarray:
    """Draws (rows, S) of 0 and 1 with these `chances`, from stratified uniforms that a site's rows share."""
    count = chances.shape[1]
    ranks = [np.random.default_rng([seed, key]).permutation(count) for key in keys[: len(chances)]]
    return 1.0 * ((np.array(ranks) + 0.5) / count < chances)


def all_draws(new: NewRows, chosen: np.ndarray | None = None) -> np.ndarray:
    """Joint draws (S, rows), or only the `chosen` ones of them. Rows that cannot be predicted are NaN."""
    shape = (new.num_draws if chosen is None else len(chosen), len(new.table))
    require_room(*shape)
    draws = np.full(shape, np.nan)
    for positions, values in joint_draws(new):
        draws[:, positions] = values.T if chosen is None else values.T[chosen]
    return draws


def require_room(num_draws: int, num_rows: int) -> None:
    if num_draws * num_rows > MAX_DRAW_CELLS:
        raise ValueError(
            f"{num_draws} draws of {num_rows} rows would take over 2 GB; use predict or total, or pass at "
            f"most {MAX_DRAW_CELLS // num_draws} rows at a time"
        )


def log_scores(spec: Spec, predictors: Sequence[Predictor], seen: Observations) -> np.ndarray:
    """The negative log predictive density of each row, -log mean p(y | draw), shape (n,).

    Where a family couples rows, a site has one score, which its rows share in proportion to their weights.
    """
    scores, components = np.zeros(len(seen.y)), spec.likelihood.components
    for component in components:
        outcome = Outcome(spec, predictors, "observation", component.name if len(components) > 1 else None)
        own = seen.of_component(component)
        score = _coupled_scores if component.family.couples_rows else _separate_scores
        scores[component.observed(seen.y)[0]] += score(NewRows(outcome, own.table, seed=0), own)
    return scores


def _separate_scores(new: NewRows, seen: Observations) -> np.ndarray:
    (component,), random = new.outcome.components, np.random.default_rng(0)
    (family, key), found = seen.likelihood_of(component.family), np.full(len(seen.y), np.nan)
    thinned = slice(None, None, max(1, new.num_draws // _SCORE_DRAWS))
    # The main predictor's noise is integrated out where the family can, and any other is drawn.
    drawn = [name for name in new.outcome.names if name != component.name or not family.integrates]
    normals = {name: even_normals(random, new.num_draws) for name in drawn}
    for positions, chunk in new.map(lambda chunk: chunk.with_common_noise(normals)):
        linear, values = chunk.linears[component.name], seen.y[chunk.positions, None]
        eta, shape = linear.values[:, thinned], linear.deviations.shape
        if family.link == "identity":
            # Subtracting in float64 keeps the digits of a response far from zero.
            eta, values = eta - values, np.zeros_like(values)
        sites = new.outcome.sites(component, chunk) | ({"spread": linear.spread} if linear.noises else {})
        if key is not None:
            sites["key"] = key[chunk.positions, None]
        sites = {site: np.broadcast_to(one, shape)[:, thinned] for site, one in sites.items()}
        scores = _log_scores(family, values, eta, sites, chunk.trials[:, None])
        found[positions] = np.asarray(scores)[: chunk.size]
    return found


def _coupled_scores(new: NewRows, seen: Observations) -> np.ndarray:
    (component,), thinned = new.outcome.components, slice(None, None, max(1, new.num_draws // _SCORE_DRAWS))
    eta, sites = in_full(new, thinned)[0]
    site = np.asarray(seen.key)

    def by_site(eta: Any, sites: dict[str, Any]) -> jax.Array:
        law = component.family.distribution(eta, sites | {"key": site}, weights=seen.weights)
        return law.log_prob(seen.y)

    del sites["key"]
    logs = np.asarray(jax.jit(jax.vmap(by_site, 1, 1))(eta, sites))
    return (np.log(eta.shape[1]) - logsumexp(logs, axis=1))[site] / np.bincount(site, seen.weights)[site]


def in_full(new: NewRows, draws: slice) -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """For each component, its link and its parameters (n, s) in a few joint `draws`, and its `key` (n,).

    Where the family can integrate it out, the link's noise is not drawn, and its sd is the `spread`. Rows
    that cannot be predicted are NaN.
    """
    components, shape = new.outcome.components, (len(new.table), len(range(new.num_draws)[draws]))
    kept = [one.name for one in components if one.family.integrates]
    found: list[dict[str, np.ndarray]] = [{} for _ in components]
    for positions, chunk in new.map(lambda chunk: chunk.with_joint_noise(but=kept)):
        for component, arrays in zip(components, found, strict=True):
            linear, sites = chunk.linears[component.name], new.outcome.sites(component, chunk)
            if sites.pop("key", None) is not None:
                arrays.setdefault("key", np.zeros(shape[0], np.int64))[positions] = chunk.key[: chunk.size]
            for name, values in (sites | {"": linear.values, "spread": linear.spread}).items():
                own = np.broadcast_to(values, linear.deviations.shape)[: chunk.size, draws]
                arrays.setdefault(name, np.full(shape, np.nan))[positions] = own
    return [(arrays.pop("", np.full(shape, np.nan)), arrays) for arrays in found]


@partial(jax.jit, static_argnums=0)
def _log_scores(family: Family, y: Any, eta: Any, sites: dict[str, Any], trials: Any) -> jax.Array:
    def one(row: tuple[Any, ...]) -> jax.Array:
        y, eta, sites, trials = row
        law: Any = family.distribution(eta, sites, trials)
        if "spread" in sites:
            law = NoisyResponse(family, eta, sites["spread"], sites, trials)
        return np.log(len(eta)) - jax.nn.logsumexp(law.log_prob(y))

    return jax.lax.map(one, (y, eta, sites, trials), batch_size=16)
