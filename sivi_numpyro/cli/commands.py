"""One function for each command. Each refuses what it can before it starts the slow work."""

import re
import sys
import warnings
from argparse import Namespace
from typing import Any

import pandas as pd

from sivi_numpyro.cli import maps
from sivi_numpyro.cli.tables import check_table_suffix, read_table, write_table
from sivi_numpyro.files import check_writable

_MODEL_OPTIONS = (
    *("family", "coord_kind", "offset", "trials", "weights", "groups"),
    *("nugget", "rank", "range", "smoothness"),
)


def demo(options: Namespace) -> None:
    maps.check_map_name(options.map)
    check_writable(options.map)
    maps.use_no_screen()
    from sivi_numpyro.cli.demo import run_demo

    maps.save_map(run_demo(options.sites, options.seed, progress_bar=sys.stderr.isatty()), options.map)
    print(f"Saved the map to {options.map}")


def fit(options: Namespace) -> None:
    if options.out is not None:
        check_writable(options.out, keep=[options.table])
        if not options.out.lower().endswith(".nc"):
            raise ValueError(f"cannot write {options.out}: a fit is a NetCDF file, so end its name in .nc")
    from sivi_numpyro.regression.spec import SpatialGLMM

    given = {name: getattr(options, name) for name in _MODEL_OPTIONS if getattr(options, name) is not None}
    spec = SpatialGLMM(options.formula, coords=tuple(options.coords), **given)
    groups, in_formula = options.groups or [], spec.side.columns
    declared = [
        name for name in in_formula if re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", spec.formula)
    ]
    columns = _columns(spec)
    frame = _read(
        options, columns, labels=[name for name in groups if name not in in_formula], either=declared
    )
    draws = {} if options.draws is None else {"num_draws": options.draws}
    fitted = spec.fit(
        frame, seed=options.seed, method=options.method, progress_bar=sys.stderr.isatty(), **draws
    )
    # Save first: a reader that closes the pipe early must not cost the fit.
    if options.out is not None:
        fitted.save(options.out)

    distances = "longitude and latitude (range in km)" if fitted.coord_kind == "lonlat" else "projected"
    print(f"{spec.formula}  ({spec.family}, {fitted.num_rows:,} rows, rank {fitted.rank}, {options.method})")
    print(f"Coordinates {', '.join(_axes(fitted))}: {distances}\n")
    print(fitted.summary().to_string(float_format=_figure))
    for note in fitted.notes:
        print(f"\nNote: {note}")
    count = len(fitted.check())
    print(f"\nChecks: {f'{count} failed; see the warnings.' if count else 'all passed.'}")
    if options.out is not None:
        print(f"Saved the fit to {options.out}")


def predict(options: Namespace) -> None:
    if options.out is None and options.map is None:
        raise ValueError("give --out for a table of predictions, --map for a map, or both")
    for path, check_name in ((options.out, check_table_suffix), (options.map, maps.check_map_name)):
        if path is not None:
            check_writable(path, keep=[options.fit, options.table])
            check_name(path)
    from sivi_numpyro.regression.loading import load

    fitted = load(options.fit)
    columns = fitted.columns_for(groups=not options.no_groups)
    if options.scale == "observation" and fitted.spec.trials is not None:
        columns.append(fitted.spec.trials)
    frame = _read(options, columns, labels=fitted.factor_columns, keep_others=True)
    predictions = fitted.predict(
        frame,
        scale=options.scale,
        level=options.level,
        field=not options.no_field,
        groups=not options.no_groups,
        exceed=options.exceed,
        seed=options.seed,
    )
    for problem in fitted.check():
        warnings.warn(f"{options.fit} failed a check: {problem}", stacklevel=1)
    empty = predictions.index[predictions["mean"].isna()]
    if len(empty):
        warnings.warn(
            f"{len(empty):,} of {len(frame):,} rows have a missing value and so no prediction; "
            f"the first is {frame.index.name} {empty[0]}",
            stacklevel=1,
        )
    if options.out is not None:
        write_table(_beside(frame, predictions), options.out)
        print(f"Saved {len(predictions):,} rows to {options.out}")
    if options.map is not None:
        maps.use_no_screen()
        lonlat = fitted.coord_kind == "lonlat"
        figure = maps.prediction_map(
            frame[_axes(fitted)], predictions, fitted.spec.formula, options.scale, lonlat
        )
        maps.save_map(figure, options.map)
        print(f"Saved the map to {options.map}")


def _columns(spec: Any) -> list[str]:
    """The columns to look for. An offset that is no valid expression is taken for a column's name."""
    try:
        return spec.columns([])
    except ValueError:
        return spec.columns([spec.offset])


def _axes(fitted: Any) -> list[str]:
    """The coordinate columns, with longitude first even if the user named latitude first."""
    return list(fitted.coords)


def _read(options: Namespace, columns: list[str], **kinds: Any) -> pd.DataFrame:
    hints = {name: getattr(options, name) for name in ("encoding", "decimal", "sheet")}
    return read_table(options.table, columns, **hints, **kinds)


def _beside(frame: pd.DataFrame, predictions: pd.DataFrame) -> pd.DataFrame:
    """The input's columns, then the predictions. An input column whose name clashes gets a prefix."""
    for name in predictions.columns.intersection(frame.columns):
        new_name = f"input_{name}"
        while new_name in frame:
            new_name = f"input_{new_name}"
        frame = frame.rename(columns={name: new_name})
    return frame.join(predictions)


def _figure(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:#.4g}".rstrip(".")
