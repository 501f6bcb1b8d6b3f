"""The least-squares picture of the data that the model measures its latents from."""

from collections.abc import Sequence

import numpy as np

from sivi_numpyro.families.base import Family
from sivi_numpyro.regression.model import Sketch

_CHUNK_ROWS = 8192


def sketch(
    family: Family,
    X: np.ndarray,
    basis: np.ndarray,
    *,
    y: np.ndarray,
    offset: np.ndarray,
    trials: np.ndarray,
    weights: np.ndarray,
    groups: Sequence[np.ndarray],
) -> Sketch:
    """Sketch the arguments of `RegressionModel`, whose offset already holds the overall level."""
    mean, working = family.inner_mean(offset), family.working_response(y, offset, trials)

    rank = basis.shape[1]
    gram = np.zeros((rank + X.shape[1] + 1,) * 2)
    for start in range(0, len(y), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        block = np.column_stack([basis[rows], X[rows], working[rows]]) * np.sqrt(weights[rows, None])
        gram += block.T @ block
    field, fixed = slice(rank), slice(rank, -1)
    delta_rows = np.diag(gram)[field]
    on_basis = np.linalg.solve(gram[field, field] + 1e-8 * np.diag(delta_rows), gram[field, rank:])
    unexplained = np.diag(gram[rank:, rank:] - gram[rank:, field] @ on_basis)[:-1]
    to_beta = np.linalg.pinv(gram[fixed, fixed])

    def level_sums(level: np.ndarray) -> np.ndarray:
        sums = np.zeros((level.max() + 1, X.shape[1]))
        np.add.at(sums, level, X * weights[:, None])
        return sums.T

    return Sketch(
        mean=np.asarray(mean.mean()),
        trials=np.asarray(trials.mean()),
        beta=to_beta @ gram[fixed, -1],
        delta=on_basis[:, -1],
        overlap=on_basis[:, :-1],
        beta_rows=np.maximum(unexplained, 0),
        delta_rows=delta_rows,
        group_rows=tuple(np.bincount(level, weights) for level in groups),
        group_overlaps=tuple(to_beta @ level_sums(level) for level in groups),
    )
