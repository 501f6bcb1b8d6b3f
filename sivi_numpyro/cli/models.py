"""The models that commands work with: described by options or read from a file, and their table."""

import re
from argparse import Namespace
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from sivi_numpyro.cli import inputs, shapes
from sivi_numpyro.formula import syntax
from sivi_numpyro.formula.coordinates import Coords
from sivi_numpyro.gis.counting import count
from sivi_numpyro.gis.crs import LONLAT
from sivi_numpyro.gis.frames import FROM_GEOMETRY, Siting
from sivi_numpyro.gis.optional import has_geometry
from sivi_numpyro.gis.polygons import neighbours as touching
from sivi_numpyro.gis.raster_files import is_tiff
from sivi_numpyro.spatial.graphs import compare_with_polygons
from sivi_numpyro.terms.fixed import Offset
from sivi_numpyro.terms.right_side import label_factors
from sivi_numpyro.validation import warn

_MODEL_OPTIONS = (
    *("family", "coords", "coord_kind", "offset", "trials", "weights", "groups"),
    *("nugget", "rank", "range", "smoothness", "priors", "formulas", "link", "site", "source"),
    *("classes", "left_censored", "right_censored"),
)


def described(options: Namespace, formula: str) -> Any:
    """The `SpatialGLMM` of a formula and the model options."""
    from sivi_numpyro.regression.spec import SpatialGLMM

    return SpatialGLMM(formula, crs=options.crs if options.coords else None, **given_options(options))


def given_options(options: Namespace) -> dict[str, Any]:
    values = {name: getattr(options, name) for name in _MODEL_OPTIONS}
    values["domain"] = shapes.given(options, "domain")
    return {name: value for name, value in values.items() if value is not None and value is not False}


def load(path: str) -> Any:
    from sivi_numpyro.regression.loading import load as read

    fitted = read(path)
    if not hasattr(fitted, "spec"):
        raise ValueError(f"{path} holds the posterior of a NumPyro model, and not a fitted formula")
    for problem in fitted.check():
        warn(f"{path} failed a check: {problem}")
    return fitted


def switched(options: Namespace, fitted: Any) -> tuple[Any, dict[str, Any]]:
    """The fit, and the options that its predictions share."""
    switches = _subject(options) | {"level": options.level, "seed": options.seed}
    return without_offsets(fitted) if options.no_offset else fitted, switches


def columns_for(options: Namespace, fitted: Any) -> list[str]:
    return fitted.columns_for(**_subject(options))


def _subject(options: Namespace) -> dict[str, Any]:
    """The options that say what is predicted."""
    subject = {name: getattr(options, name) for name in ("scale", "part", "given_detections")}
    return subject | {"field": not options.no_field, "groups": not options.no_groups}


def without_offsets(fitted: Any) -> Any:
    """The fit of a rate or a relative risk; the very same object if it has no offset."""
    kept = [[one for one in p.effects if not isinstance(one, Offset)] for p in fitted.predictors]
    if kept == [p.effects for p in fitted.predictors]:
        return fitted
    predictors = [replace(one, effects=own) for one, own in zip(fitted.predictors, kept, strict=True)]
    return replace(fitted, predictors=predictors)


def to_fit(
    options: Namespace,
    specs: Sequence[Any],
    labels: str | None = None,
    whole: bool = False,
    coded: Collection[str] = (),
) -> pd.DataFrame:
    """The table, with the rasters' bands at its sites, or the rasters' cells with its points counted.

    It has the columns of all of `specs`, one more of `labels`, and with `whole` all the others too.
    The bands `coded` are read as numbers.
    """
    if is_tiff(options.table):
        raise ValueError(f"{options.table} is a GeoTIFF; fit a table of sites, and add it with --rasters")
    spec = next((one for one in specs if one.coords), specs[0])
    columns = [name for one in specs for name in _named_columns(one)] + ([labels] if labels else [])
    columns = list(dict.fromkeys(columns))
    sources = inputs.covariates(options.rasters, columns, options.crs, coded)
    bands = {band for source in sources for band in source.data_vars}
    wanted = [name for name in columns if name not in bands]
    if not options.count_points and (options.window or options.coarsen):
        raise ValueError("--window and --coarsen apply only with --count-points")
    if options.count_points:
        if not sources or len(response := syntax.columns_in(spec.response)) != 1:
            raise ValueError("--count-points needs --rasters to count in, and one name as the response")
        wanted = list(spec.coords or ())
    # A column of WKT is the table's geometry only if something needs one, since points bring a field.
    needs_polygons = not getattr(options, "neighbours", None) and any(
        "neighbours" in one.needs and not one.neighbours for one in specs
    )
    needs_sites = not spec.coords and (
        "coords" in spec.needs or getattr(options, "map", None) or options.crs or sources
    )
    wkt = bool(needs_polygons or needs_sites or spec.coords == FROM_GEOMETRY) and not options.polygons
    frame = inputs.table(options, wanted, wkt=wkt, keep_others=whole, **_kinds(specs, columns, labels))
    siting = Siting(None, None)
    if spec.coords not in (None, FROM_GEOMETRY) and sources:
        axes = Coords.learn(spec.coords, spec.coord_kind, frame)
        siting = Siting((axes.x, axes.y), spec.crs or (LONLAT if axes.kind == "lonlat" else None))
    if options.count_points:
        points, window = inputs.sites(frame, siting), shapes.given(options, "window")
        cells = count(sources.pop(0), points, window=window, coarsen=options.coarsen or 1)
        frame = siting.table(cells.rename(columns={"count": response[0]}), wanted)
    return inputs.with_covariates(frame, siting, sources)


def with_areas(options: Namespace, spec: Any, frame: pd.DataFrame) -> tuple[Any, pd.DataFrame]:
    """The model with its neighbours, and the table with its polygons, if other files hold them."""
    if options.neighbours is None and options.polygons is None and options.snap is None:
        return spec, frame
    column = spec.area_column
    polygons = options.polygons and shapes.polygons(options.polygons, options, frame[column])
    if options.neighbours is not None:
        neighbours = shapes.neighbours(options, frame[column])
    else:
        neighbours = frame if polygons is None else polygons
    if has_geometry(neighbours) and polygons is None and not has_geometry(frame):
        polygons = neighbours
    if polygons is not None:
        frame = shapes.joined(frame, polygons, column)
    if options.snap is not None:
        neighbours = touching(neighbours, column, snap=options.snap)
    spec = replace(spec, neighbours=neighbours)
    if not has_geometry(frame):
        # The table may hold polygons as WKT. The fit does not need them, so any fault in them is no error.
        with suppress(ValueError, ImportError):
            shaped = inputs.table(options, [column], labels=[column], wkt=True)
            compare_with_polygons(spec.neighbours, shaped, column)
    return spec, frame


def _named_columns(spec: Any) -> list[str]:
    """The columns that a model reads from a file. Sites that came from geometries are not among them."""
    try:
        columns = spec.columns([])
    except ValueError:
        # An offset that is no valid expression is taken for a column's name.
        columns = spec.columns([spec.offset])
    return [name for name in columns if spec.coords != FROM_GEOMETRY or name not in FROM_GEOMETRY]


def _kinds(specs: Sequence[Any], columns: list[str], by: str | None) -> dict[str, list[str]]:
    """The columns that hold only labels, and those that may, in the words of `read_table`."""
    factors = [factor for spec in specs for factor in label_factors(spec.calls)]
    factors += [syntax.quoted(spec.key_column) for spec in specs if spec.key_column]
    formulas = " ".join(text for spec in specs for text in (spec.formula, *dict(spec.formulas).values()))
    uses = [
        name for spec in specs for role, names in spec.roles(columns) if role != "groups" for name in names
    ]
    responses = {name: spec for spec in specs for name in columns if syntax.quoted(name) == spec.response}
    ordered = {name: spec.classes for name, spec in responses.items() if spec.family == "ordinal"}
    in_c = [name for name in columns if re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formulas)]
    labels = [name for name in columns if factors.count(syntax.quoted(name)) == uses.count(name) > 0]
    return {
        "labels": labels + [name for name, classes in ordered.items() if classes],
        "known": [label for classes in ordered.values() for label in classes or ()],
        "limits": [name for name in responses if name not in ordered],
        "either": [name for name in columns if name in (by, *ordered, *in_c)],
    }
