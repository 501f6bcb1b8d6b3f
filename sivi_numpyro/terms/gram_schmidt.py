"""Covariates in units that one default prior suits, and the way back to the user's units."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg


@dataclass(frozen=True, eq=False)
class GramSchmidt:
    """The QR reparameterisation: X = Q R, and the model has coefficients for Q in place of X.

    Q is orthogonal and free of units, so one prior suits any covariates and they do not trade off.

    Attributes:
        matrix: Shape (p, q). The model sees `X @ matrix`, and its coefficients map back by `matrix @ beta`.
        kept: The q columns of X that are not combinations of earlier ones; the others' rows are zero.
        constant: Shape (q,), the coefficients that give a column of ones, or None if none do.
    """

    matrix: np.ndarray
    kept: np.ndarray
    constant: np.ndarray | None

    @classmethod
    def of(cls, X: np.ndarray, may_separate: bool = True) -> "GramSchmidt":
        """Gram-Schmidt on the columns of `X`, shape (n, p), with the constant first if they span it.

        Where the data `may_separate`, only its prior bounds a rare level's effect.
        """
        num_rows, width = X.shape
        size = np.sqrt(np.mean(X**2, axis=0))
        size[size == 0] = 1
        # The triangular factor has the inner products of the columns in p + 1 rows.
        small = np.linalg.qr(np.column_stack([X / size, np.ones(num_rows)]), mode="r") / np.sqrt(num_rows)
        small, ones = small[:, :-1], small[:, -1]
        kept = _independent(small)
        directions = np.eye(width)[:, kept]
        two_valued = np.array([_gap(X[:, j]) / size[j] if may_separate else 0.0 for j in kept])

        weights = np.linalg.lstsq(small[:, kept], ones, rcond=None)[0]
        has_constant = np.linalg.norm(small[:, kept] @ weights - ones) < 1e-7
        if has_constant:
            replaced = int(np.argmax(np.abs(weights) > 1e-6))
            directions = np.column_stack([directions @ weights, np.delete(directions, replaced, axis=1)])
            two_valued = np.append(0.0, np.delete(two_valued, replaced))

        triangle = np.linalg.qr(small @ directions, mode="r")
        pivots = np.diag(triangle)
        # Unit sd would give a rare level a huge prior, so an indicator's two values are set 2 apart.
        spread = np.where(two_valued > 0, 2 * np.abs(pivots) / np.where(two_valued > 0, two_valued, 1), 1)
        matrix = directions @ linalg.solve_triangular(triangle, np.diag(np.sign(pivots) * spread))
        return cls(matrix / size[:, None], kept, np.eye(len(kept))[0] if has_constant else None)


def _independent(columns: np.ndarray) -> np.ndarray:
    """The positions of the unit-length columns that add a direction to the ones before them."""
    span = np.empty((len(columns), 0))
    kept = []
    for position, column in enumerate(columns.T):
        for _ in range(2):
            column = column - span @ (span.T @ column)
        if (length := np.linalg.norm(column)) > 1e-9:
            span = np.column_stack([span, column / length])
            kept.append(position)
    return np.array(kept, dtype=int)


def _gap(column: np.ndarray) -> float:
    """The distance between a column's values if it has just two, else zero."""
    low, high = column.min(), column.max()
    return float(high - low) if np.all((column == low) | (column == high)) else 0.0
