"""How far one set of draws is from another, parameter by parameter, and how much of that is chance."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from sivi_numpyro.diagnostics import chains
from sivi_numpyro.diagnostics.draws import interval

LEVEL = 0.95
# In reference sds, as a ratio of widths, and as a distance: differences that would change no conclusion.
MEAN_TOLERANCE, WIDTH_TOLERANCE, KS_TOLERANCE = 0.1, 1.1, 0.05
# Over a whole comparison, by Bonferroni's bound.
_FALSE_ALARM_RATE = 0.01


@dataclass(frozen=True)
class Marginals:
    """Draws (S, P), and for each parameter (P,) what they say with its Monte Carlo error."""

    values: np.ndarray
    effective_size: np.ndarray
    width: np.ndarray
    width_error: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, num_chains: int) -> "Marginals":
        def effective_size(series: np.ndarray) -> np.ndarray:
            # NUTS can beat independent draws on a mean, but not on a whole distribution.
            return np.fmin(chains.effective_size(chains.split_by_chain(series, num_chains)), len(values))

        ends, ordered = interval(values, LEVEL), np.sort(values, axis=0)
        variance = np.zeros(values.shape[1])
        for end, share in zip(ends, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], strict=True):
            # The error of a quantile is that of the share below it, read off the sorted draws.
            error = np.sqrt(share * (1 - share) / effective_size((values <= end).astype(float)))
            rows = np.clip(share + np.outer([-2, 2], error), 0, 1) * (len(values) - 1)
            low, high = np.take_along_axis(ordered, rows.round().astype(int), axis=0)
            variance += ((high - low) / 4) ** 2
        return cls(values, effective_size(values), ends[1] - ends[0], np.sqrt(variance))


def distances(draws: Marginals, reference: Marginals) -> pd.DataFrame:
    """One row per parameter: three measures, the Monte Carlo error of each, and whether any is too large."""
    sd = reference.values.std(axis=0)
    mean_error = _ratio(draws.values.mean(axis=0) - reference.values.mean(axis=0), sd, both_zero=0)
    width_ratio = _ratio(draws.width, reference.width, both_zero=1)
    ks = stats.ks_2samp(draws.values, reference.values, axis=0, method="asymp").statistic

    # Errors are those expected if both sets of draws came from one distribution.
    noise = np.sqrt(1 / draws.effective_size + 1 / reference.effective_size)
    relative = [_ratio(part.width_error, part.width, both_zero=0) for part in (draws, reference)]
    width_noise = np.nan_to_num(np.hypot(*relative), posinf=0)

    # A measure is too large if it is two standard errors past its tolerance, and also more than chance
    # would give anywhere among this many parameters.
    chance = _FALSE_ALARM_RATE / (3 * len(sd))
    z = -special.ndtri(chance / 2)
    width_limit = np.exp(np.maximum(np.log(WIDTH_TOLERANCE) + 2 * width_noise, z * width_noise))
    differs = (
        (np.abs(mean_error) > np.maximum(MEAN_TOLERANCE + 2 * noise, z * noise))
        | (width_ratio > width_limit)
        | (width_ratio < 1 / width_limit)
        | (ks > np.maximum(KS_TOLERANCE + noise, special.kolmogi(chance) * noise))
    )
    return pd.DataFrame(
        {
            "mean_error": mean_error,
            "mean_noise": noise,
            "width_ratio": width_ratio,
            "width_noise": width_noise,
            "ks": ks,
            "ks_noise": stats.kstwobign.mean() * noise,
            "differs": differs,
        }
    )


def _ratio(top: np.ndarray, bottom: np.ndarray, *, both_zero: float) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((top == 0) & (bottom == 0), both_zero, top / bottom)
