"""The Matérn correlation function."""

from functools import lru_cache

import numpy as np
from scipy.special import gammaln, kve

# From 4e-11 to 3,000 length scales, in steps that interpolate to 1e-8.
_LOG_DISTANCES, _TABLE_SIZE = (-24.0, 8.0), 1 << 17


def matern_correlation(distance: np.ndarray, smoothness: float) -> np.ndarray:
    """The correlation at `distance`, measured in length scales.

    With x = sqrt(2 nu) distance it is 2^(1 - nu) x^nu K_nu(x) / Gamma(nu): exp(-distance) at
    nu = 0.5, and exp(-distance^2 / 2) at nu = inf.
    """
    if smoothness == 0.5:
        return np.exp(-distance)
    if smoothness == np.inf:
        return np.exp(-(distance**2) / 2)
    if smoothness in (1.5, 2.5):
        x = (2 * smoothness) ** 0.5 * distance
        return (1 + x if smoothness == 1.5 else 1 + x * (1 + x / 3)) * np.exp(-x)
    # Bessel functions are slow, so interpolate in a table.
    (low, high), (values, slopes) = _LOG_DISTANCES, _table(smoothness)
    position = (np.log(distance.clip(np.exp(low), np.exp(high)), dtype=float) - low) * (
        _TABLE_SIZE / (high - low)
    )
    index = position.astype(np.intp)
    share, slope = position - index, slopes[index]
    if smoothness > 1.5:
        # So smooth a field has eigenvalues below 1e-8, and needs the quadratic term.
        slope += (share - 1) / 2 * (slope - slopes[np.maximum(index - 1, 0)])
    return np.where(distance > 0, values[index] + share * slope, 1)


@lru_cache(maxsize=4)
def _table(nu: float) -> tuple[np.ndarray, np.ndarray]:
    distance = np.exp(np.linspace(*_LOG_DISTANCES, _TABLE_SIZE + 1))
    x = np.sqrt(2 * nu) * distance
    values = np.exp((1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(x) + np.log(kve(nu, x)) - x)
    # K overflows only where x is far below nu, and there the correlation is Gaussian in shape.
    overflowed = ~np.isfinite(values)
    values[overflowed] = np.exp(-(x[overflowed] ** 2) / (4 * (nu - 1)))
    return values, np.diff(values, append=values[-1])
