"""Find the few rows that a sample of chunks would miss, such as those of a rare level, in one cheap pass."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sivi_numpyro.gaussian.factors import Gaussian
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.rows import Rows

# Each row is seen this many sds to either side of the start, in this many random directions.
_REACH, _DIRECTIONS = 2.0, 4
# A coefficient that rests on rows of less leverage than this many rows' share is seen in any 25 chunks.
_ORDINARY_ROWS = 1280
# Nats by which rows may depart from a quadratic and still be missed. A level of 100 events gives this much.
_HARMLESS = 0.03


def with_influential_rows(target: Target, gaussian: Gaussian) -> tuple[Rows, bool] | None:
    """The rows with the most influential in every chunk, and whether those left out can safely be missed.

    None where the likelihood of a row depends on the others in its chunk, so that chunks do not add up.
    """
    assert target.rows is not None
    table = np.asarray(target.rows.table)
    width = table.shape[1]
    z = _REACH * np.random.default_rng(0).standard_normal((_DIRECTIONS, target.size))
    thetas = gaussian.transform(np.concatenate([0 * z[:1], z, -z])).astype(gaussian.loc.dtype)
    # One more chunk holds some rows again, in other places and other company.
    again = np.concatenate([table[-1, : width // 2], table[0, : width - width // 2]])
    chunks = Rows(target.rows.log_probs, np.vstack([table, again]), target.rows.size)
    values, bends = jax.device_get(_values_and_bends(chunks, target.params, thetas))
    first = np.concatenate([values[-2, : width // 2], values[0, : width - width // 2]])
    if not np.allclose(values[-1], first, rtol=1e-3, atol=1e-4, equal_nan=True):
        return None
    rows, bends = table[table >= 0], np.nan_to_num(bends[:-1], nan=np.inf)[table >= 0]
    leverage = bends / _REACH**2
    influential = leverage > max(_ORDINARY_ROWS, 20 * target.size) / len(leverage)
    # Two sizes only, so that other data sets reuse the compiled program.
    room = width // 8 if influential.sum() <= width // 8 else width // 2
    chosen = np.argpartition(-leverage, room)[:room]
    missed, departure = np.setdiff1d(np.flatnonzero(influential), chosen), 0.0
    if len(missed):
        # Among millions of rows some always stand out. A quadratic bends a quarter as much at half the reach.
        alone = Rows(
            chunks.log_probs, np.resize(rows[missed], (-(-len(missed) // width), width)), chunks.size
        )
        halved = np.ravel(_values_and_bends(alone, target.params, (thetas + thetas[0]) / 2)[1])
        departure = np.sum(bends[missed] - 4 * halved[: len(missed)], dtype=float)
    return target.rows.always_including(rows[chosen]), bool(abs(departure) < _HARMLESS)


@compiled
def _values_and_bends(rows: Rows, params: Any, thetas: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each slot's log-likelihood at the first point, and its mean absolute second difference about it."""

    def measure(chunk: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = jax.vmap(lambda theta: rows(theta, params, chunk))(thetas).sum(1)
        return values[0], jnp.abs(sum(jnp.split(values[1:] - values[0], 2))).mean(0)

    return jax.lax.map(measure, jnp.arange(rows.num_chunks))
