"""The commands that fit and predict. Each refuses what it can before it starts the slow work."""

import sys
from argparse import Namespace
from typing import Any

from sivi_numpyro.cli import inputs, models, outputs, printing, shapes
from sivi_numpyro.cli.outputs import PICTURE, PLACED, Results
from sivi_numpyro.cli.tables import TABLE_SUFFIXES
from sivi_numpyro.diagnostics import plots
from sivi_numpyro.diagnostics.colours import Scale
from sivi_numpyro.gis.optional import has_geometry
from sivi_numpyro.regression.predicting.outcome import Outcome
from sivi_numpyro.validation import warn

_MEANINGS = {"response": "Expected response", "link": "Linear predictor", "observation": "New observation"}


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
        rates = models.without_offsets(fitted)
        results = Results.of(
            frame,
            rates.predict(frame, seed=options.seed),
            fitted.siting,
            [options.by] if options.by else [],
        )
        _map(results, _title(fitted, rates, "response"), outline, options)


def predict(options: Namespace) -> None:
    if options.out is None and options.map is None:
        raise ValueError("give --out for a table of predictions, --map for a map, or both")
    outputs.check(options.out, PLACED, inputs.paths(options))
    _check_map(options)
    whole, outline = models.load(options.fit), shapes.given(options, "outline")
    fitted, switches = models.switched(options, whole)
    by = [options.by] if options.by else []
    sites = list(fitted.coords or ()) if options.map else []
    rows = inputs.to_predict(options, fitted, [*models.columns_for(options, fitted), *by, *sites], either=by)
    values = fitted.predict(rows, exceed=options.exceed, **switches)
    if fitted.spec.classes and options.part is None:
        chances = fitted.predict_categories(
            rows, **{name: switches[name] for name in ("field", "groups", "seed")}
        )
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
    outputs.check(options.out, TABLE_SUFFIXES, inputs.paths(options))
    outputs.check(options.plot, PICTURE, inputs.paths(options))
    fitted, switches = models.switched(options, models.load(options.fit))
    by = _kept_apart(options, fitted, options.by or [])
    weight = [options.weight] if isinstance(options.weight, str) else []
    rows = inputs.to_predict(options, fitted, [*models.columns_for(options, fitted), *by, *weight], either=by)
    inputs.warn_of_repeats(rows, fitted, by)
    totals = fitted.total(rows, weight=options.weight, by=by or None, **switches)
    printing.table(totals, options.out, first=["median", "lower", "upper"])
    if options.plot is not None:
        with outputs.drawing():
            printing.plot(
                plots.index(
                    totals,
                    label=f"Total of {fitted.spec.response} (median and {100 * options.level:g}% interval)",
                ).figure,
                options.plot,
            )


def effect(options: Namespace) -> None:
    outputs.check(options.out, PLACED if options.table else TABLE_SUFFIXES, inputs.paths(options))
    outputs.check(options.plot, PICTURE, inputs.paths(options))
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
    if options.plot is not None:
        with outputs.drawing():
            exceed = None if rows is None else options.exceed
            axes = plots.effect(fitted, term, rows, level=options.level, outline=outline, exceed=exceed)
            printing.plot(axes[0].figure, options.plot)


def _kept_apart(options: Namespace, fitted: Any, by: list[str]) -> list[str]:
    """The columns that `--set` gives several values, and those of `--by`."""
    return [name for name in inputs.listed_apart(options, fitted) if name not in by] + list(dict.fromkeys(by))


def _title(whole: Any, fitted: Any, scale: str, part: str | None = None) -> str:
    role = Outcome(fitted.spec, fitted.predictors, scale, part).role
    meaning = _MEANINGS[scale] + (f" of {role.name}" if role else "")
    return f"{meaning}{'' if fitted is whole else ' without the offset'}: {fitted.spec.formula}"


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
