"""The commands. Each refuses what it can before it starts the slow work."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from sivi_numpyro.cli import inputs, models, outputs, page, printing, shapes
from sivi_numpyro.cli.outputs import PICTURE, PLACED, Results
from sivi_numpyro.cli.tables import TABLE_SUFFIXES, write_table
from sivi_numpyro.diagnostics import plots
from sivi_numpyro.diagnostics.colours import Scale
from sivi_numpyro.diagnostics.ticks import panels
from sivi_numpyro.files import atomic_path
from sivi_numpyro.gis.optional import has_geometry
from sivi_numpyro.regression.predicting.outcome import Outcome
from sivi_numpyro.validation import warn

_MEANINGS = {"response": "Expected response", "link": "Linear predictor", "observation": "New observation"}
# More panels than this would be too small to read.
_MOST_CURVES = 24


def demo(options: Namespace) -> None:
    outputs.check(options, map=PICTURE)
    from sivi_numpyro.cli.demo import run_demo

    outputs.draw(options.map, lambda: run_demo(options.sites, options.seed, sys.stderr.isatty()), "map")


def fit(options: Namespace) -> None:
    outputs.check(options, out=(".nc",), map=PICTURE)
    Scale.of([1], **_colours(options))
    spec = models.described(options, options.formula)
    spec, frame = models.with_areas(options, spec, models.to_fit(options, [spec], options.by))
    if options.map is not None and not (spec.coords or has_geometry(frame)):
        raise ValueError("--map needs --coords, --polygons or a GIS file")
    outline = shapes.given(options, "outline")
    draws = {} if options.draws is None else {"num_draws": options.draws}
    fitted = spec.fit(
        frame, seed=options.seed, method=options.method, progress_bar=sys.stderr.isatty(), **draws
    )
    # Save first: a reader that closes the pipe early must not cost the fit.
    if options.out is not None:
        fitted.save(options.out)
    printing.describe(fitted)
    if options.out is not None:
        print(f"Saved the fit to {options.out}")
    if options.map is not None:
        rates, by = models.without_offsets(fitted), [options.by] if options.by else []
        results = Results.of(frame, rates.predict(frame, seed=options.seed), fitted.siting, by)
        _map(results, _title(fitted, rates, "response"), outline, options)


def predict(options: Namespace) -> None:
    if options.out is None and options.map is None:
        raise ValueError("give --out for a table of predictions, --map for a map, or both")
    outputs.check(options, out=PLACED, map=PICTURE)
    Scale.of([1], **_colours(options))
    whole, outline = models.load(options.fit), shapes.given(options, "outline")
    fitted, switches = models.switched(options, whole)
    by = [options.by] if options.by else []
    sites = list(fitted.coords or ()) if options.map else []
    rows = inputs.to_predict(options, fitted, [*models.columns_for(options, fitted), *by, *sites], either=by)
    values = fitted.predict(rows, exceed=options.exceed, **switches)
    if fitted.spec.classes and options.part is None:
        shared = {name: switches[name] for name in ("field", "groups", "seed")}
        chances = fitted.predict_categories(rows, **shared)
        values = values.assign(**{f"chance_{name}": chances[name] for name in chances if name != "geometry"})
    results = Results.of(rows, values, fitted.siting, _kept_apart(options, fitted, by))
    if len(empty := results.table.index[results.table["mean"].isna()]):
        warn(
            f"{len(empty):,} of {len(results.table):,} rows have a missing value and so no prediction; "
            f"the first is {empty.name} {empty[0]}"
        )
    if options.map is not None:
        results.known_places()
    _save(results, options.out)
    if options.map is not None:
        _map(results, _title(whole, fitted, options.scale, options.part), outline, options)


def total(options: Namespace) -> None:
    outputs.check(options, out=TABLE_SUFFIXES, plot=PICTURE)
    fitted, switches = models.switched(options, models.load(options.fit))
    by = _kept_apart(options, fitted, options.by or [])
    weight = [options.weight] if isinstance(options.weight, str) else []
    rows = inputs.to_predict(options, fitted, [*models.columns_for(options, fitted), *by, *weight], either=by)
    inputs.warn_of_repeats(rows, fitted, by)
    totals = fitted.total(rows, weight=options.weight, by=by or None, **switches)
    printing.table(totals, options.out, first=["median", "lower", "upper"])
    label = f"Total of {fitted.spec.response} (median and {100 * options.level:g}% interval)"
    outputs.draw(options.plot, lambda: plots.index(totals, label=label))


def effect(options: Namespace) -> None:
    outputs.check(options, out=PLACED if options.table else TABLE_SUFFIXES, plot=PICTURE)
    fitted, outline = models.load(options.fit), shapes.given(options, "outline")
    term = f"{options.part}: {options.term}" if options.part else options.term
    columns = fitted.columns_for(term=term)
    rows = None if options.table is None else inputs.to_predict(options, fitted, columns)
    if rows is not None and options.out is None and options.plot is None:
        raise ValueError("give --out for a table of the effect, --plot for maps, or both")
    if rows is None or options.out is not None:
        values = fitted.effect(term, rows, level=options.level, seed=options.seed, exceed=options.exceed)
        if rows is None:
            printing.table(values, options.out)
        else:
            _save(Results.of(rows, values, fitted.siting, _kept_apart(options, fitted, [])), options.out)
    style = {"level": options.level, "outline": outline, "exceed": None if rows is None else options.exceed}
    outputs.draw(options.plot, lambda: plots.effect(fitted, term, rows, **style))


def summary(options: Namespace) -> None:
    outputs.check(options, out=TABLE_SUFFIXES)
    fitted = models.load(options.fit)
    if options.out is not None:
        write_table(fitted.summary(level=options.level).reset_index(), options.out)
    printing.describe(fitted, options.level)
    if options.out is not None:
        print(f"Saved the estimates to {options.out}")


def residuals(options: Namespace) -> None:
    outputs.check(options, out=PLACED, plot=PICTURE)
    fitted, outline = models.load(options.fit), shapes.given(options, "outline")
    frame = _fitted_table(options, fitted)
    if options.out is not None:
        found = fitted.residuals(frame, seed=options.seed, with_expected=True)
        Results.of(frame, found, fitted.siting, []).save(options.out)
    print(printing.residual_test(fitted.residuals(fitted.repeated_rows(frame), seed=options.seed)))
    if options.out is not None:
        print(f"Saved {len(frame):,} rows to {options.out}")
    outputs.draw(options.plot, lambda: plots.residuals(fitted, frame, seed=options.seed, outline=outline))


def marginal(options: Namespace) -> None:
    outputs.check(options, out=TABLE_SUFFIXES, plot=PICTURE)
    fitted, switches = models.switched(options, models.load(options.fit))
    needed = models.columns_for(options, fitted)
    frame = fitted.siting.table(inputs.to_predict(options, fitted, needed), needed)
    at = options.at and inputs.as_values(options.at, options.column in fitted.factor_columns)
    apart = [name for name in inputs.listed_apart(options, fitted) if name != options.column]
    groups = dict(iter(frame.groupby(apart, sort=False))) if apart else {(): frame}
    if options.plot is not None and len(groups) > _MOST_CURVES:
        raise ValueError(f"--set gives {len(groups)} curves, and --plot can show {_MOST_CURVES}")
    curves = {key: fitted.marginal(rows, options.column, at=at, **switches) for key, rows in groups.items()}
    whole = pd.concat(curves, names=apart) if apart else curves[()]
    printing.table(whole, options.out, first=["median", "lower", "upper"])

    def plot() -> Any:
        axes = panels(len(curves), 3, (4, 3.2), margin=(2, 1), sharey=True)
        for ax, (key, curve) in zip(axes, curves.items(), strict=True):
            plots.marginal(fitted, groups[key], options.column, ax=ax, curve=curve, **switches)
            ax.set_title(", ".join(f"{name} = {value}" for name, value in zip(apart, key, strict=True)))
        return axes

    outputs.draw(options.plot, plot)


def cross_validate(options: Namespace) -> None:
    outputs.check(options, out=TABLE_SUFFIXES)
    from sivi_numpyro.regression.spec import cross_validate

    formulas = [text for text in options.models if "~" in text and not Path(text).is_file()]
    if not formulas and (ignored := models.given_options(options)):
        raise ValueError(f"a saved fit keeps its own options, so {next(iter(ignored))} applies to nothing")
    specs = {
        text: models.described(options, text) if text in formulas else models.load(text).spec
        for text in options.models
    }
    labels = options.forward or (options.folds if isinstance(options.folds, str) else None)
    frame = models.to_fit(options, list(specs.values()), labels)
    for text in formulas:
        if "neighbours" in specs[text].needs or len(specs) == 1:
            specs[text], frame = models.with_areas(options, specs[text], frame)
    settings = {
        name: getattr(options, name) for name in ("folds", "blocked", "forward", "level", "seed", "method")
    }
    printing.table(cross_validate(specs, frame, progress_bar=sys.stderr.isatty(), **settings), options.out)


def report(options: Namespace) -> None:
    outputs.check(options, out=(".html", ".htm"))
    fitted, outline = models.load(options.fit), shapes.given(options, "outline")
    frame = _fitted_table(options, fitted)
    with outputs.drawing():
        text = page.report(fitted, frame, level=options.level, seed=options.seed, outline=outline)
    with atomic_path(options.out) as temporary:
        temporary.write_text(text, "utf-8", "backslashreplace")
    print(f"Saved the report to {options.out}")


def _fitted_table(options: Namespace, fitted: Any) -> pd.DataFrame:
    frame = models.to_fit(options, [fitted.spec], whole=True, coded=fitted.siting.coded)
    if options.polygons:
        column = fitted.spec.area_column
        frame = shapes.joined(frame, shapes.polygons(options.polygons, options, frame[column]), column)
    return frame


def _kept_apart(options: Namespace, fitted: Any, by: list[str]) -> list[str]:
    """The columns that `--set` gives several values, and those of `--by`."""
    return [name for name in inputs.listed_apart(options, fitted) if name not in by] + list(dict.fromkeys(by))


def _title(whole: Any, fitted: Any, scale: str, part: str | None = None) -> str:
    role = Outcome(fitted.spec, fitted.predictors, scale, part).role
    meaning = _MEANINGS[scale] + (f" of {role.name}" if role else "")
    return f"{meaning}{'' if fitted is whole else ' without the offset'}: {fitted.spec.formula}"


def _colours(options: Namespace) -> dict[str, Any]:
    return {"log": options.log, "limits": options.limits, "centre": options.centre}


def _map(results: Results, title: str, outline: Any, options: Namespace) -> None:
    outputs.draw(options.map, lambda: results.figure(title, outline=outline, **_colours(options)), "map")


def _save(results: Results, path: str | None) -> None:
    if path is not None:
        results.save(path)
        print(f"Saved {len(results.table):,} {'rows' if results.raster is None else 'cells'} to {path}")
