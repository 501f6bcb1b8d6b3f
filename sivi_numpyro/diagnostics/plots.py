"""Plots of posteriors, training and predictions. Each returns its matplotlib axes."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from sivi_numpyro.diagnostics.contours import contours, is_surface
from sivi_numpyro.diagnostics.draws import aligned_tables
from sivi_numpyro.diagnostics.maps import band_maps, combined, facets, maps, surface
from sivi_numpyro.diagnostics.residual_plots import residual_qq, residuals
from sivi_numpyro.diagnostics.ticks import (
    as_times,
    is_ordered,
    label_axes,
    legend,
    name_each,
    new_axes,
    panels,
    positions,
)
from sivi_numpyro.gis.optional import has_geometry

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "densities",
    "effect",
    "facets",
    "index",
    "loss",
    "maps",
    "marginal",
    "residual_qq",
    "residuals",
    "surface",
]

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES: tuple[Any, ...] = ("-", "--", "-.", ":")
# Three rows of three.
_DEFAULT_PANELS = 9
# Beyond these, panels are too small to read, names and bands overlap, and a rug is a solid line.
_MAX_PANELS, _MAX_NAMED_LEVELS, _MAX_BANDS, _MAX_RUG = 60, 60, 12, 2000


def densities(fits: Mapping[str, Any], *, parameters: Sequence[str] | None = None) -> np.ndarray:
    """Overlay the marginal densities of several fits, one panel per parameter. Returns the axes (panels,).

    Args:
        fits: {name: a `Posterior`, or draws {site: (S, ...)}}.
        parameters: Sites such as "beta", or scalars such as "delta[4]", for up to 60 panels.
            By default nine scalars, taken from each site in turn.
    """
    wanted = [parameters] if isinstance(parameters, str) else parameters
    tables = aligned_tables(fits, None if wanted is None else dict.fromkeys(map(_site, wanted)))
    labels = _chosen(list(next(iter(tables.values()))), wanted)
    axes = panels(len(labels), 3, (3.2 if len(labels) > 1 else 4.5, 2.3), margin=(0, 0.5))
    for ax, label in zip(axes, labels, strict=True):
        ends = np.array([table[label].quantile([0.002, 0.998]) for table in tables.values()])
        for (name, table), colour, dash, own in zip(tables.items(), cycle(_COLOURS), cycle(_DASHES), ends):
            style: dict[str, Any] = {"color": colour, "linestyle": dash, "label": name}
            if own[0] == own[1]:
                ax.axvline(own[0], **style)
                continue
            # Each curve gets a grid of its own, or a narrow one could fall between the points.
            grid = np.linspace(own[0], own[1], 200)
            ax.plot(grid, stats.gaussian_kde(table[label])(grid), **style)
        ax.set(ylim=(0, None), yticks=[])
        label_axes(ax, label)
        ax.locator_params(axis="x", nbins=4)
    for ax in axes[::3]:
        ax.set_ylabel("Density")
    handles = axes[0].get_legend_handles_labels()
    axes[0].figure.legend(*handles, loc="outside upper center", ncols=4, frameon=False)
    return axes


def loss(fit: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the loss of a `Posterior` or of `SVI.run`, or plain losses (steps,), with a running median."""
    losses = getattr(fit, "losses", fit)
    if losses is None or np.ndim(losses) != 1 or not np.isfinite(losses).any():
        raise ValueError("There is no loss trace to plot: only a variational fit has one.")
    trace = pd.Series(np.asarray(losses, dtype=float)).where(np.isfinite)
    smooth = trace.rolling(max(1, len(trace) // 25), center=True, min_periods=1).median()
    ax = ax or new_axes()
    ax.plot(trace, color="0.75", linewidth=0.6, label="Each step")
    ax.plot(smooth, color=_COLOURS[0], label="Running median")
    # The first losses can be thousands of times the rest, and would flatten the part that matters.
    low, high = trace.min(), trace.iloc[len(trace) // 10 :].quantile(0.99)
    if high > low and trace.max() > high + 2 * (high - low):
        ax.set_ylim(low - 0.1 * (high - low), high + (high - low))
    ax.set(xlabel="Step", ylabel="Loss (negative bound)")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(loc="upper right")
    return ax


def index(totals: pd.DataFrame, *, label: str = "Total", ax: "Axes | None" = None) -> "Axes":
    """Plot the result of `fitted.total(..., by=...)` with its intervals. Further columns give colours.

    The points are the medians, which a few large draws cannot move, or the means of a table that has none.
    """
    series, ax = _series(totals), ax or new_axes()
    centre = "median" if "median" in totals else "mean"
    first = totals.index.get_level_values(0).unique()
    # Labels that were put in an order of their own, such as by size, keep it.
    keeps_order = not is_ordered(first) and not first.is_monotonic_increasing
    places = positions(ax, pd.CategoricalIndex(first, list(first)) if keeps_order else first)
    for name, rows, colour in series:
        x = places[first.get_indexer(rows.index)]
        ax.vlines(x, rows["lower"], rows["upper"], color=colour, alpha=0.6)
        # Categories have no order for a line to follow.
        ax.plot(x, rows[centre], "o-" if is_ordered(first) else "o", color=colour, linewidth=1, label=name)
    label_axes(ax, totals.index.names[0])
    ax.set_ylabel(label)
    if totals["lower"].min() >= 0:
        ax.set_ylim(bottom=0)
    if totals.index.nlevels > 1:
        legend(ax)
    return ax


def effect(
    fitted: Any,
    term: str,
    frame: Any = None,
    *,
    level: float = 0.95,
    outline: Any = None,
    exceed: float | None = None,
) -> np.ndarray:
    """Plot a term of a fitted `SpatialGLMM` on the link scale, with its interval. Returns the axes (panels,).

    A smooth or a series gives curves with bands, a smooth of two covariates contours, and groups their levels
    in order. A field, or areas with their polygons, gives maps of the lower end, the mean and the upper end,
    in a row for each time if it varies in time.

    Args:
        fitted, term, level: As in `FittedGLMM.effect`.
        frame: Where to map it: a table or raster for a field, a GeoDataFrame for areas or groups.
        outline: As in `surface`.
        exceed: Map the probability that the effect is above this value instead.
    """
    if frame is None and exceed is not None:
        raise ValueError("exceed gives a map, so it needs a frame.")
    if frame is None:
        return _curves_or_levels(fitted.effect(term, level=level), term)
    needed, coords = fitted.columns_for(term=term), list(fitted.coords or ())
    table = fitted.siting.table(frame, needed)
    is_field = bool(coords) and set(coords) <= set(needed)
    if not (is_field or has_geometry(table)):
        raise ValueError(f"{term} can be mapped only on a GeoDataFrame; leave out the frame to plot it.")
    effects = fitted.effect(term, table, level=level, exceed=exceed)
    if not (known := effects["mean"].notna().to_numpy()).any():
        raise ValueError(f"No row of the frame has an effect of {term} to map.")
    table = (table if isinstance(table, pd.DataFrame) else table.to_pandas())[known]
    times = [name for name in needed if name not in coords]
    if not is_field:
        # An area's time is the column that differs between the rows of one polygon.
        most = table[needed].groupby(table.geometry.to_wkb().to_numpy()).nunique().max()
        times = list(most.index[most > 1])
    by = combined(table[times]) if times else None
    places, crs = (table, None) if has_geometry(table) else (table[coords], fitted.crs)
    if exceed is None:
        return band_maps(places, effects[known], by, f"Effect of {term}", outline, crs)
    style: dict[str, Any] = {"centre": 0.5, "limits": (0, 1), "outline": outline, "crs": crs}
    chances, label = effects["exceedance"][known], f"Probability that {term} is above {exceed:g}"
    if by is None:
        return np.array([surface(places, chances, label=label, **style)])
    return facets(places, chances, by, label=label, **style)


def marginal(
    fitted: Any, frame: Any, column: str, *, ax: "Axes | None" = None, curve: Any = None, **options: Any
) -> "Axes":
    """Plot `fitted.marginal` on the column's own axis, with its interval and a rug of the frame's values.

    Args:
        curve: Its result, if that is at hand.
        **options: Those of `FittedGLMM.marginal`.
    """
    curve, ax = fitted.marginal(frame, column, **options) if curve is None else curve, ax or new_axes()
    x, ordered = positions(ax, curve.index), is_ordered(curve.index)
    x, curve = x.sort_values(), curve.iloc[x.argsort()]
    own = as_times(frame[column]).dropna() if column in getattr(frame, "columns", ()) else x[:0]
    is_sparse = len(x) <= 2 or x.isin(own).all() and _has_gaps(x)
    is_curve = ordered and not is_sparse and fitted.kind_of(column) != "factor"
    _interval(ax, x, curve, "median", is_curve, color=_COLOURS[0])
    if ordered and not is_curve:
        name_each(ax, x)
    if ordered and len(x) > 2 and len(own) and own.dtype.kind in "iufM":
        rug = np.random.default_rng(0).permutation(own.unique().to_numpy())[:_MAX_RUG]
        ax.plot(
            rug, np.full(len(rug), 0.015), "|", color="0.2", alpha=0.3, transform=ax.get_xaxis_transform()
        )
    likelihood, scale = fitted.spec.likelihood, options.get("scale", "response")
    subject = options.get("part") or likelihood.predicted or fitted.spec.response
    if scale == "link":
        subject += ", on the link scale"
    elif scale == "response" and fitted.spec.trials and not fitted.spec.source and not options.get("part"):
        subject += " per trial"
    label_axes(ax, column, f"Mean of {subject}")
    return ax


def _has_gaps(x: pd.Index) -> bool:
    """Whether a few ascending values lie so unevenly that a line would claim to know what is between them."""
    steps = np.diff(x.to_numpy())
    return 0 < len(steps) < _MAX_NAMED_LEVELS // 2 and bool(steps.max() > 1.5 * steps.min())


def _interval(ax: "Axes", x: Any, rows: pd.DataFrame, centre: str, is_curve: bool, **style: Any) -> None:
    """A line in a band, or points with bars."""
    if is_curve:
        ax.fill_between(x, rows["lower"], rows["upper"], color=style["color"], alpha=0.2, linewidth=0)
    else:
        ax.vlines(x, rows["lower"], rows["upper"], color=style["color"], alpha=0.6)
    ax.plot(x, rows[centre], "-" if is_curve else "o", markersize=5, **style)


def _curves_or_levels(table: pd.DataFrame, term: str) -> np.ndarray:
    if is_surface(table):
        return contours(table, term)
    if table.index.get_level_values(-1).dtype.kind in "fM":
        ax, curves = new_axes(), _series(table.swaplevel() if table.index.nlevels > 1 else table)
        for k, (name, rows, colour) in enumerate(curves):
            x = positions(ax, rows.index)
            if len(curves) > _MAX_BANDS:
                ax.plot(x, rows["mean"], color=_COLOURS[0], linewidth=0.6, alpha=0.5, label=name)
            elif _has_gaps(x):
                aside = 0.6 * np.diff(x.to_numpy()).min() * (k - (len(curves) - 1) / 2) / len(curves)
                _interval(ax, x + aside, rows, "mean", False, color=colour, label=name)
            else:
                _interval(ax, x, rows, "mean", True, color=colour, label=name)
                ax.lines[-1].set_linestyle(_DASHES[k // len(_COLOURS)])
        ax.axhline(0, color="0.5", linewidth=0.6)
        label_axes(ax, table.index.names[-1], f"Effect of {term}")
        if table.index.nlevels > 1 and len(curves) <= _MAX_BANDS:
            ax.figure.set_figwidth(8)  # type: ignore[union-attr]
            legend(ax, table.index.names[0], loc="upper left", bbox_to_anchor=(1, 1))
        return np.array([ax])
    series = _series(table)
    order = series[0][1]["mean"].sort_values().index
    is_named, places = len(order) <= _MAX_NAMED_LEVELS, np.arange(len(order))
    height = 1.5 + 0.16 * len(order) if is_named else 4.2
    axes = panels(len(series), len(series), (3.5, height), margin=(1.5, 0), sharey=True)
    for ax, (name, rows, _) in zip(axes, series, strict=True):
        rows = rows.loc[order]
        ax.hlines(places, rows["lower"], rows["upper"], color=_COLOURS[5], linewidth=1.5 if is_named else 0.3)
        ax.plot(rows["mean"], places, ".", color=_COLOURS[0], markersize=7 if is_named else 2)
        ax.axvline(0, color="0.5", linewidth=0.6)
        label_axes(ax, name or f"Effect of {term}")
    label_axes(axes[0], y=order.name if is_named else f"{order.name}, by rank")
    if is_named:
        axes[0].set_yticks(places, order, fontsize="small", parse_math=False)
    return axes


def _series(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame, str]]:
    """A name, rows and colour for each combination of the index's levels after the first."""
    if not isinstance(table, pd.DataFrame) or not {"mean", "lower", "upper"} <= set(table.columns):
        raise ValueError("There is nothing to plot without the columns mean, lower and upper.")
    others = list(range(1, table.index.nlevels))
    groups = table.groupby(level=others if len(others) > 1 else 1, sort=False) if others else [("", table)]
    return [
        (", ".join(map(str, np.atleast_1d(name))), rows.droplevel(others), colour)
        for (name, rows), colour in zip(groups, cycle(_COLOURS))
    ]


def _site(label: str) -> str:
    return label.partition("[")[0]


def _chosen(labels: list[str], wanted: Sequence[str] | None) -> list[str]:
    if wanted is None:
        place_in_site = pd.Series(labels).groupby([_site(label) for label in labels]).cumcount()
        return [labels[index] for index in sorted(np.argsort(place_in_site, kind="stable")[:_DEFAULT_PANELS])]
    chosen = []
    for name in wanted:
        matches = [label for label in labels if name in (label, _site(label))]
        if not matches:
            raise ValueError(f"There is no parameter {name!r}; they run from {labels[0]} to {labels[-1]}.")
        chosen += matches
    if len(chosen) > _MAX_PANELS:
        raise ValueError(f"parameters asks for {len(chosen)} panels, and at most {_MAX_PANELS} can be drawn.")
    return chosen
