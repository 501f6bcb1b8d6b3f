"""A map's colour scale: its limits, its centre, and the bar that explains it."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

# The bulk of the values leaves out this share at each end, and at least one value.
_TAIL = 0.02
# A value is clipped if it lies further from the bulk than this many times the bulk's own range.
_FENCE = 1.0
# Fewer values than this have no bulk to judge by.
_FEWEST = 8
# By default a log scale spans at most this ratio, or values near zero would take most of the colours.
_WIDEST_RATIO = 1e4
# Leading digits of the ticks on a log scale, from the densest.
_LEADING_DIGITS = ((1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3))


@dataclass(frozen=True)
class Scale:
    """Colours from `low` to `high`, for values that run from `least` to `most`."""

    low: float
    high: float
    least: float
    most: float
    log: bool
    centre: float | None

    @classmethod
    def of(cls, values: Any, log: bool = False, limits: Any = None, centre: Any = None) -> "Scale":
        """A limit that is not given leaves out outliers, and lies as far from the centre as the other."""
        given = _checked(limits, centre, log)
        known = np.asarray(values, float)
        known = known[np.isfinite(known)]
        if log and (not (known > 0).any() or (known < 0).any()):
            raise ValueError("log=True needs positive values.")
        known = known if len(known) else np.zeros(1)
        forth, back = (np.log, np.exp) if log else (np.positive, np.positive)
        bulk = known[known > 0] if log else known
        low, high = bulk[_within_fences(forth(bulk))]
        low = max(low, high / _WIDEST_RATIO) if log else low
        if centre is not None:
            reach = np.abs(forth([low, high]) - forth(centre)).max()
            low, high = min(low, back(forth(centre) - reach)), max(high, back(forth(centre) + reach))
            # A rate has no negative values to make room for.
            low = max(low, 0) if centre > 0 and known.min() >= 0 else low
        low, high = (own if limit is None else limit for own, limit in zip((low, high), given, strict=True))
        if low >= high:
            room = 0.1 if log else 0.1 * (max(abs(low), abs(high)) or 1)
            middle = high if given[1] is not None else low
            low = low if given[0] is not None else back(forth(middle) - room)
            high = high if given[1] is not None else back(forth(middle) + room)
        return cls(float(low), float(high), float(known.min()), float(known.max()), log, centre)

    def shown(self, values: np.ndarray) -> np.ndarray:
        """The values to draw. On a log scale a zero is clipped, and not left blank like a missing value."""
        return np.where(values == 0, self.low / 2, values) if self.log else values

    def colours(self, cmap: Any = None) -> dict[str, Any]:
        """The `cmap` and `norm` for matplotlib. Clipped values get colours of their own."""
        import matplotlib
        from matplotlib.colors import ListedColormap, LogNorm, Normalize

        ramp = matplotlib.colormaps.get_cmap(cmap or ("viridis" if self.centre is None else "RdBu_r"))
        if self.centre is not None:
            # Equal steps get equal colour on both sides, so uneven limits use only a part of the ramp.
            low, centre, high = (np.log if self.log else np.array)([self.low, self.centre, self.high])
            steps = np.linspace(low - centre, high - centre, 255)
            ramp = ListedColormap(ramp(0.5 + 0.42 * steps / np.abs(steps).max()))
        under, over = (_beyond(ramp(end)) for end in (0.0, 1.0))
        norm = (LogNorm if self.log else Normalize)(self.low, self.high)
        return {"cmap": ramp.with_extremes(under=under, over=over), "norm": norm}

    def bar(self, image: Any, label: str, **where: Any) -> None:
        """Add a colour bar, with an arrow that names the most extreme value at each end that clips."""
        below, above = self.least < self.low, self.most > self.high
        extend = ("neither", "min", "max", "both")[below + 2 * above]
        bar = image.figure.colorbar(image, label=label, extend=extend, **where)
        if self.log:
            ticks = log_ticks(self.low, self.high, self.centre)
            bar.set_ticks(ticks, labels=[written(tick, 4) for tick in ticks])
            bar.minorticks_off()
        for clips, text, y, align in (
            (below, f"min {written(self.least)}", -0.07, "top"),
            (above, f"max {written(self.most)}", 1.06, "bottom"),
        ):
            if clips:
                bar.ax.text(0, y, text, transform=bar.ax.transAxes, va=align, fontsize="small")


def log_ticks(low: float, high: float, centre: float | None = None, most: int = 9) -> list[float]:
    """At most `most` round numbers, about evenly spread on a log scale, and the centre if there is one."""
    from matplotlib.ticker import MaxNLocator

    first, last = int(np.floor(np.log10(low))), int(np.ceil(np.log10(high)))
    choices = [[digit * 10.0**k for k in range(first, last + 1) for digit in one] for one in _LEADING_DIGITS]
    choices += [
        [10.0**k for k in range(first, last + 1) if k % step == 0] for step in (1, 2, 3, 5, 10, 100, 200)
    ]
    if high / low < 2.5:
        choices = [list(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high))]
    inside = ([tick for tick in one if low / (1 + 1e-9) <= tick <= high * (1 + 1e-9)] for one in choices)
    ticks = next(one for one in inside if len(one) <= most)
    if centre is not None:
        ticks = [centre, *(tick for tick in ticks if abs(np.log(tick / centre)) > np.log(high / low) / 20)]
    return sorted(ticks)


def _checked(limits: Any, centre: Any, log: bool) -> tuple[float | None, float | None]:
    def is_valid(value: Any) -> bool:
        if not isinstance(value, Real):
            return value is None
        return (0 if log else -np.inf) < float(value) < np.inf

    kind = "positive, finite" if log else "finite"
    given: Any = (None, None) if limits is None else limits
    if np.shape(given) != (2,) or not all(map(is_valid, given)):
        raise ValueError(f"limits must be two {kind} numbers, of which either may be None; got {limits!r}.")
    if not is_valid(centre):
        raise ValueError(f"centre must be a {kind} number; got {centre!r}.")
    low, high = given
    if low is not None and high is not None and low >= high:
        raise ValueError(f"limits must go from low to high; got {limits!r}.")
    if centre is not None and (low is not None and centre < low or high is not None and centre > high):
        raise ValueError(f"centre {centre:g} must lie within the limits {limits!r}.")
    return low, high


def _within_fences(values: np.ndarray) -> np.ndarray:
    """The positions (2,) of the least and the greatest value that are no outliers."""
    order, tail = np.argsort(values), max(1, int(_TAIL * len(values))) if len(values) >= _FEWEST else 0
    ordered = values[order]
    low, high = ordered[tail], ordered[-1 - tail]
    # Where nearly all values are equal, the others are what there is to show.
    room = _FENCE * (high - low) or np.inf
    return order[[np.searchsorted(ordered, low - room), np.searchsorted(ordered, high + room, "right") - 1]]


def _beyond(colour: Any) -> tuple[float, float, float]:
    """A colour that stands out from the end of a ramp, and from the white of missing values."""
    red, green, blue = colour[:3]
    is_light, is_black = 0.3 * red + 0.6 * green + 0.1 * blue > 0.6, max(red, green, blue) < 0.35
    if is_light:
        return (1.0, 0.4, 0.0) if red > blue + 0.1 else (0.6, 0.6, 0.6)
    return (0.6, 0.6, 0.6) if is_black else (0.55 * red, 0.55 * green, 0.55 * blue)


def written(value: float, digits: int = 3) -> str:
    """A rounded number as plain text."""
    rounded = float(f"{value:.{digits}g}")
    size = f"{abs(rounded):,.0f}" if 1e3 <= abs(rounded) < 1e7 else f"{abs(rounded):g}"
    size = size.replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
    return f"\u2212{size}" if rounded < 0 else size
