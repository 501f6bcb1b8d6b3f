"""Maps of values at points, on grids and in polygons."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sivi_numpyro.diagnostics.colours import Scale
from sivi_numpyro.diagnostics.places import Places
from sivi_numpyro.diagnostics.ticks import label_axes, new_axes
from sivi_numpyro.gis.optional import is_raster
from sivi_numpyro.gis.rasters import Raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More maps than this would be too small to read.
_MAX_FACETS = 60


def surface(
    coords: Any,
    values: ArrayLike,
    *,
    label: str = "Value",
    cmap: str | None = None,
    ax: "Axes | None" = None,
    log: bool = False,
    outline: Any = None,
    crs: Any = None,
    limits: tuple[float | None, float | None] | None = None,
    centre: float | None = None,
) -> "Axes":
    """Map values (n,): in polygons, as cells if the sites lie on a grid (gaps allowed), or else as points.

    Args:
        coords: Sites (n, 2), whose column names label the axes, or a GeoDataFrame.
        values: NaN is left blank.
        label, cmap, ax: The colour bar's label, the colours, and the axes to draw in.
        log: Whether colours follow the logarithm, as suits densities and risks.
        outline: A GeoDataFrame of borders or coasts to draw on top, in any CRS.
        crs: That of plain `coords`, for the axes' units and aspect.
        limits: The ends of the colour scale. By default, or where one is None, it leaves out far outliers.
            Values beyond it get a colour of their own, and the bar gets an arrow with the most extreme.
        centre: Makes the colours diverge from this value, such as 1 for a relative risk.
    """
    places = Places(coords, crs)
    heights = places.values(values)
    scale = Scale.of(heights, log, limits, centre)
    ax = ax or new_axes()
    _draw(places, heights, ax, label, cmap, scale, outline)
    return ax


def maps(
    coords: Any,
    mean: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    *,
    log: bool = False,
    outline: Any = None,
    crs: Any = None,
    limits: tuple[float | None, float | None] | None = None,
    centre: float | None = None,
) -> np.ndarray:
    """Map a posterior mean (n,) and sd (n,) side by side, each as `surface` does. Returns the two axes.

    A prediction on a GeoDataFrame or a raster holds all three, and can be passed alone. `limits` and
    `centre` apply to the mean.
    """
    import matplotlib.pyplot as plt

    if is_raster(coords):
        raster = Raster(coords)
        if len(raster.data.dims) > 2:
            raise ValueError(
                f"The raster has the dimensions {list(raster.data.dims)}; select one layer to map."
            )
        cells = raster.cells(["mean", "sd"])[0]
        coords, mean, sd, crs = cells[[raster.x, raster.y]], cells.get("mean"), cells.get("sd"), raster.crs
    elif isinstance(coords, pd.DataFrame) and mean is None and sd is None:
        mean, sd = coords.get("mean"), coords.get("sd")
    if mean is None or sd is None:
        raise ValueError("Give mean and sd, or a prediction on a GeoDataFrame or a raster.")
    places = Places(coords, crs)
    mean, sd = places.values(mean), places.values(sd)
    scales = Scale.of(mean, log, limits, centre), Scale.of(sd, log)
    _, axes = plt.subplots(1, 2, figsize=(11, 4.6), layout="compressed", sharex=True, sharey=True)
    _draw(places, mean, axes[0], "Posterior mean", None, scales[0], outline)
    _draw(places, sd, axes[1], "Posterior sd", "magma", scales[1], outline)
    axes[1].set_ylabel("")
    return axes


def facets(
    coords: Any,
    values: ArrayLike,
    by: ArrayLike,
    *,
    label: str = "Value",
    cmap: str | None = None,
    log: bool = False,
    outline: Any = None,
    crs: Any = None,
    limits: tuple[float | None, float | None] | None = None,
    centre: float | None = None,
) -> np.ndarray:
    """One map for each value of `by` (n,), such as the year, on one colour scale. Returns the axes (panels,).

    The other arguments are those of `surface`.
    """
    places = Places(coords, crs)
    heights = places.values(values)
    if np.shape(by) != heights.shape:
        raise ValueError(f"by must be shaped {heights.shape} to match coords; got {np.shape(by)}.")
    panels = [(title, heights, rows) for title, rows in _split(by, _MAX_FACETS)]
    columns = len(panels) if len(panels) <= 4 else int(np.ceil(np.sqrt(len(panels))))
    return _panels(places, panels, columns, label, outline, Scale.of(heights, log, limits, centre), cmap)


def band_maps(coords: Any, table: pd.DataFrame, by: Any, label: str, outline: Any, crs: Any) -> np.ndarray:
    """The `lower`, `mean` and `upper` of `table` on one scale about zero, a row for each value of `by`."""
    places, names = Places(coords, crs), ("lower", "mean", "upper")
    heights = {name: places.values(table[name]) for name in names}
    parts = [("", True)] if by is None else _split(by, _MAX_FACETS // 3)
    panels = [(f"{title} {name}".strip(), heights[name], rows) for title, rows in parts for name in names]
    label = textwrap.fill(label, 30 * len(parts))
    axes = _panels(places, panels, 3, label, outline, Scale.of(list(heights.values()), centre=0), None)
    axes[0].figure.axes[-1].yaxis.label.set_parse_math(False)
    return axes


def combined(table: pd.DataFrame) -> pd.Series:
    """One label for each row's values, which sorts as they do; missing if any of them is."""
    if table.shape[1] == 1:
        return table.iloc[:, 0]
    groups = table.groupby(list(table.columns), observed=True)
    titles = [", ".join(str(value).removesuffix(".0") for value in key) for key in groups.size().index]
    return pd.Series(pd.Categorical.from_codes(groups.ngroup().fillna(-1).astype(int), titles), table.index)


def _split(by: Any, most: int) -> list[tuple[str, Any]]:
    """The title and the mask (n,) of each value."""
    panel, titles = pd.factorize(pd.Series(by), sort=True)
    if not 0 < len(titles) <= most:
        raise ValueError(f"by has {len(titles)} values, and maps can be drawn for 1 to {most}.")
    return [(title.removesuffix(".0"), panel == k) for k, title in enumerate(titles.astype(str))]


def _panels(
    places: Places, panels: list[Any], columns: int, label: str, outline: Any, scale: Scale, cmap: str | None
) -> np.ndarray:
    """A map for each (title, values, mask of rows), with one colour bar."""
    import matplotlib.pyplot as plt

    rows = -(-len(panels) // columns)
    size = (3 * columns + 1.2, 2.7 * rows + 0.5)
    figure, grid = plt.subplots(
        rows, columns, figsize=size, layout="compressed", sharex=True, sharey=True, squeeze=False
    )
    axes, colours = grid.ravel()[: len(panels)], scale.colours(cmap)
    for k, (ax, (title, values, mask)) in enumerate(zip(axes, panels, strict=True)):
        image = places.draw(ax, scale.shown(values), mask, **colours)
        places.finish(ax, outline)
        ax.set_title(title, parse_math=False)
        # A panel with none below it keeps its ticks, even above the last row.
        is_lowest, xlabel = k + columns >= len(panels), ax.get_xlabel()
        ax.label_outer()
        if is_lowest:
            ax.tick_params(labelbottom=True)
            label_axes(ax, xlabel)
    for ax in grid.ravel()[len(panels) :]:
        ax.set_visible(False)
    scale.bar(image, label, ax=list(grid.ravel()), shrink=min(1, 1.6 / rows))
    return axes


def _draw(
    places: Places, values: np.ndarray, ax: "Axes", label: str, cmap: str | None, scale: Scale, outline: Any
) -> None:
    image = places.draw(ax, scale.shown(values), **scale.colours(cmap))
    places.finish(ax, outline)
    scale.bar(image, label, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
