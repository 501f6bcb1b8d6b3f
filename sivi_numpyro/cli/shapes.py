"""The further GIS files of a command: outlines, domains, the polygons of areas, and their neighbours."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from sivi_numpyro.cli.tables import MissingColumn, read_neighbours, read_table
from sivi_numpyro.formula.columns import find_levels, first_row, labels, levels_of, listed
from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis.geometries import are_polygons, centres
from sivi_numpyro.gis.optional import has_geometry, require
from sivi_numpyro.gis.vector_files import UnclearLayer, is_geopackage
from sivi_numpyro.validation import warn


def path_and_layer(text: str) -> tuple[str, str | None]:
    """FILE:LAYER names a layer of a GeoPackage."""
    for at in (at for at, letter in enumerate(text) if letter == ":" and not Path(text).exists()):
        if is_geopackage(text[:at]):
            return text[:at], text[at + 1 :]
    return text, None


def given(options: Namespace, name: str) -> Any:
    """The geometries in the file of an option such as `outline`, or None."""
    return getattr(options, name) and _shapes(getattr(options, name), options)


def polygons(text: str, options: Namespace, areas: pd.Series) -> Any:
    """A file of polygons, with their labels under the name of the table's column `areas`."""
    key, known = options.key or areas.name, levels_of(areas)
    try:
        frame = _shapes(text, options, [key], known=known)
    except MissingColumn as error:
        if options.key:
            raise
        frame = _shapes(text, options, keep_others=True)
        keys = [
            name
            for name in frame.columns.drop(frame.geometry.name)
            if (find_levels(areas.dropna(), levels_of(frame[name])) >= 0).all()
        ]
        if len(keys) != 1:
            some = f", such as {' or '.join(keys)}" if keys else ""
            raise ValueError(f"{error}; name the polygons' column of labels with --key{some}") from None
        key = keys[0]
        warn(
            f"{text} has no column {areas.name!r}, so its column {key!r}, which has all those labels, is "
            f"taken for it; confirm that with --key {key}"
        )
    if not are_polygons(frame):
        raise ValueError(f"{text}: it holds only points or lines, and no polygons")
    return require("geopandas").GeoDataFrame({areas.name: frame[key]}, geometry=frame.geometry.array)


def neighbours(options: Namespace, areas: pd.Series) -> Any:
    """The pairs, graph or polygons in the file of `--neighbours`."""
    read = partial(read_neighbours, labels=levels_of(areas))
    graph = _in_layer(read, options.neighbours, options)
    return polygons(options.neighbours, options, areas) if graph is None else graph


def joined(frame: pd.DataFrame, shapes: Any, column: str) -> Any:
    """`frame` with the polygon of each row's area as its geometry."""
    if shapes[column].duplicated().any():
        shapes = shapes.set_geometry(shapes.make_valid()).dissolve(column, as_index=False)
    shapes = shapes.dropna(subset=column)
    found = find_levels(frame[column], labels(shapes[column]).tolist())
    if (lacking := (found < 0) & frame[column].notna().to_numpy()).any():
        raise ValueError(
            f"there is no polygon for {column} {frame[column][lacking].iloc[0]} in "
            f"{first_row(frame.index, lacking)}; the polygons are {listed(labels(shapes[column]), 3)}, and "
            "--key names another of their columns"
        )
    geometry = shapes.geometry.array.take(found, allow_fill=True)
    plain = pd.DataFrame(frame.drop(columns=frame.geometry.name)) if has_geometry(frame) else frame
    return require("geopandas").GeoDataFrame(plain, geometry=geometry)


def _shapes(text: str, options: Namespace, columns: Sequence[str] = (), **how: Any) -> Any:
    """A GIS file, whose `columns` hold labels. `--crs` serves if its own CRS is missing or impossible."""
    frame = _in_layer(partial(read_table, columns=columns, labels=columns, wkt=True, **how), text, options)
    if not has_geometry(frame):
        raise ValueError(f"{text}: it has no geometries, and no column of WKT")
    if options.crs and (systems.parse(frame.crs) is None or systems.fault(frame.crs, *centres(frame))):
        return frame.set_crs(systems.parse(options.crs), allow_override=True)
    return frame


def _in_layer(read: Callable[..., Any], text: str, options: Namespace) -> Any:
    """`read` on a further file. `--layer` applies to it if the table has no layers of its own."""
    path, layer = path_and_layer(text)
    if layer is None and options.layer and is_geopackage(path) and not is_geopackage(options.table):
        with suppress(UnclearLayer):
            return _decoded(read, path, options.layer, options.encoding)
    try:
        return _decoded(read, path, layer, options.encoding)
    except UnclearLayer as error:
        raise ValueError(
            f"{path}: its layers are {error.layers}; choose one, as in {path}:{error.layers[0]}"
        ) from None


def _decoded(read: Callable[..., Any], path: str, layer: str | None, encoding: str | None) -> Any:
    """`--encoding` is the table's, so it serves only for a further file that does not show its own."""
    try:
        with warnings.catch_warnings():
            if encoding is not None:
                warnings.filterwarnings("error", "the file is not UTF-8")
            return read(path, layer=layer)
    except (ValueError, UserWarning) as error:
        if encoding is None or "--encoding" not in str(error):
            raise
        return read(path, layer=layer, encoding=encoding)
