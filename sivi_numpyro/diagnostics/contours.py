"""Contour plots of an effect over two covariates."""

import numpy as np
import pandas as pd

from sivi_numpyro.diagnostics.ticks import label_axes, panels, positions


def is_surface(table: pd.DataFrame) -> bool:
    """Whether a table of effects is indexed by two numbers or dates."""
    index = table.index
    return index.nlevels == 2 and all(index.get_level_values(k).dtype.kind in "fM" for k in range(2))


def contours(table: pd.DataFrame, term: str) -> np.ndarray:
    """Draw the mean and the sd of an effect on a grid, which is blank where it has no row. Returns 2 axes."""
    from matplotlib.ticker import MaxNLocator

    axes = panels(2, 2, (5, 4), sharex=True, sharey=True)
    reach = table["mean"].abs().max()
    shown: tuple[tuple[str, str, str, dict[str, float]], ...] = (
        ("mean", f"Effect of {term}", "RdBu_r", {"vmin": -reach, "vmax": reach}),
        ("sd", "Posterior sd", "viridis", {}),
    )
    for ax, (column, label, cmap, limits) in zip(axes, shown, strict=True):
        grid = table[column].unstack(0).sort_index().sort_index(axis=1)
        levels = MaxNLocator(10).tick_values(table[column].min(), table[column].max())
        filled = ax.contourf(
            positions(ax, grid.columns), grid.index, grid.to_numpy(), levels, cmap=cmap, **limits
        )
        ax.contour(filled, colors="0.25", linewidths=0.4)
        ax.figure.colorbar(filled, ax=ax).set_label(label, parse_math=False)
        label_axes(ax, table.index.names[0])
    label_axes(axes[0], y=table.index.names[1])
    return axes
