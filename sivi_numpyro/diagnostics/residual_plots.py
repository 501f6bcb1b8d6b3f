"""Quantile residuals against normal quantiles, fitted values, covariates and the map."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from sivi_numpyro.diagnostics.colours import log_ticks, written
from sivi_numpyro.diagnostics.maps import surface
from sivi_numpyro.diagnostics.ticks import is_ordered, label_axes, new_axes, panels, positions
from sivi_numpyro.gis.optional import has_geometry

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINT, _MEAN = "#0072B2", "#D55E00"
# A dozen bins show a curve. More means or points would hide each other, and more covariates pass 8 rows.
_BINS, _MOST_MEANS, _MOST_POINTS, _MOST_COVARIATES = 12, 100, 20_000, 21


def residuals(fitted: Any, frame: Any, *, seed: int = 0, outline: Any = None) -> np.ndarray:
    """Plot `fitted.residuals` against normal quantiles, expected values, the map, covariates and time.

    Orange points are means of bins or levels, with 95% bars that should mostly cross zero. Returns the axes.
    A row counts as often as `fitted.repeated_rows` repeats it.
    """
    needed, coords = fitted.columns_for(scale="observation"), list(fitted.coords or ())
    table = fitted.repeated_rows(fitted.siting.table(frame, needed))
    found = fitted.residuals(table, seed=seed, with_expected=True)
    known = found["residual"].notna().to_numpy()
    table, values, expected = table[known], found["residual"][known].to_numpy(), found["expected"][known]
    names = [name for name in needed if name not in coords][:_MOST_COVARIATES]
    has_map = bool(coords) or has_geometry(table)
    count = 2 + has_map + len(names)
    axes = panels(count, 2 if count in (2, 4) else 3, (4, 3.2))
    residual_qq(values, ax=axes[0])
    _against(axes[1], expected.rename("Expected response"), values)
    if expected.min() > 0 and expected.max() > max(100 * expected.min(), 5 * expected.median()):
        axes[1].set_xscale("log")
        ticks = log_ticks(expected.min(), expected.max(), most=5)
        axes[1].set_xticks(ticks, list(map(written, ticks)))
        axes[1].minorticks_off()
    if has_map:
        places, crs = (table[coords], fitted.crs) if coords else (table, None)
        # Rows at one place are pooled into one standard normal value, or the last would hide the others.
        same = [places[name].to_numpy() for name in coords] or places.geometry.to_wkb().to_numpy()
        place = pd.Series(values).groupby(same).ngroup().to_numpy()
        pooled = np.bincount(place, values) / np.sqrt(np.bincount(place))
        first = np.unique(place, return_index=True)[1]
        style: dict[str, Any] = {"centre": 0, "limits": (-3, 3), "outline": outline, "crs": crs}
        surface(places.iloc[first], pooled, label="Residual at each place", ax=axes[2], **style)
    for ax, name in zip(axes[2 + has_map :], names, strict=True):
        _against(ax, table[name], values)
    return axes


def residual_qq(residuals: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """Plot quantile residuals (n,) against normal quantiles, with a pointwise 95% band."""
    values = np.asarray(residuals, dtype=float)
    if values.ndim != 1 or values.size == 0 or not np.isfinite(values).all():
        raise ValueError("residuals must be a one-dimensional array of finite numbers.")
    ranks = np.arange(1, len(values) + 1)
    lower, expected, upper = stats.norm.ppf(stats.beta.ppf([[0.025], [0.5], [0.975]], ranks, ranks[::-1]))
    ax = ax or new_axes()
    ax.fill_between(expected, lower, upper, color="0.87", label="Pointwise 95% band")
    ax.plot(expected, expected, color="0.3", linewidth=1)
    ax.plot(expected, np.sort(values), ".", color=_POINT, markersize=4, label="Residuals")
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual")
    ax.legend(loc="upper left")
    return ax


def _against(ax: "Axes", column: pd.Series, values: np.ndarray) -> None:
    x, ordered = pd.Series(positions(ax, column)), is_ordered(column)
    bins, levels = pd.factorize(x, sort=True)
    if ordered and len(levels) > 2 * _BINS:
        bins = ((x.rank(method="min") - 1) * _BINS // len(x)).to_numpy()
    shown = np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS]
    across = x[shown] if ordered else x[shown] + np.linspace(-0.25, 0.25, len(shown))
    ax.plot(across, values[shown], ".", color=_POINT, markersize=3, alpha=0.3)
    groups = pd.DataFrame({"x": x, "value": values}).groupby(bins)
    if groups.ngroups <= _MOST_MEANS:
        errors = 1.96 / np.sqrt(groups.size())
        ax.errorbar(groups["x"].median(), groups["value"].mean(), errors, fmt="o", color=_MEAN, markersize=3)
    ax.axhline(0, color="0.3", linewidth=0.8)
    label_axes(ax, column.name, "Quantile residual")
