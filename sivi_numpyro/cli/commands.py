"""One function for each command. Each refuses what it can before it starts the slow work."""

import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from sivi_numpyro.cli import inputs, outputs, shapes
from sivi_numpyro.cli.outputs import PICTURE, PLACED, Results
from sivi_numpyro.cli.tables import TABLE_SUFFIXES, write_table
from sivi_numpyro.diagnostics import plots
from sivi_numpyro.diagnostics.colours import Scale
from sivi_numpyro.formula import syntax
from sivi_numpyro.formula.coordinates import Coordinates
from sivi_numpyro.formula.parsing import parse_side
from sivi_numpyro.gis import rasters
from sivi_numpyro.gis.crs import LONLAT
from sivi_numpyro.gis.frames import Siting
from sivi_numpyro.gis.optional import has_geometry
from sivi_numpyro.gis.polygons import neighbours as touching
from sivi_numpyro.gis.raster_files import is_tiff
from sivi_numpyro.spatial.graphs import compare_with_polygons

_MODEL_OPTIONS = (
    *("family", "coords", "coord_kind", "offset", "trials", "weights", "groups"),
    *("nugget", "rank", "range", "smoothness", "priors"),
)
_MEANINGS = {"response": "Expected response", "link": "Linear predictor", "observation": "New observation"}
_MAX_PRINTED_ROWS = 40


def demo(options: Namespace) -> None:
    outputs.check(options.map, PICTURE, [])
    from sivi_numpyro.cli.demo import run_demo

    with outputs.drawing():
        figure = run_demo(options.sites, options.seed, progress_bar=sys.stderr.isatty())
        outputs.save_figure(figure, options.map)
    print(f"Saved the map to {options.map}")


def fit(options: Namespace) -> None:
    outputs.check(options.out, (".nc",), inputs.paths(options))
    _check_map(options)
    from sivi_numpyro.regression.spec import SpatialGLMM

    given = {name: getattr(options, name) for name in _MODEL_OPTIONS if getattr(options, name) is not None}
    spec = SpatialGLMM(options.formula, crs=options.crs if options.coords else None, **given)
    spec, frame = _with_areas(options, spec, _to_fit(options, spec))
    if options.map is not None and not (spec.coords or has_geometry(frame)):
        raise ValueError("--map needs --coords, --polygons or a GIS file")
    outline = shapes.outline(options)
    draws = {} if options.draws is None else {"num_draws": options.draws}
    fitted = spec.fit(
        frame, seed=options.seed, method=options.method, progress_bar=sys.stderr.isatty(), **draws
    )
    # Save first: a reader that closes the pipe early must not cost the fit.
    if options.out is not None:
        fitted.save(options.out)
    _describe(fitted, options.method)
    if options.out is not None:
        print(f"Saved the fit to {options.out}")
    if options.map is not None:
        rates = _without_offsets(fitted)
        results = Results.of(
            frame,
            rates.predict(frame, seed=options.seed),
            _siting(fitted),
            [options.by] if options.by else [],
        )
        _map(results, _title(fitted, rates, "response"), outline, options)


def predict(options: Namespace) -> None:
    if options.out is None and options.map is None:
        raise ValueError("give --out for a table of predictions, --map for a map, or both")
    outputs.check(options.out, PLACED, inputs.paths(options))
    _check_map(options)
    whole, outline = _load(options), shapes.outline(options)
    fitted, switches = _switched(options, whole)
    by = [options.by] if options.by else []
    sites = list(fitted.coords or ()) if options.map else []
    rows = inputs.to_predict(options, fitted, [*_columns(options, fitted), *by, *sites], either=by)
    values = fitted.predict(rows, exceed=options.exceed, **switches)
    results = Results.of(rows, values, _siting(fitted), _kept_apart(options, fitted, by))
    if len(empty := results.table.index[results.table["mean"].isna()]):
        warnings.warn(
            f"{len(empty):,} of {len(results.table):,} rows have a missing value and so no prediction; "
            f"the first is {empty.name} {empty[0]}",
            stacklevel=1,
        )
    if options.map is not None:
        results.known_places()
    _save(results, options.out)
    if options.map is not None:
        _map(results, _title(whole, fitted, options.scale), outline, options)


def total(options: Namespace) -> None:
    outputs.check(options.out, TABLE_SUFFIXES, inputs.paths(options))
    outputs.check(options.plot, PICTURE, inputs.paths(options))
    fitted, switches = _switched(options, _load(options))
    by = _kept_apart(options, fitted, options.by or [])
    weight = [options.weight] if isinstance(options.weight, str) else []
    rows = inputs.to_predict(options, fitted, [*_columns(options, fitted), *by, *weight], either=by)
    inputs.warn_of_repeats(rows, fitted, by)
    totals = fitted.total(rows, weight=options.weight, by=by or None, **switches)
    _report(totals, options.out, first=["median", "lower", "upper"])
    if options.plot is not None:
        with outputs.drawing():
            _save_plot(
                plots.index(
                    totals,
                    label=f"Total of {fitted.spec.response} (median and {100 * options.level:g}% interval)",
                ).figure,
                options.plot,
            )


def effect(options: Namespace) -> None:
    outputs.check(options.out, PLACED if options.table else TABLE_SUFFIXES, inputs.paths(options))
    outputs.check(options.plot, PICTURE, inputs.paths(options))
    fitted, outline = _load(options), shapes.outline(options)
    columns = fitted.columns_for(term=options.term)
    rows = None if options.table is None else inputs.to_predict(options, fitted, columns)
    if rows is not None and options.out is None and options.plot is None:
        raise ValueError("give --out for a table of the effect, --plot for maps, or both")
    if rows is None:
        _report(fitted.effect(options.term, level=options.level, seed=options.seed), options.out)
    elif options.out is not None:
        values = fitted.effect(options.term, rows, level=options.level, seed=options.seed)
        _save(Results.of(rows, values, _siting(fitted), _kept_apart(options, fitted, [])), options.out)
    if options.plot is not None:
        with outputs.drawing():
            axes = plots.effect(fitted, options.term, rows, level=options.level, outline=outline)
            _save_plot(axes[0].figure, options.plot)


def _to_fit(options: Namespace, spec: Any) -> pd.DataFrame:
    """The table, with the rasters' bands at its sites, or the rasters' cells with its points counted."""
    if is_tiff(options.table):
        raise ValueError(f"{options.table} is a GeoTIFF; fit a table of sites, and add it with --rasters")
    try:
        columns = spec.columns([])
    except ValueError:
        # An offset that is no valid expression is taken for a column's name.
        columns = spec.columns([spec.offset])
    columns += [options.by] if options.by else []
    sources = inputs.covariates(options.rasters, columns, options.crs)
    bands = {band for source in sources for band in source.data_vars}
    wanted = [name for name in columns if name not in bands]
    if options.count_points:
        if not sources or len(response := syntax.columns_in(spec.response)) != 1:
            raise ValueError("--count-points needs --rasters to count in, and one name as the response")
        wanted = list(spec.coords or ())
    # A column of WKT is the table's geometry only if something needs one, since points bring a field.
    needs_polygons = "neighbours" in spec.needs and not options.neighbours
    needs_sites = not spec.coords and ("coords" in spec.needs or options.map or options.crs or sources)
    wkt = bool(needs_polygons or needs_sites) and not options.polygons
    frame = inputs.table(options, wanted, wkt=wkt, **_kinds(spec, columns, options.by))
    siting = Siting(None, None)
    if spec.coords and sources:
        axes = Coordinates.learn(spec.coords, spec.coord_kind, frame)
        siting = Siting((axes.x, axes.y), spec.crs or (LONLAT if axes.kind == "lonlat" else None))
    if options.count_points:
        cells = rasters.count(sources.pop(0), inputs.sites(frame, siting))
        frame = siting.table(cells.rename(columns={"count": response[0]}), wanted)
    return inputs.with_covariates(frame, siting, sources)


def _kinds(spec: Any, columns: list[str], by: str | None) -> dict[str, list[str]]:
    """The columns that hold only labels, and those that may, in the words of `read_table`."""
    texts = [call.arguments[-1] for call in spec.calls if call.function in ("|", "areas")]
    factors = [factor for text in texts for factor in parse_side(f"0 + {text}").products[0]]
    uses = [name for role, names in spec.roles(columns) if role != "groups" for name in names]
    return {
        "labels": [name for name in columns if factors.count(syntax.quoted(name)) == uses.count(name) > 0],
        "either": [
            name
            for name in columns
            if name == by or re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", spec.formula)
        ],
    }


def _with_areas(options: Namespace, spec: Any, frame: pd.DataFrame) -> tuple[Any, pd.DataFrame]:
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
            compare_with_polygons(
                spec.neighbours, inputs.table(options, [column], labels=[column], wkt=True), column
            )
    return spec, frame


def _describe(fitted: Any, method: str) -> None:
    spec, rank = fitted.spec, f"rank {fitted.rank}, " if fitted.rank else ""
    print(f"{spec.formula}  ({spec.family}, {fitted.num_rows:,} rows, {rank}{method})")
    if fitted.route:
        print(f"Ran: {fitted.route}")
    if fitted.coords:
        distances = "longitude and latitude (range in km)" if fitted.coord_kind == "lonlat" else "projected"
        print(f"Coordinates {', '.join(fitted.coords)}: {distances}{f', {spec.crs:.60}' if spec.crs else ''}")
    print(f"\n{fitted.summary().to_string(float_format=_figure)}")
    for note in fitted.notes:
        print(f"\nNote: {note}")
    count = len(fitted.check())
    print(f"\nChecks: {f'{count} failed; see the warnings.' if count else 'all passed.'}")


def _load(options: Namespace) -> Any:
    from sivi_numpyro.regression.loading import load

    fitted = load(options.fit)
    if not hasattr(fitted, "spec"):
        raise ValueError(f"{options.fit} holds the posterior of a NumPyro model, and not a fitted formula")
    for problem in fitted.check():
        warnings.warn(f"{options.fit} failed a check: {problem}", stacklevel=1)
    return fitted


def _switched(options: Namespace, fitted: Any) -> tuple[Any, dict[str, Any]]:
    """The fit, and the options that `predict` and `total` share."""
    switches = {name: getattr(options, name) for name in ("scale", "level", "seed")}
    switches |= {"field": not options.no_field, "groups": not options.no_groups}
    return _without_offsets(fitted) if options.no_offset else fitted, switches


def _without_offsets(fitted: Any) -> Any:
    """The fit of a rate or a relative risk; the very same object if it has no offset."""
    kept = [[one for one in p.effects if one.kind != "offset"] for p in fitted.predictors]
    if kept == [p.effects for p in fitted.predictors]:
        return fitted
    return replace(
        fitted, predictors=[replace(p, effects=k) for p, k in zip(fitted.predictors, kept, strict=True)]
    )


def _columns(options: Namespace, fitted: Any) -> list[str]:
    trials = [fitted.spec.trials] if options.scale == "observation" and fitted.spec.trials else []
    return fitted.columns_for(field=not options.no_field, groups=not options.no_groups) + trials


def _siting(fitted: Any) -> Siting:
    return Siting(fitted.coords, fitted.crs)


def _kept_apart(options: Namespace, fitted: Any, by: list[str]) -> list[str]:
    """The columns that `--set` gives several values, and those of `--by`."""
    return [name for name in inputs.listed_apart(options, fitted) if name not in by] + list(dict.fromkeys(by))


def _title(whole: Any, fitted: Any, scale: str) -> str:
    return f"{_MEANINGS[scale]}{'' if fitted is whole else ' without the offset'}: {fitted.spec.formula}"


def _colours(options: Namespace) -> dict[str, Any]:
    return {"log": options.log, "limits": options.limits, "centre": options.centre}


def _check_map(options: Namespace) -> None:
    outputs.check(options.map, PICTURE, inputs.paths(options))
    Scale.of([1], **_colours(options))


def _map(results: Results, title: str, outline: Any, options: Namespace) -> None:
    with outputs.drawing():
        outputs.save_figure(results.figure(title, outline=outline, **_colours(options)), options.map)
    print(f"Saved the map to {options.map}")


def _save(results: Results, path: str | None) -> None:
    if path is not None:
        results.save(path)
        print(f"Saved {len(results.table):,} {'rows' if results.raster is None else 'cells'} to {path}")


def _report(table: pd.DataFrame, path: str | None, first: Sequence[str] = ()) -> None:
    """Save a table as it is, and print it with the columns `first` in front."""
    if path is not None:
        write_table(table.reset_index(drop=table.index.names == [None], allow_duplicates=True), path)
    order = sorted(table.columns, key=lambda name: first.index(name) if name in first else len(first))
    print(table[order].to_string(float_format=_figure, max_rows=_MAX_PRINTED_ROWS))
    if path is not None:
        print(f"Saved {len(table):,} rows to {path}")


def _save_plot(figure: Any, path: str) -> None:
    outputs.save_figure(figure, path)
    print(f"Saved the plot to {path}")


def _figure(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:#.4g}".rstrip(".")
