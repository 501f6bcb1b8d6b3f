"""The options that a table's geometry, CRS or classes supply, once the table is known."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from sivi_numpyro.families.ordered import MOST_CLASSES
from sivi_numpyro.formula import syntax
from sivi_numpyro.formula.columns import as_pandas, label, labels, levels_of, listed, numbers, select
from sivi_numpyro.formula.coordinates import Coords
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis.frames import FROM_GEOMETRY, Siting, crs_to_fit_in
from sivi_numpyro.gis.geometries import are_polygons, with_wkt
from sivi_numpyro.gis.optional import has_geometry
from sivi_numpyro.regression.options import Spec
from sivi_numpyro.spatial.graphs import Renumbered, compare_with_polygons
from sivi_numpyro.terms.right_side import graph_keys

_Options = TypeVar("_Options", bound=Spec)


def settled(given: _Options, frame: Any) -> tuple[_Options, pd.DataFrame]:
    """`given` with the options that the frame's geometry or the CRS supply, and the table to fit."""
    spec, frame = given, as_pandas(frame)
    if given.family == "ordinal" and given.classes is None:
        spec = replace(spec, classes=_classes(Expression(given.response), frame))
    if isinstance(given.neighbours, Renumbered):
        spec = replace(
            spec, neighbours=given.neighbours.for_labels(set().union(*_areas(spec, frame).values()))
        )
    if "neighbours" in given.needs and given.neighbours is None:
        frame = with_wkt(frame)
    elif given.neighbours is not None:
        with suppress(ValueError):
            compare_with_polygons(spec.neighbours, frame, given.area_column)
    if has_geometry(frame):
        of_areas = "neighbours" in given.needs and are_polygons(frame)
        if of_areas and given.neighbours is None:
            spec = replace(spec, neighbours=frame)
        wants_sites = not of_areas or "coords" in given.needs or given.rank or given.range
        # A formula that removes the field needs no sites, and so no CRS.
        if given.coords is None and wants_sites and "coords" in replace(spec, coords=FROM_GEOMETRY).needs:
            spec = replace(spec, coords=FROM_GEOMETRY, crs=given.crs or crs_to_fit_in(frame))
    for name, call in spec.needs.items():
        if getattr(spec, name) is None:
            kind = "points" if name == "coords" else "polygons"
            raise ValueError(f"{call}: it needs the option {name}, or a GeoDataFrame of {kind}")
    _refuse_positions(spec, frame)
    if spec.coords is None:
        if spec.rank or spec.range:
            raise ValueError("rank and range describe a field, and so need coords")
        if spec.domain is not None:
            raise ValueError("domain bounds a field, and so needs coords")
        return spec, frame
    table = Siting(spec.coords, spec.crs).table(frame, spec.coords)
    if (crs := systems.parse(spec.crs)) is not None and set(spec.coords) <= set(table.columns):
        if systems.turn(crs) not in (None, 360):
            raise ValueError(
                "coords: the CRS is not in degrees; pass a GeoDataFrame without coords, or reproject"
            )
        if spec.coord_kind == "auto":
            spec = replace(spec, coord_kind="lonlat" if crs.is_geographic else "projected")
        axes = Coords.learn(spec.coords, spec.coord_kind, table).columns  # type: ignore[arg-type]
        if reason := systems.fault(crs, *(numbers(table[name]) for name in axes)):
            raise ValueError(f"coords: {reason}")
    return spec, table


def _classes(response: Expression, frame: pd.DataFrame) -> list[str]:
    """The classes of an ordinal response, the lowest first."""
    values = response.categories(select(frame, [("response (or give classes)", response.columns)]).dropna())
    if getattr(values.dtype, "ordered", False):
        return list(map(label, values.cat.categories))
    values = values.astype(object)
    found, levels = pd.to_numeric(values, errors="coerce").astype(float), levels_of(values.map(label))
    if not (found % 1 == 0).all():
        raise ValueError(
            f"the response {response.name} holds {listed(map(repr, levels))}, which have no order. "
            "Number them, or state their order from the lowest with classes=[...], --classes or "
            "pandas.Categorical(..., ordered=True)"
        )
    if not 2 <= found.nunique() <= MOST_CLASSES:
        raise ValueError(
            f"the response {response.name} has {found.nunique()} values, and the ordinal family takes 2 to "
            f"{MOST_CLASSES} classes"
        )
    return levels_of(found)


def _areas(spec: Spec, frame: pd.DataFrame) -> dict[str, set[str]]:
    """The labels in each column that names areas of the graph."""
    names = (syntax.columns_in(text)[0] for text in graph_keys(spec.calls))
    return {name: set(labels(frame[name].dropna())) for name in names if name in frame}


def _refuse_positions(spec: Spec, frame: pd.DataFrame) -> None:
    """libpysal numbers areas from 0 by default, which would give each area the next one's neighbours."""
    graph = {label for pair in spec.neighbours or () for label in pair}
    if graph and graph == set(map(str, range(len(graph)))):
        for name, own in _areas(spec, frame).items():
            if "0" not in own and str(len(graph)) in own:
                raise ValueError(
                    f"neighbours numbers the areas by position from 0, but {name} runs to "
                    f"{len(graph)}; build the graph after set_index({name!r})"
                )
