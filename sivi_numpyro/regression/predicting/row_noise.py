"""Draws of the noise that was integrated out of each row's likelihood, given the data."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from sivi_numpyro.families.base import Family, SiteValues
from sivi_numpyro.families.numerics.link_noise import NoisyResponse
from sivi_numpyro.machine import side_by_side
from sivi_numpyro.regression.building.padding import padded_rows
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.terms.base import TermBlock
from sivi_numpyro.terms.matrices import Noise

# Past the first number of rows, the draws are made only if the data tell much of the noise, and past the
# second never: they would outweigh the rest of the fit. Such rows are then predicted as new sites are.
_ALWAYS_ROWS, _MOST_ROWS = 5000, 25_000
# The share of the noise's variance that the data must explain to count as telling much.
_LEAST_EXPLAINED = 0.05
# Every batch is padded to this, so one compiled program serves and memory stays at 50 values a row.
_DRAWS_AT_ONCE = 50


def recover(
    blocks: Sequence[TermBlock],
    draws: Mapping[str, np.ndarray],
    family: Family,
    data: Mapping[str, np.ndarray],
    given: Callable[[slice], tuple[np.ndarray, dict[str, np.ndarray]]],
    seed: int,
) -> dict[str, np.ndarray]:
    """For each block of `Noise`, draws (n, S) under the name of its site with "_rows" added; or none.

    Args:
        data: `y`, `trials` and `weights`, each of shape (n,), and `key` if the family reads one.
        given: For some of the draws, their linear predictor (s, n) less the noise, and the family's
            parameters, (s, 1) or (s, n).
    """
    noises = {block.site: block.design for block in blocks if isinstance(block.design, Noise)}
    size = len(data["y"])
    if not noises or size > _MOST_ROWS:
        return {}
    count = len(draws[blocks[0].site])

    def draw(start: int) -> tuple[list[np.ndarray], float]:
        """One batch (s, n) of each block, and the share of the noise's variance that the data explain."""
        some, random = slice(start, start + _DRAWS_AT_ONCE), np.random.default_rng([seed, start])
        eta, sites = given(some)
        variances = [noise.variance(draws[site][some]).astype(np.float32) for site, noise in noises.items()]
        total = np.sum(variances, axis=0) + np.float32(1e-12)
        normals = random.standard_normal((len(noises), *total.shape), np.float32)
        z, sd = _given_data(family, eta, total**0.5, normals[0], sites, data)
        # Each part but the last is drawn given its sum with those that follow.
        parts, left = [], np.sqrt(total) * z
        for variance, normal in zip(variances[:-1], normals[1:], strict=True):
            share = np.minimum(variance / total, 1)
            parts.append(share * left + np.sqrt(variance * (1 - share)) * normal)
            left, total = left - parts[-1], np.maximum(total - variance, 1e-12)
        return [*parts, left], 1 - np.mean(sd**2)

    first, explained = draw(0)
    if explained < _LEAST_EXPLAINED and size > _ALWAYS_ROWS:
        return {}
    found = {f"{site}_rows": np.empty((size, count), np.float32) for site in noises}

    def fill(start: int) -> None:
        for rows, part in zip(found.values(), draw(start)[0] if start else first, strict=True):
            rows[:, start : start + _DRAWS_AT_ONCE] = part.T

    side_by_side(fill, range(0, count, _DRAWS_AT_ONCE))
    return found


def _given_data(
    family: Family,
    eta: np.ndarray,
    spread: np.ndarray,
    normals: np.ndarray,
    sites: SiteValues,
    data: SiteValues,
) -> np.ndarray:
    """Draws of the standardised noise, and their sds; shape (2, s, n)."""
    found, key = np.empty((2, *eta.shape), np.float32), {"key": data["key"]} if "key" in data else {}

    def fill(source: tuple[np.ndarray, Family, SiteValues]) -> None:
        own, part, own_sites = source
        rows = np.resize(own, padded_rows(len(own)))
        arrays = jax.tree.map(partial(_padded, rows=rows), (eta, spread, normals, own_sites))
        observed = jax.tree.map(itemgetter(rows), (data["y"], data["trials"], data["weights"], key))
        found[..., own] = np.array(_conditional(part, *arrays, *observed))[:, : len(eta), : len(own)]

    side_by_side(fill, family.split({**sites, **key}) or [(np.arange(eta.shape[1]), family, sites)])
    return found


def _padded(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Shapes (s, n) or (s, 1) go to those that every batch has, so that one program serves."""
    array = array[:, rows] if array.shape[1] > 1 else array[:, 0]
    return array if len(array) == _DRAWS_AT_ONCE else array[np.arange(_DRAWS_AT_ONCE) % len(array)]


@partial(compiled, static_argnums=0)
def _conditional(
    family: Family,
    eta: Any,
    spread: Any,
    normals: Any,
    sites: Any,
    y: Any,
    trials: Any,
    weights: Any,
    key: Any,
) -> tuple[jax.Array, jax.Array]:
    def one(draw: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        eta, spread, normals, sites = draw
        return NoisyResponse(family, eta, spread, sites | key, trials, weights, nodes=7).noise_given(
            y, normals
        )

    return jax.lax.map(one, (eta, spread, normals, sites))
