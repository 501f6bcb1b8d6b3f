"""Plots of posteriors, training and predictions. Each returns its matplotlib axes."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from sivi_numpyro.diagnostics.draws import aligned_tables
from sivi_numpyro.diagnostics.maps import facets, maps, surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["densities", "facets", "index", "loss", "maps", "residual_qq", "surface"]

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_DEFAULT_PANELS = 9
_MAX_PANELS = 60


def densities(fits: Mapping[str, Any], *, parameters: Sequence[str] | None = None) -> np.ndarray:
    """Overlay the marginal densities of several fits, one panel per parameter. Returns the axes (panels,).

    Args:
        fits: {name: a `Posterior`, or draws {site: (S, ...)}}.
        parameters: Sites such as "beta", or scalars such as "delta[4]", for up to 60 panels.
            By default nine scalars, taken from each site in turn.
    """
    import matplotlib.pyplot as plt

    wanted = [parameters] if isinstance(parameters, str) else parameters
    tables = aligned_tables(fits, None if wanted is None else dict.fromkeys(map(_site, wanted)))
    labels = _panels(list(next(iter(tables.values()))), wanted)
    columns = min(3, len(labels))
    rows = -(-len(labels) // columns)
    figure = plt.figure(figsize=(max(3.2 * columns, 4.5), 2.3 * rows + 0.5), layout="constrained")
    axes = np.array([figure.add_subplot(rows, columns, index + 1) for index in range(len(labels))])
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
        ax.set(xlabel=label, ylim=(0, None), yticks=[])
        ax.locator_params(axis="x", nbins=4)
    for ax in axes[::columns]:
        ax.set_ylabel("Density")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return axes


def loss(fit: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the loss of a `Posterior` or of `SVI.run`, or plain losses (steps,), with a running median."""
    losses = getattr(fit, "losses", fit)
    if losses is None or np.ndim(losses) != 1 or not np.isfinite(losses).any():
        raise ValueError("There is no loss trace to plot: only a variational fit has one.")
    trace = pd.Series(np.asarray(losses, dtype=float)).where(np.isfinite)
    smooth = trace.rolling(max(1, len(trace) // 25), center=True, min_periods=1).median()
    ax = ax or _new_axes()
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
    """Plot the result of `fitted.total(..., by=...)` with its intervals. Further `by` columns give lines."""
    ax = ax or _new_axes()
    for name, rows, colour in _series(totals):
        ax.vlines(rows.index, rows["lower"], rows["upper"], color=colour, alpha=0.6)
        ax.plot(rows.index, rows["mean"], "o-", color=colour, linewidth=1, label=name)
    ax.set(xlabel=totals.index.names[0], ylabel=label)
    if totals["lower"].min() >= 0:
        ax.set_ylim(bottom=0)
    if totals.index.get_level_values(0).dtype.kind in "iu":
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if totals.index.nlevels > 1:
        ax.legend(frameon=False)
    return ax


def residual_qq(residuals: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """Plot `scores.quantile_residuals` (n,) against normal quantiles, with a pointwise 95% band."""
    values = np.asarray(residuals, dtype=float)
    if values.ndim != 1 or values.size == 0 or not np.isfinite(values).all():
        raise ValueError("residuals must be a one-dimensional array of finite numbers.")
    ranks = np.arange(1, len(values) + 1)
    lower, expected, upper = stats.norm.ppf(stats.beta.ppf([[0.025], [0.5], [0.975]], ranks, ranks[::-1]))
    ax = ax or _new_axes()
    ax.fill_between(expected, lower, upper, color="0.87", label="Pointwise 95% band")
    ax.plot(expected, expected, color="0.3", linewidth=1)
    ax.plot(expected, np.sort(values), ".", color=_COLOURS[0], markersize=4, label="Residuals")
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual")
    ax.legend(loc="upper left")
    return ax


def _new_axes() -> "Axes":
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6, 4.2), layout="constrained")[1]


def _series(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame, str]]:
    """A name, rows and colour for each combination of the index's levels after the first."""
    if not isinstance(table, pd.DataFrame) or not {"mean", "lower", "upper"} <= set(table.columns):
        raise ValueError("There is nothing to plot without the columns mean, lower and upper.")
    others = list(range(1, table.index.nlevels))
    groups = table.groupby(level=others if len(others) > 1 else 1) if others else [("", table)]
    return [
        (", ".join(map(str, np.atleast_1d(name))), rows.droplevel(others), colour)
        for (name, rows), colour in zip(groups, cycle(_COLOURS))
    ]


def _site(label: str) -> str:
    return label.partition("[")[0]


def _panels(labels: list[str], wanted: Sequence[str] | None) -> list[str]:
    if wanted is None:
        place_in_site = pd.Series(labels).groupby([_site(label) for label in labels]).cumcount()
        return [labels[index] for index in sorted(np.argsort(place_in_site, kind="stable")[:_DEFAULT_PANELS])]
    panels = []
    for name in wanted:
        matches = [label for label in labels if name in (label, _site(label))]
        if not matches:
            raise ValueError(f"There is no parameter {name!r}; they run from {labels[0]} to {labels[-1]}.")
        panels += matches
    if len(panels) > _MAX_PANELS:
        raise ValueError(f"parameters asks for {len(panels)} panels, and at most {_MAX_PANELS} can be drawn.")
    return panels
