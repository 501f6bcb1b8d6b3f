"""The rows that a command works on: a table or a raster, and what other files and options add to it."""

import csv
from argparse import Namespace
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.cli import shapes
from sivi_numpyro.cli.tables import MissingColumn, read_table
from sivi_numpyro.formula.columns import find_levels, label, labels, listed, name_key
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis import grids, rasters
from sivi_numpyro.gis.frames import FROM_GEOMETRY, Siting
from sivi_numpyro.gis.geometries import centres, with_points
from sivi_numpyro.gis.optional import has_geometry
from sivi_numpyro.gis.raster_files import MAX_VALUES, is_tiff, read_raster
from sivi_numpyro.gis.vector_files import is_geopackage
from sivi_numpyro.terms.effect import find_all
from sivi_numpyro.validation import warn

# Each list in `--set` multiplies the rows, so a few of them could fill the memory.
MAX_ROWS = 20_000_000


def paths(options: Namespace) -> list[str]:
    """Every file that the command reads."""
    names = ("fit", "table", "neighbours", "domain", "window", "polygons", "outline", "join")
    given = [getattr(options, name, None) for name in names]
    given += [*getattr(options, "rasters", ()), *getattr(options, "models", ())]
    return [shapes.path_and_layer(_band_and_path(path)[1])[0] for path in given if path is not None]


def table(options: Namespace, columns: Sequence[str], **kinds: Any) -> pd.DataFrame:
    """`read_table` on the command's table. `--crs` replaces its CRS."""
    path, layer = shapes.path_and_layer(options.table)
    if layer is None and (is_geopackage(path) or not any(map(is_geopackage, paths(options)))):
        layer = options.layer
    hints = {name: getattr(options, name) for name in ("encoding", "decimal", "sheet")}
    read: Any = partial(read_table, path, layer=layer, wide=_wide(options.wide), **hints)
    frame = read(columns, **kinds) if options.join is None else _joined(read, columns, kinds, options)
    if options.crs is not None and has_geometry(frame):
        return frame.set_crs(systems.parse(options.crs), allow_override=True)
    return frame


def _wide(words: list[str] | None) -> tuple[str, dict[str, list[str] | None]] | None:
    """`--wide KEY NAME NAME=FIRST:LAST NAME=A,B` as the arguments of `to_long`."""
    if words is None:
        return None
    pairs = (word.partition("=") for word in words[1:])
    return words[0], {name: _items(listing) if is_listed else None for name, is_listed, listing in pairs}


def _joined(
    read: Callable[..., Any], columns: Sequence[str], kinds: dict[str, Any], options: Namespace
) -> Any:
    """The table that `read` gives, with the columns of `--join`, matched by that file's first one."""
    own = {name: kinds.get(name, ()) for name in ("labels", "either", "limits", "known")}
    sought = [*columns, *kinds.get("optional", ())]
    other = read_table(options.join, [], optional=sought, keep_others=True, decimal=options.decimal, **own)
    key, added = other.columns[0], [name for name in other.columns[1:] if name in sought]
    wanted = [*(name for name in columns if name not in added), key]
    try:
        frame = read(wanted, **kinds | {"either": [*own["either"], key], "keep_others": True})
    except MissingColumn as error:
        raise ValueError(f"{error} (--join matches rows by {key!r}, the first column of its file)") from None
    if both := [name for name in added if name_key(name) in map(name_key, frame.columns)]:
        raise ValueError(f"{options.join}: the table has a column {both[0]!r} too; rename one")
    other = other.dropna(subset=key)
    if (twice := other[key].duplicated()).any():
        raise ValueError(f"{options.join}: {key} {label(other[key][twice].iloc[0])} has several rows")
    found = find_levels(frame[key], labels(other[key]).tolist())
    if (found < 0).any():
        at = (found < 0).argmax()
        raise ValueError(
            f"{options.join} has no row for {key} {labels(frame[key])[at] or '(empty)'}, which is on "
            f"{frame.index.name} {frame.index[at]} of {options.table}"
        )
    return frame.assign(**{name: other[name].array.take(found) for name in added})


def _items(listing: str) -> list[str]:
    return [part.strip() for part in next(csv.reader([listing], skipinitialspace=True))]


def covariates(
    texts: Sequence[str], columns: Collection[str], crs: str | None, coded: Collection[str]
) -> list[Any]:
    """GeoTIFFs as Datasets, with bands spelt as in `columns`. NAME=FILE names a file's only band.

    The bands `coded` lose the names of their categories.
    """
    spelling = {name_key(name): name for name in columns}
    result: list[Any] = []
    for text in texts:
        name, path = _band_and_path(text)
        raster = read_raster(path)
        bands = list(raster.data_vars)
        if name and len(bands) > 1:
            raise ValueError(f"{text}: the file has several bands, which keep their own names: {bands}")
        names = {band: name or band for band in bands}
        raster = raster.rename(
            {b: n if n in columns else spelling.get(name_key(n), n) for b, n in names.items()}
        )
        if twice := {*raster.data_vars} & {band for other in result for band in other.data_vars}:
            raise ValueError(f"two rasters give {twice.pop()!r}; name each, as in NAME={path}")
        for band in set(coded) & set(raster.data_vars):
            raster[band].attrs.pop("flag_values", None)
        lacks_crs = crs is not None and raster.rio.crs is None
        result.append(raster.rio.write_crs(systems.parse(crs)) if lacks_crs else raster)
    return result


def sites(frame: pd.DataFrame, siting: Siting) -> Any:
    """Where the rows lie, as `gis.sample` and `gis.grid` take it."""
    if siting.coords and siting.has_coords(frame):
        plain = pd.DataFrame(frame[list(siting.coords)])
        return plain if siting.crs is None else with_points(plain, siting.coords, siting.crs)
    if not has_geometry(frame):
        raise ValueError("the table has no geometries, so name the columns of its sites with --coords")
    return frame


def with_covariates(frame: pd.DataFrame, siting: Siting, sources: Sequence[Any]) -> pd.DataFrame:
    """`frame` with each raster's bands at its sites."""
    for source in sources:
        sampled = rasters.sample(source, sites(frame, siting))
        frame = frame.assign(**{name: values.to_numpy() for name, values in sampled.items()})
    return frame


def to_predict(options: Namespace, fitted: Any, columns: Sequence[str], either: Sequence[str] = ()) -> Any:
    """A table or a raster with `columns`, of which coordinates may come from its geometry."""
    constants = _constants(options.set, fitted.factor_columns)
    if unknown := [name for name in constants if name not in columns]:
        raise ValueError(f"--set {unknown[0]}: write NAME=VALUE, where NAME is one of {listed(columns)}")
    wanted = [name for name in dict.fromkeys(columns) if name not in constants]
    coords = [name for name in fitted.coords or () if name in wanted]
    if is_tiff(_band_and_path(options.table)[1]):
        bands = [name for name in wanted if name not in coords]
        return _raster(options, bands, constants, fitted.siting.coded)
    sources = covariates(options.rasters, wanted, options.crs, fitted.siting.coded)
    supplied = {*coords, *(band for source in sources for band in source.data_vars)}
    wanted = [name for name in wanted if name not in supplied]
    if options.grid and set(wanted) - {rasters.CELL_AREA}:
        raise ValueError(f"a grid has no {wanted[0]}; give it with --rasters or --set")
    area = [fitted.spec.area_column] if options.polygons else []
    named = options.coords or ([] if fitted.coords == FROM_GEOMETRY else list(fitted.coords or ()))
    # Sums and means count rows as the fit did, if the table has the columns for that.
    is_counted = options.command in ("total", "marginal") or getattr(options, "given_detections", False)
    counting = [fitted.spec.weights, fitted.spec.site] if is_counted else []
    frame = table(
        options,
        [*([] if options.grid else wanted), *area, *(options.coords or coords and named)],
        optional=[name for name in counting if name and name not in wanted],
        labels=[*fitted.factor_columns, *area, fitted.spec.site],
        either=either,
        sites=() if options.coords else named,
        known={level for one in find_all(fitted.predictors, Expression) for level in one.levels or ()},
        keep_others=True,
        wkt=not (options.coords or options.polygons) and bool(coords or sources or _needs_places(options)),
    )
    siting = fitted.siting
    if options.coords or options.crs and not has_geometry(frame) and coords and named:
        frame = with_points(frame, named, options.crs or fitted.crs)
        # Columns named as the fit's would be taken to be in its CRS.
        frame = frame.rename(columns={name: f"input_{name}" for name in fitted.coords or ()})
    if options.polygons:
        frame = shapes.joined(frame, shapes.polygons(options.polygons, options, frame[area[0]]), area[0])
    if coords and not (named or has_geometry(frame)):
        raise ValueError("the fit took its sites from geometries; name this table's with --coords X Y")
    if options.grid:
        frame = grids.grid(sites(frame, siting), options.grid).rename_axis("cell")
    for name, values in constants.items():
        if options.command == "total" and _is_stacked(frame, name, fitted.coords or ()):
            raise ValueError(
                f"--set {name}: the table has its rows once for each value of {name}, and they would be "
                f"added up; leave it out and give --by {name}, or keep the rows of one value"
            )
        # A marginal asks what the same rows would give at other values.
        if len(values) > 1 and _varying(frame, name) and options.command != "marginal":
            raise ValueError(f"--set {name}: the table has several values of {name} already; use --by {name}")
    return _repeated(with_covariates(frame, siting, sources), constants)


def listed_apart(options: Namespace, fitted: Any) -> list[str]:
    """The columns to which `--set` gives several values. Their rows are never added up or overlaid."""
    constants = _constants(options.set, fitted.factor_columns)
    return [name for name, values in constants.items() if len(values) > 1]


def as_values(texts: list[str], are_labels: bool) -> list[Any]:
    """The distinct values among some typed ones."""
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce")
    # As numbers, years sort and plot in order; but the labels 1.1 and 1.10 are not the same.
    is_same = numbers.notna().all() and (not are_labels or list(map(label, numbers)) == texts)
    return list(dict.fromkeys(numbers.tolist() if is_same else texts))


def warn_of_repeats(rows: Any, fitted: Any, by: Sequence[str]) -> None:
    """Before a total, warn if the table holds the same sites for each value of a column, such as the year."""
    if not isinstance(rows, pd.DataFrame) or (sites := _coordinates(rows, fitted.coords or ())) is None:
        return
    sites = sites.assign(**{name: rows[name].to_numpy() for name in by})
    copies = len(sites) / max(len(sites.drop_duplicates()), 1)
    for name in fitted.columns:
        if name in rows and name not in by and rows[name].nunique() == copies >= 2:
            message = f"each total adds up the same sites for all {copies:g} values of {name}"
            warn(f"{message}; give --by {name} for a total of each")
            return


def _needs_places(options: Namespace) -> bool:
    is_gis = (options.out or "").lower().endswith((".gpkg", ".tif", ".tiff"))
    return bool(is_gis or options.grid or getattr(options, "map", None) or options.command == "effect")


def _raster(
    options: Namespace, wanted: list[str], constants: dict[str, list[Any]], coded: Collection[str]
) -> Any:
    for name in ("grid", "coords", "polygons", "wide", "join"):
        if getattr(options, name):
            raise ValueError(f"a GeoTIFF is a grid already, so --{name} does not apply")
    raster, *others = covariates([options.table, *options.rasters], wanted, options.crs, coded)
    if options.crs is not None:
        raster = raster.rio.write_crs(systems.parse(options.crs))
    for other in map(rasters.Raster, others):
        x, y = (axis.ravel() for axis in np.meshgrid(raster["x"], raster["y"]))
        values = other.at(*rasters.Raster(raster).mover(other.crs, options.table)(x, y))
        if values.isna().all(axis=None):
            raise ValueError(f"{other.bands[0]} has no data anywhere on {options.table}; check their CRS")
        for name in other.bands:
            raster[name] = ("y", "x"), values[name].to_numpy().reshape(raster.sizes["y"], -1)
    lacking = [name for name in wanted if name not in {*raster.variables, rasters.CELL_AREA}]
    if len(lacking) == 1 and len(bands := list(raster.data_vars)) == 1 and bands[0] not in wanted:
        raster = raster.rename({bands[0]: "band_1"})
    elif lacking:
        raise ValueError(
            f"the bands are {list(raster.data_vars)}, and the fit needs {lacking[0]}; give it with "
            f"--rasters {lacking[0]}=FILE or --set {lacking[0]}=VALUE"
        )
    for name, values in constants.items():
        raster = raster.drop_vars(name, errors="ignore")
        raster = raster.expand_dims({name: values}) if values[1:] else raster.assign_coords({name: values[0]})
    if np.prod(list(raster.sizes.values())) > MAX_VALUES:
        raise ValueError(f"--set gives more than the limit of {MAX_VALUES:,} cells")
    return raster


def _band_and_path(text: str) -> tuple[str, str]:
    name, _, path = text.partition("=")
    return (name, path) if path and not Path(text).exists() else ("", text)


def _constants(texts: Sequence[str], labels: Collection[str]) -> dict[str, list[Any]]:
    """The distinct values that all the `--set` options give each column. Those of `labels` stay text."""
    written: dict[str, list[str]] = {}
    for text in texts:
        name, _, listing = text.partition("=")
        parts = _items(listing)
        if not parts or "" in parts:
            raise ValueError(f"--set {text}: write NAME=VALUE, or NAME=VALUE,VALUE for several")
        written.setdefault(name, []).extend(parts)
    return {name: as_values(parts, name in labels) for name, parts in written.items()}


def _repeated(frame: pd.DataFrame, constants: dict[str, list[Any]]) -> pd.DataFrame:
    """The rows once for each combination of the constants' values."""
    if len(frame) * np.prod([len(values) for values in constants.values()]) > max(MAX_ROWS, len(frame)):
        raise ValueError(f"--set gives more than the limit of {MAX_ROWS:,} rows")
    for name, values in constants.items():
        frame = pd.concat([frame.assign(**{name: value}) for value in values])
    return frame


def _varying(frame: pd.DataFrame, name: str) -> str | None:
    """The table's own spelling of a column, if it has the column and several values in it."""
    return next((own for own in frame if name_key(own) == name_key(name) and frame[own].nunique() > 1), None)


def _coordinates(frame: pd.DataFrame, coords: Sequence[str]) -> pd.DataFrame | None:
    """The two coordinates of each row, from the fit's columns or the geometry."""
    if coords and set(coords) <= set(frame.columns):
        return pd.DataFrame(frame[list(coords)].to_numpy())
    return pd.DataFrame(np.column_stack(centres(frame))) if has_geometry(frame) else None


def _is_stacked(frame: pd.DataFrame, name: str, coords: Sequence[str]) -> bool:
    """Whether the table holds the same sites, or else the same rows, once for each value of a column."""
    if (own := _varying(frame, name)) is None:
        return False
    others = _coordinates(frame, coords)
    others = frame.drop(columns=own) if others is None else others
    return others.shape[1] > 0 and len(others.drop_duplicates()) * frame[own].nunique() == len(frame)
