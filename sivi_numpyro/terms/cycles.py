"""The period that a user most likely means by `cyclic=True`."""

import math
import re

import numpy as np

from sivi_numpyro.formula.expression import Expression

_YEAR = 365.25
_BY_FREQUENCY = {"M": 12, "Q": 4, "W": _YEAR / 7, "D": _YEAR, "h": 24}
_ANGLE = "aspect|angle|azimuth|bearing|heading|dir(ection)?|winddir|wd|deg(ree)?|lon(g|gitude)?"
_DAY = "day|doy|yday|jday|jd|julian|dayofyear|ordinal"

# Words in a column's name, the interval that its largest value must lie in, and the period. The first wins.
_BY_NAME = (
    ("weekday|dayofweek|dow|wday|day", 3, 7, 7),
    ("dayofmonth|mday|dom", 3, 31, 31),
    ("hour|hr|hod|tod|hourofday", 3, math.inf, 24),
    ("time", 12, 24, 24),
    ("minute", 3, 60, 60),
    ("minute", 60, math.inf, 1440),
    ("month|mon|mo|monthofyear", 3, math.inf, 12),
    ("quarter|qtr", 2, math.inf, 4),
    ("week|wk|woy|weekofyear|epiweek", 7, 52, 52),
    ("week|wk|woy|weekofyear|epiweek", 52, math.inf, _YEAR / 7),
    (_DAY, 31, 365, 365),
    (_DAY, 365, math.inf, _YEAR),
    (f"{_ANGLE}|rad(ian)?|theta", 1, 2 * math.pi + 0.01, 2 * math.pi),
    (_ANGLE, 16, 360, 360),
)
# The usual cycles of whole numbers, and of measurements.
_COUNTED = (12, 24, 52, 365)
_MEASURED = (1, 2 * math.pi, 24, 360, 365)


def guess_period(covariate: Expression, distinct: np.ndarray) -> float:
    """From the covariate's type, or else its name, or else its sorted `distinct` values, shape (m,)."""
    unit, largest, is_whole = covariate.units.get(covariate.name), distinct[-1], not (distinct % 1).any()
    if unit in ("date", "duration"):
        return 1.0 if np.ptp(distinct) < 60 and not is_whole else _YEAR
    if unit and (frequency := re.fullmatch(r"period\[(\w)(-\w+)?\]", unit)) and frequency[1] in _BY_FREQUENCY:
        return _BY_FREQUENCY[frequency[1]]
    # Arithmetic changes the unit that a name suggests, so only a plain column's name is read.
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", covariate.name).lower()) if unit else []
    for pattern, low, high, period in _BY_NAME:
        if low < largest <= high and any(re.fullmatch(f"({pattern})s?", w) for w in [*words, "".join(words)]):
            return period
    # Values from 1 to 12 have a period of 12, and not of 11.
    span = float(np.ptp(distinct) + np.median(np.diff(distinct)))
    if is_whole and distinct[0] > 1:
        # Whole numbers that start late are a part of a cycle, such as the months of a field season.
        return next((period for period in _COUNTED if largest <= period + 1 and span <= period), span)
    nearest = min(_MEASURED, key=lambda period: abs(span / period - 1))
    return nearest if abs(span / nearest - 1) < 0.05 and (not is_whole or nearest > 24) else span
