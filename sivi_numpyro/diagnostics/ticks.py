"""How an axis shows a column: its name, and ticks for its numbers, dates or levels.

Names and levels come from users' files, so dollar signs in them are text and never mathematics.
"""

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ISO_DATE = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d\S*)?"
# More levels, or longer names, would overlap or leave no room for the panel.
_MOST_NAMED, _LONGEST_NAME = 25, 24
# About this many letters stand side by side under a small panel.
_LETTERS = 42


def new_axes() -> "Axes":
    """Those of a figure with one panel."""
    return panels(1, 1, (6, 4.2))[0]


def panels(
    count: int, across: int, size: tuple[float, float], margin: tuple[float, float] = (0, 0), **sharing: Any
) -> np.ndarray:
    """The axes (count,) of a new figure, up to `across` in a row. `size` is a panel's, in inches."""
    import matplotlib.pyplot as plt

    across = min(across, count)
    down = -(-count // across)
    inches = margin[0] + size[0] * across, margin[1] + size[1] * down
    _, grid = plt.subplots(down, across, figsize=inches, layout="constrained", squeeze=False, **sharing)
    for spare in grid.flat[count:]:
        spare.remove()
    return grid.ravel()[:count]


def is_ordered(values: Any) -> bool:
    """Whether they are numbers or times, and not levels."""
    return as_times(values).dtype.kind in "iufM"


def as_times(values: Any) -> pd.Index:
    """Periods and dates, also as text, become times, and durations days. The rest stay as they are."""
    index = pd.Index(values)
    if index.dtype.kind == "m":
        return index / pd.Timedelta(days=1)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind == "O" and index.dropna().unique().astype(str).str.fullmatch(_ISO_DATE).all():
        times = pd.to_datetime(index.astype(str), format="ISO8601", errors="coerce", utc=True)
        return times.tz_localize(None) if times.isna().sum() == index.isna().sum() else index
    return index


def positions(ax: "Axes", values: Any) -> pd.Index:
    """Where the values (n,) go on the x axis, which gets ticks to suit. Levels go at 0, 1, 2 and so on."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    x = as_times(values)
    if x.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return x
    if x.dtype.kind in "iuf":
        is_whole = bool((x.to_numpy(float) % 1 == 0).all())
        is_short = 0.1 < abs(x.to_numpy(float)).max() < 1e4
        ax.xaxis.set_major_locator(MaxNLocator(7 if is_short else 4, steps=[1, 2, 5, 10], integer=is_whole))
        ax.ticklabel_format(axis="x", useOffset=False)
        return x
    levels = list(x.unique().sort_values()) if isinstance(x, pd.CategoricalIndex) else _in_order(x.unique())
    _name_levels(ax, list(map(str, levels)))
    return pd.Index(pd.Index(levels, dtype=object).get_indexer(x.astype(object)))


def name_each(ax: "Axes", x: pd.Index) -> None:
    """A tick at each of a few ascending numbers, such as the years of a survey, if there is room."""
    ax.margins(x=0.5 / len(x))
    if x.dtype.kind in "iuf" and len(x) > 1 and (room := np.diff(x).min() / np.ptp(x)) > 1 / _MOST_NAMED:
        names = [f"{value:g}" for value in x]
        ax.set_xticks(x, names, rotation=90 if max(map(len, names)) >= 0.8 * room * _LETTERS else 0)


def _in_order(levels: Any) -> list[Any]:
    """Sorted as people count, so that plot 2 comes before plot 10."""
    return sorted(levels, key=lambda one: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(one)))


def label_axes(ax: "Axes", x: Any = None, y: Any = None) -> None:
    """Name either axis, on several lines if the name is long."""
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y)):
        if text is not None:
            setter(textwrap.fill(str(text), _LETTERS), parse_math=False)


def legend(ax: "Axes", title: Any = None, **where: Any) -> None:
    """A legend of the lines that have names."""
    box = ax.legend(title=title, frameon=False, **where)
    for text in (*box.get_texts(), box.get_title()):
        text.set_parse_math(False)


def _name_levels(ax: "Axes", names: Sequence[str]) -> None:
    """Upright if they fit, on a few lines if need be, and otherwise slanted. Of many, only some are named."""
    places = np.arange(len(names))[:: -(-len(names) // _MOST_NAMED)]
    shown, width = [names[at] for at in places], max(_LETTERS // len(places) - 1, 1)
    lines = [textwrap.wrap(name, width, break_long_words=False) or [""] for name in shown]
    if all(len(own) <= 3 and max(map(len, own)) <= width for own in lines):
        ax.set_xticks(places, ["\n".join(own) for own in lines], parse_math=False)
    else:
        half = _LONGEST_NAME // 2
        short = [
            name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}" for name in shown
        ]
        slant: dict[str, Any] = {"rotation": 45 if len(places) <= 12 else 90, "rotation_mode": "anchor"}
        ax.set_xticks(places, short, parse_math=False, fontsize="small", ha="right", va="center", **slant)
    ax.set_xlim(-0.6, len(names) - 0.4)
