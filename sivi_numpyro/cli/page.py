"""A fit's report as one HTML page, which holds its own pictures and runs no script."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from html import escape
from importlib.metadata import version
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.cli import models, printing
from sivi_numpyro.cli.arguments import PROGRAM
from sivi_numpyro.cli.outputs import Results
from sivi_numpyro.diagnostics import plots
from sivi_numpyro.diagnostics.contours import is_surface
from sivi_numpyro.diagnostics.maps import combined
from sivi_numpyro.formula.columns import label, listed
from sivi_numpyro.gis.optional import has_geometry
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.rows import key
from sivi_numpyro.spatial.bases.eigenbasis import Kriging
from sivi_numpyro.terms.effect import find_all
from sivi_numpyro.validation import warn

# A marginal curve predicts every row at 25 values, so it averages over a sample of a large table.
_MOST_AVERAGED, _MOST_MARGINALS, _MOST_LEVELS = 1000, 12, 60
# Panels in one picture: four by four, or nine rows of three.
_MOST_MAPS, _MOST_MAPPED_EFFECTS = 16, 9
# The p-value below which the residuals are remarked on. One right model in a hundred is.
_SURPRISING = 0.01
_WITH_UNIT = re.compile(r"(?:^|: )(?:((?:fine_)?range)|anisotropy_angle)(?:$| ?\()")
_RESIDUALS = (
    "Randomised quantile residuals at one posterior draw, which are standard normal if the model is right. "
    "Orange points are the means of bins or levels, with 95% bars that should mostly cross zero."
)
_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.8rem; border-bottom: 1px solid #eee; text-align: right; }
th:first-child, .facts td, .unit { text-align: left; }
figure { display: inline-block; margin: 0.5rem 1rem 0.5rem 0; vertical-align: top; break-inside: avoid; }
figcaption { color: #555; font-size: 0.9rem; width: 0; min-width: 100%; }
.wide { overflow-x: auto; }
img { max-width: 100%; }
.failed { color: #a33000; }
</style>
"""


def report(fitted: Any, frame: pd.DataFrame, *, level: float, seed: int, outline: Any) -> str:
    """The page for a fit and the table that was fitted. Every piece of the user's text is escaped."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = fitted.siting.table(frame, fitted.columns)
        table = table.iloc[Observations.of(fitted.spec, table, fitted.readings).positions]
        residuals = fitted.residuals(fitted.repeated_rows(table), seed=seed)
        draw_residuals = partial(plots.residuals, fitted, table, seed=seed, outline=outline)
        later = {
            "Effects": list(_effects(fitted, table, level, seed, outline)),
            "Residuals": [_tag("p", printing.residual_test(residuals)), _figure(draw_residuals, _RESIDUALS)],
            "Maps": list(_maps(fitted, table, level, seed, outline)),
        }
    remarks = [str(one.message) for one in caught if issubclass(one.category, UserWarning)]
    if len(table) != fitted.num_rows:
        remarks.insert(0, f"The fit had {fitted.num_rows:,} rows, but this table has {len(table):,}.")
    for remark in (remarks := list(dict.fromkeys(remarks))):
        warn(remark)
    if printing.normality(residuals) < _SURPRISING:
        remarks.append(
            "The residuals are not standard normal, so the family or a term may be wrong. See below."
        )
    notes = _items([*fitted.notes, *remarks])
    sections = {
        "Model": [_facts(_model(fitted))],
        "What ran": [_tag("p", f"Method {fitted.method}: {fitted.route or 'no stages on record'}.")],
        "Checks": [
            _items(fitted.check(), "failed") or _tag("p", "All passed."),
            notes and _tag("h3", "Notes") + notes,
        ],
        "Estimates": [
            _tag("p", f"Posterior means and sds, with {100 * level:g}% intervals."),
            _numbers(fitted, level),
            _tag("p", "Coefficients and the sds of terms are on the link scale."),
        ],
    }
    body = []
    for name, pieces in (sections | later).items():
        if pieces:
            body += [_tag("h2", name), *pieces]
    title, footer = fitted.spec.formula, f"Written by {PROGRAM} {version(PROGRAM)}, with seed {seed}."
    return "\n".join([_HEAD, _tag("title", title), _tag("h1", title), *body, _tag("p", footer), "</html>\n"])


def _model(fitted: Any) -> dict[str, Any]:
    spec = fitted.spec
    family = spec.family if isinstance(spec.family, str) else ", ".join(map(": ".join, spec.family))
    parts = spec.families
    if spec.source:
        (sources,) = parts.values()
        parts = dict(zip(sources.labels, sources.families, strict=True))
    links = [f"{name}: {one.link}" if len(parts) > 1 else one.link for name, one in parts.items()]
    facts = {"Formula": spec.formula, "Family": family, "Link": ", ".join(links)}
    facts["Rows"] = f"{fitted.num_rows:,}"
    facts |= {f"Formula for {name}": text for name, text in spec.formulas}
    facts |= {name.title(): getattr(spec, name) for name in ("offset", "trials", "weights", "site", "source")}
    facts |= {"Left-censored": spec.left_censored, "Right-censored": spec.right_censored}
    if spec.classes:
        facts["Classes"] = ", ".join(
            f"{name} = {score}" for name, score in zip(spec.classes, parts[""].scores, strict=True)
        )
    facts |= {"Groups": ", ".join(spec.groups), "Nugget": "yes" if spec.nugget else None}
    if fitted.coords:
        facts["Coordinates"] = f"{', '.join(fitted.coords)}: {printing.distances(fitted)}"
        facts |= {"CRS": printing.crs_name(fitted), "Domain": spec.domain and "fields stay within a polygon"}
        facts["Fixed range"] = spec.range and f"{spec.range:g} {printing.range_unit(fitted)}"
        smoothness = sorted({one.smoothness for one in find_all(fitted.predictors, Kriging)})
        facts |= {"Rank": fitted.rank, "Smoothness": ", ".join(f"{one:g}" for one in smoothness)}
    return facts | {f"Prior of {name}": text for name, text in spec.priors}


def _effects(fitted: Any, table: pd.DataFrame, level: float, seed: int, outline: Any) -> Iterator[str]:
    rates, interval = models.without_offsets(fitted), f"{100 * level:g}% interval"
    without = "" if rates is fitted else ", without the offset"
    # A column that only detection or a dispersion reads is shown against that.
    parts: dict[str, str | None] = {}
    for part in (None, *filter(None, fitted.spec.sides)):
        parts |= {name: part for name in rates.columns_for(groups=False, part=part) if name not in parts}
    names = [name for name in parts if name not in (*(fitted.coords or ()), fitted.spec.source)]
    shown = [
        name for name in names if fitted.kind_of(name) != "factor" or table[name].nunique() <= _MOST_LEVELS
    ]
    shown = shown[:_MOST_MARGINALS]
    for name, (source, own) in product(shown, _by_source(fitted, table)):
        rows = own.sample(_MOST_AVERAGED, random_state=seed) if len(own) > _MOST_AVERAGED else own
        over = f"{len(rows):,} random rows" if len(rows) < len(own) else "the rows"
        draw: Any = partial(plots.marginal, rates, rows, name, level=level, seed=seed, part=parts[name])
        caption = f"The mean prediction over {over}{source}{without}, with {name} set to each value"
        yield _figure(draw, f"{caption}: its median and {interval}.")
    if left_out := [name for name in names if name not in shown]:
        yield _tag("p", f"Not shown, for want of room: {listed(left_out)}. The command marginal draws them.")
    for term in fitted.terms:
        rows, some, spread = None, "", interval
        if place := _place_columns(fitted, term, table):
            apart = [name for name in fitted.columns_for(term=term) if name not in place]
            rows, some = _some_of(table, apart, _MOST_MAPPED_EFFECTS)
        else:
            with suppress(ValueError):
                spread = "sd" if is_surface(fitted.effect(term)) else interval
        draw = partial(plots.effect, fitted, term, rows, level=level, outline=outline)
        yield _figure(draw, f"{term}, on the link scale: its mean and {spread}{some}.")


def _maps(fitted: Any, table: pd.DataFrame, level: float, seed: int, outline: Any) -> Iterator[str]:
    if not (fitted.coords or has_geometry(table)):
        return
    rates, spec = models.without_offsets(fitted), fitted.spec
    # A map for each time or species, whose rows would otherwise hide each other.
    by: list[str] = []
    for term in fitted.terms:
        if place := _place_columns(fitted, term, table):
            by += [name for name in fitted.columns_for(term=term) if name not in (*place, *by)]
    subject = f"The expected value of {spec.response}"
    if spec.likelihood.predicted:
        subject = f"The probability of {spec.likelihood.predicted}"
    elif spec.trials and not spec.source:
        subject += " per trial"
    without = "" if rates is fitted else ", without the offset"
    for source, own in _by_source(fitted, table):
        rows, some = _some_of(own, by, _MOST_MAPS)
        values = rates.predict(rows, level=level, seed=seed)
        results = Results.of(rows, values, fitted.siting, by)
        is_wide = bool(values["mean"].min() > 0 and values["mean"].max() > 20 * values["mean"].median())
        caption = f"{subject} at the fitted rows{source}{without}{some}."
        yield _figure(partial(results.figure, "", outline=outline, log=is_wide), caption)


def _by_source(fitted: Any, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Words for each source, and its rows. Their predictions have different units, and are never pooled."""
    if not (column := fitted.spec.source):
        return [("", table)]
    sources = fitted.spec.likelihood.by_source(key(fitted.spec, table))
    return [(f" whose {column} is {name}", table[own]) for name, _, own in sources]


def _some_of(table: pd.DataFrame, by: list[str], most: int) -> tuple[pd.DataFrame, str]:
    """The rows of at most `most` values of `by`, evenly spread, and words to say so if there are others."""
    if not by:
        return table, ""
    which, values = pd.factorize(combined(table[by]), sort=True)
    if len(values) <= most:
        return table, ""
    kept = np.isin(which, np.linspace(0, len(values) - 1, most).round())
    return table[kept], f", for {most} of the {len(values):,} values of {' and '.join(by)}"


def _place_columns(fitted: Any, term: str, table: pd.DataFrame) -> list[str]:
    """The columns that say where a term's rows lie; none if it cannot be mapped."""
    needed = set(fitted.columns_for(term=term))
    areas = [fitted.spec.area_column] if fitted.spec.neighbours and has_geometry(table) else []
    return next((list(names) for names in (fitted.coords, areas) if names and set(names) <= needed), [])


def _figure(draw: Callable[[], Any], caption: str) -> str:
    """A picture with its caption, or the reason that it cannot be drawn."""
    import matplotlib.pyplot as plt

    try:
        figure = np.ravel(draw())[0].figure
    except ValueError as error:
        return _tag("p", f"Not drawn: {caption.removesuffix('.')}: {error}")
    if len(figure.axes) == 1 and figure.get_figwidth() <= 6:
        # Two such figures stand side by side.
        figure.set_size_inches(4.6, 3.4 if figure.get_figwidth() == 6 else figure.get_figheight())
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100, bbox_inches="tight")
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<figure><img src="{source}" alt="{escape(caption)}">{_tag("figcaption", caption)}</figure>'


def _tag(name: str, text: Any) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _items(texts: Iterable[str], style: str = "") -> str:
    items = "".join(_tag("li", text) for text in texts)
    return items and f'<ul class="{style}">{items}</ul>'


def _facts(facts: dict[str, Any]) -> str:
    rows = (f"<tr>{_tag('th', name)}{_tag('td', value)}</tr>" for name, value in facts.items() if value)
    return f'<table class="facts">{"".join(rows)}</table>'


def _numbers(fitted: Any, level: float) -> str:
    """The summary, with the units of distances and angles."""
    table, rows = fitted.summary(level=level), []
    for name, row in table.iterrows():
        # Where a covariate has a parameter's name, the parameter's is marked.
        found = f"{name} (model)" not in table.index and fitted.coords and _WITH_UNIT.search(str(name))
        unit = "" if not found else printing.range_unit(fitted) if found[1] else "degrees"
        cells = "".join(_tag("td", printing.number(value)) for value in row)
        rows.append(f'<tr>{_tag("th", label(name))}{cells}<td class="unit">{escape(unit)}</td></tr>')
    head = "".join(_tag("th", name) for name in ("", *table.columns, ""))
    return f'<div class="wide"><table><tr>{head}</tr>{"".join(rows)}</table></div>'
