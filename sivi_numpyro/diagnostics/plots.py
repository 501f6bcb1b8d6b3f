"""Plots of posteriors, training and predictions. Each returns its matplotlib axes."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from sivi_numpyro.diagnostics.draws import aligned_tables
from sivi_numpyro.diagnostics.grids import as_raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["densities", "loss", "maps", "residual_qq", "surface"]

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


def surface(
    coords: ArrayLike,
    values: ArrayLike,
    *,
    label: str = "Value",
    cmap: str = "viridis",
    ax: "Axes | None" = None,
) -> "Axes":
    """Map values (n,) at sites (n, 2): as cells if the sites lie on a grid, gaps allowed, or else as points.

    The axes take their labels from the columns of `coords` if it is a data frame. NaN values are left blank.
    """
    sites, heights = np.asarray(coords, dtype=float), np.asarray(values, dtype=float)
    if sites.ndim != 2 or sites.shape[1] != 2 or len(sites) == 0:
        raise ValueError(f"coords must be shaped (sites, 2); got {sites.shape}.")
    if not np.isfinite(sites).all():
        raise ValueError(f"coords is missing or infinite in row {np.isfinite(sites).all(axis=1).argmin()}.")
    if heights.shape != (len(sites),):
        raise ValueError(
            f"The values to map must be shaped ({len(sites)},) to match coords; got {heights.shape}."
        )
    ax = ax or _new_axes()
    raster = as_raster(sites, heights)
    image: Any
    if raster is None:
        area = float(np.clip(20_000 / len(sites), 1, 40))
        image = ax.scatter(
            sites[:, 0], sites[:, 1], c=heights, s=area, cmap=cmap, linewidths=0, rasterized=True
        )
    else:
        image = ax.pcolormesh(*raster, cmap=cmap, shading="nearest", rasterized=True)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    x_name, y_name = getattr(coords, "columns", ("x", "y"))
    ax.set(xlabel=x_name, ylabel=y_name, aspect="equal")
    ax.locator_params(nbins=5)
    return ax


def maps(coords: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> np.ndarray:
    """Map a posterior mean (n,) and sd (n,) side by side, each as `surface` does. Returns the two axes."""
    import matplotlib.pyplot as plt

    _, axes = plt.subplots(1, 2, figsize=(11, 4.2), layout="compressed", sharex=True, sharey=True)
    surface(coords, mean, label="Posterior mean", ax=axes[0])
    surface(coords, sd, label="Posterior sd", cmap="magma", ax=axes[1]).set_ylabel("")
    return axes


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
