"""Conversion and checking of the arrays that users pass. Runs in NumPy, so nothing compiles."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.values import COUNTS, NONNEGATIVE, Values
from sivi_numpyro.validation import float_dtype

# Arrays are checked in blocks, so that a large basis is never copied whole.
_BLOCK_ELEMENTS = 1 << 18


class ModelData(NamedTuple):
    """The model's data: `X` (n, p), `basis` (n, rank), and the rest (n,), scalar or None."""

    X: Any
    basis: Any
    y: Any
    offset: Any
    trials: Any
    weights: Any


def as_numbers(name: str, value: Any) -> Any:
    """Turn a list, series, frame or sparse matrix into a numeric array. Arrays are not copied."""
    if isinstance(value, jax.Array):
        return value
    if callable(value):
        raise TypeError(f"{name} must be an array. Evaluate a basis at the sites first: basis(coords).")
    if scipy.sparse.issparse(value):
        return value.toarray()
    try:
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(np.float64), np.nan)
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return array
        if array.dtype.kind != "O":
            raise TypeError(f"its type is {array.dtype}")
        if hasattr(value, "isna"):  # pandas' own missing value has no float().
            array = np.where(np.asarray(value.isna()), np.nan, array)
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers ({error}).") from None


def as_matrix(name: str, value: Any) -> Any:
    """As `as_numbers`, with one row per site. A vector is one column."""
    array = as_numbers(name, value)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have one row per site and two axes, but its shape is {array.shape}.")
    return array[:, None] if array.ndim == 1 else array


def as_rows(X: Any, basis: Any, y: Any, offset: Any, trials: Any, weights: Any) -> ModelData:
    """Convert the model's arguments and check that their shapes agree."""
    X, basis = as_matrix("X", X), as_matrix("basis", basis)
    if len(basis) != len(X):
        raise ValueError(f"basis has {len(basis)} rows, but X has {len(X)}.")

    def column(name: str, value: Any, default: Any = None) -> Any:
        if value is None:
            return default
        array = as_numbers(name, value)
        array = array[:, 0] if array.shape[1:] == (1,) else array
        if array.ndim > 1 or (array.ndim == 0 and name == "y"):
            raise ValueError(f"{name} must hold one value per row of X, but its shape is {array.shape}.")
        if array.ndim == 1 and len(array) != len(X):
            raise ValueError(f"{name} has {len(array)} rows, but X has {len(X)}.")
        return array

    offset, trials = column("offset", offset, np.zeros(())), column("trials", trials, np.ones(()))
    return ModelData(X, basis, column("y", y), offset, trials, column("weights", weights))


def _blocks(array: Any) -> Iterator[tuple[int, int, np.ndarray]]:
    """Yield (first row, first column, values) over the part of `array` that this process can read."""
    if array is None or isinstance(array, jax.core.Tracer):
        return
    pieces: dict[tuple[int, ...], Any] = {(0, 0): array}
    if isinstance(array, jax.Array):
        pieces = {
            (*(s.start or 0 for s in shard.index), 0, 0): shard.data for shard in array.addressable_shards
        }
    for corner in sorted(pieces):
        values = np.atleast_1d(np.asarray(pieces[corner]))
        step = max(1, _BLOCK_ELEMENTS // max(1, values[:1].size))
        for start in range(0, len(values), step):
            yield corner[0] + start, corner[1], values[start : start + step]


def require(name: str, array: Any, wording: str, allows: Callable[[np.ndarray], np.ndarray]) -> None:
    """Raise a ValueError that names the first element of `array` that `allows` rejects."""
    for first_row, first_column, values in _blocks(array):
        allowed = allows(values)
        if not allowed.all():
            index = np.unravel_index(np.argmin(allowed), allowed.shape)
            place = f"row {first_row + index[0]}" if array.ndim else "it"
            place += f", column {first_column + index[1]}" if array.ndim == 2 else ""
            raise ValueError(f"{name} must be {wording}, but {place} is {values[index]}.")


def _require_values(name: str, array: Any, values: Values, context: str = "") -> None:
    require(name, array, values.wording + context, values.allows)
    if array is not None and array.dtype == np.float64 and float_dtype() == np.float32:
        wording = f"{values.wording}{context} after rounding to float32"
        require(name, array, wording, lambda block: values.allows(block.astype(np.float32)))


def _is_finite(values: np.ndarray) -> np.ndarray:
    """Whether values are finite, and stay so in the precision that JAX will use."""
    with np.errstate(over="ignore"):
        return np.isfinite(values.astype(float_dtype(), copy=False))


def check_values(family: Family, rows: ModelData) -> None:
    """Check every array whose values are known. Traced arrays and other hosts' shards are passed over."""
    for name, array in rows._asdict().items():
        require(name, array, "finite", _is_finite)
    _require_values("y", rows.y, family.values, f" for the {family.name} family")
    require("weights", rows.weights, NONNEGATIVE.wording, NONNEGATIVE.allows)
    if not family.has_trials:
        require("trials", rows.trials, f"1 for the {family.name} family (use binomial)", lambda n: n == 1)
        return
    require("trials", rows.trials, COUNTS.wording, COUNTS.allows)
    _check_successes(rows.y, rows.trials)


def _check_successes(y: Any, trials: Any) -> None:
    limits = list(_blocks(trials))
    for y_start, _, successes in _blocks(y):
        for start, _, limit in limits:
            if trials.ndim == 0:
                start, limit = y_start, np.broadcast_to(limit, successes.shape)
            # The two arrays may be split differently, so compare the rows that both blocks hold.
            low, high = max(start, y_start), min(start + len(limit), y_start + len(successes))
            if low >= high:
                continue
            excess = successes[low - y_start : high - y_start] > limit[low - start : high - start]
            if excess.any():
                row = low + int(np.argmax(excess))
                raise ValueError(
                    f"y must not exceed trials, but row {row} has {successes[row - y_start]:g} successes "
                    f"in {limit[row - start]:g} trials."
                )
