"""Maps of values at points, on grids and in polygons."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sivi_numpyro.diagnostics.places import Places
from sivi_numpyro.gis.optional import is_raster
from sivi_numpyro.gis.rasters import Raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_FACETS = 60


def surface(
    coords: Any,
    values: ArrayLike,
    *,
    label: str = "Value",
    cmap: str = "viridis",
    ax: "Axes | None" = None,
    log: bool = False,
    outline: Any = None,
    crs: Any = None,
) -> "Axes":
    """Map values (n,): in polygons, as cells if the sites lie on a grid (gaps allowed), or else as points.

    Args:
        coords: Sites (n, 2), whose column names label the axes, or a GeoDataFrame.
        values: NaN is left blank.
        label, cmap, ax: The colour bar's label, the colours, and the axes to draw in.
        log: Whether colours follow the logarithm, as suits densities and risks.
        outline: A GeoDataFrame of borders or coasts to draw on top, in any CRS.
        crs: That of plain `coords`, for the axes' units and aspect.
    """
    import matplotlib.pyplot as plt

    places = Places(coords, crs)
    heights = places.values(values)
    ax = ax or plt.subplots(figsize=(6, 4.2), layout="constrained")[1]
    _draw(places, heights, ax, label, cmap, log, outline)
    return ax


def maps(
    coords: Any,
    mean: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    *,
    log: bool = False,
    outline: Any = None,
    crs: Any = None,
) -> np.ndarray:
    """Map a posterior mean (n,) and sd (n,) side by side, each as `surface` does. Returns the two axes.

    A prediction on a GeoDataFrame or a raster holds all three, and can be passed alone.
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
    _, axes = plt.subplots(1, 2, figsize=(11, 4.6), layout="compressed", sharex=True, sharey=True)
    _draw(places, places.values(mean), axes[0], "Posterior mean", "viridis", log, outline)
    _draw(places, places.values(sd), axes[1], "Posterior sd", "magma", log, outline)
    axes[1].set_ylabel("")
    return axes


def facets(
    coords: Any,
    values: ArrayLike,
    by: ArrayLike,
    *,
    label: str = "Value",
    cmap: str = "viridis",
    log: bool = False,
    outline: Any = None,
    crs: Any = None,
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
    return _panels(places, panels, columns, label, outline, cmap=cmap, norm=_norm(heights, log))


def band_maps(coords: Any, table: pd.DataFrame, by: Any, label: str, outline: Any, crs: Any) -> np.ndarray:
    """The `lower`, `mean` and `upper` of `table` on one scale about zero, a row for each value of `by`."""
    from matplotlib.colors import CenteredNorm

    places, names = Places(coords, crs), ("lower", "mean", "upper")
    heights = {name: places.values(table[name]) for name in names}
    parts = [("", True)] if by is None else _split(by, _MAX_FACETS // 3)
    panels = [(f"{title} {name}".strip(), heights[name], rows) for title, rows in parts for name in names]
    norm = CenteredNorm(halfrange=np.nanmax(np.abs(list(heights.values()))))
    return _panels(places, panels, 3, label, outline, cmap="RdBu_r", norm=norm)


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
    places: Places, panels: list[Any], columns: int, label: str, outline: Any, **colours: Any
) -> np.ndarray:
    """A map for each (title, values, mask of rows), with one colour bar."""
    import matplotlib.pyplot as plt

    rows = -(-len(panels) // columns)
    size = (3 * columns + 1.2, 2.7 * rows + 0.5)
    figure, grid = plt.subplots(
        rows, columns, figsize=size, layout="compressed", sharex=True, sharey=True, squeeze=False
    )
    axes = grid.ravel()[: len(panels)]
    for ax, (title, values, mask) in zip(axes, panels, strict=True):
        image = places.draw(ax, values, mask, **colours)
        places.finish(ax, outline)
        ax.set_title(title)
        ax.label_outer()
    for ax in grid.ravel()[len(panels) :]:
        ax.set_visible(False)
    _colour_bar(image, label, ax=list(grid.ravel()), shrink=min(1, 1.6 / rows))
    return axes


def _draw(
    places: Places, values: np.ndarray, ax: "Axes", label: str, cmap: str, log: bool, outline: Any
) -> None:
    image = places.draw(ax, values, cmap=cmap, norm=_norm(values, log))
    places.finish(ax, outline)
    _colour_bar(image, label, cax=ax.inset_axes((1.03, 0, 0.04, 1)))


def _norm(values: np.ndarray, log: bool) -> Any:
    from matplotlib.colors import LogNorm, Normalize

    known = values[np.isfinite(values)]
    if not log:
        return Normalize(known.min(), known.max()) if len(known) else None
    if not (known > 0).any() or (known < 0).any():
        raise ValueError("log=True needs positive values.")
    # A few values near zero would otherwise take most of the colours.
    return LogNorm(max(known[known > 0].min(), known.max() / 1e4), known.max(), clip=True)


def _colour_bar(image: Any, label: str, **where: Any) -> None:
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import LogLocator, NullFormatter

    bar = image.figure.colorbar(image, label=label, **where)
    if isinstance(norm := image.norm, LogNorm):
        ratio = norm.vmax / norm.vmin  # type: ignore[operator]
        bar.locator = LogLocator(subs=(1,) if ratio > 500 else (1, 2, 5) if ratio > 8 else "all")
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
