"""The commands that check a fit and report it."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from sivi_numpyro.cli import inputs, models, outputs, page, printing, shapes
from sivi_numpyro.cli.outputs import PICTURE, PLACED, Results
from sivi_numpyro.cli.tables import TABLE_SUFFIXES, write_table
from sivi_numpyro.diagnostics import plots
from sivi_numpyro.files import atomic_path

_MOST_CURVES = 24


def summary(options: Namespace) -> None:
    outputs.check(options.out, TABLE_SUFFIXES, inputs.paths(options))
    fitted = models.load(options.fit)
    if options.out is not None:
        write_table(fitted.summary(level=options.level).reset_index(), options.out)
    printing.describe(fitted, options.level)
    if options.out is not None:
        print(f"Saved the estimates to {options.out}")


def residuals(options: Namespace) -> None:
    outputs.check(options.out, PLACED, inputs.paths(options))
    outputs.check(options.plot, PICTURE, inputs.paths(options))
    fitted, outline = models.load(options.fit), shapes.given(options, "outline")
    frame = _fitted_table(options, fitted)
    if options.out is not None:
        found = fitted.residuals(frame, seed=options.seed, with_expected=True)
        Results.of(frame, found, fitted.siting, []).save(options.out)
    print(printing.residual_test(fitted.residuals(fitted.repeated_rows(frame), seed=options.seed)))
    if options.out is not None:
        print(f"Saved {len(frame):,} rows to {options.out}")
    if options.plot is not None:
        with outputs.drawing():
            axes = plots.residuals(fitted, frame, seed=options.seed, outline=outline)
            printing.plot(axes[0].figure, options.plot)


def marginal(options: Namespace) -> None:
    outputs.check(options.out, TABLE_SUFFIXES, inputs.paths(options))
    outputs.check(options.plot, PICTURE, inputs.paths(options))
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
    if options.plot is not None:
        with outputs.drawing():
            import matplotlib.pyplot as plt

            rows, columns = -(-len(curves) // 3), min(len(curves), 3)
            figure, first = plt.figure(figsize=(2 + 4 * columns, 1 + 3.2 * rows), layout="constrained"), None
            for k, (key, curve) in enumerate(curves.items()):
                ax = figure.add_subplot(rows, columns, k + 1, sharey=first)
                first = first or ax
                plots.marginal(fitted, groups[key], options.column, ax=ax, curve=curve, **switches)
                ax.set_title(", ".join(f"{name} = {value}" for name, value in zip(apart, key, strict=True)))
            printing.plot(figure, options.plot)


def cross_validate(options: Namespace) -> None:
    outputs.check(options.out, TABLE_SUFFIXES, inputs.paths(options))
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
    outputs.check(options.out, (".html", ".htm"), inputs.paths(options))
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
