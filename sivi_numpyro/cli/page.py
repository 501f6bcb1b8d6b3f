"""A fit's report as one HTML page, which holds its own pictures and runs no script."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from html import escape
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.cli import models, printing
from sivi_numpyro.cli.arguments import PROGRAM
from sivi_numpyro.cli.outputs import Results
from sivi_numpyro.diagnostics import plots
from sivi_numpyro.formula.columns import label
from sivi_numpyro.gis.frames import Siting
from sivi_numpyro.gis.optional import has_geometry

# A marginal curve predicts every row at 25 values, so it averages over a sample of a large table.
_MOST_AVERAGED, _MOST_MARGINALS, _MOST_LEVELS = 1000, 12, 30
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
th:first-child, .facts td { text-align: left; }
figure { display: inline-block; margin: 0.5rem 1rem 0.5rem 0; vertical-align: top; break-inside: avoid; }
figcaption { color: #555; font-size: 0.9rem; width: 0; min-width: 100%; }
img { max-width: 100%; }
.failed { color: #a33000; }
</style>
"""


def report(fitted: Any, frame: pd.DataFrame, *, level: float, seed: int, outline: Any) -> str:
    """The page for a fit and the table that was fitted. Every piece of the user's text is escaped."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        residuals = fitted.residuals(frame, seed=seed)
        table = Siting(fitted.coords, fitted.crs).table(frame, fitted.columns)[residuals.notna().to_numpy()]
        draw_residuals = partial(plots.residuals, fitted, table, seed=seed, outline=outline)
        later = {
            "Effects": list(_effects(fitted, table, level, seed, outline)),
            "Residuals": [
                _tag("p", printing.residual_test(residuals)),
                _figure(draw_residuals, "Randomised quantile residuals at one posterior draw."),
            ],
            "Maps": list(_maps(fitted, table, level, seed, outline)),
        }
    remarks = [str(one.message) for one in caught if issubclass(one.category, UserWarning)]
    if len(table) != fitted.num_rows:
        remarks.insert(0, f"The fit had {fitted.num_rows:,} rows, but this table has {len(table):,}.")
    for remark in (remarks := list(dict.fromkeys(remarks))):
        warnings.warn(remark, stacklevel=1)
    sections = {
        "Model": [_facts(_model(fitted))],
        "What ran": [_tag("p", f"Method {fitted.method}: {fitted.route or 'no stages on record'}.")],
        "Checks": [
            _items(fitted.check(), "failed") or _tag("p", "All passed."),
            _items([*fitted.notes, *remarks]),
        ],
        "Estimates": [
            _tag("p", f"Posterior means and sds, with {100 * level:g}% intervals."),
            _numbers(fitted.summary(level=level)),
        ],
    }
    body = [
        piece
        for name, pieces in (sections | later).items()
        if pieces
        for piece in (_tag("h2", name), *pieces)
    ]
    title, footer = fitted.spec.formula, f"Written by {PROGRAM} {version(PROGRAM)}, with seed {seed}."
    return "\n".join([_HEAD, _tag("title", title), _tag("h1", title), *body, _tag("p", footer), "</html>\n"])


def _model(fitted: Any) -> dict[str, Any]:
    spec = fitted.spec
    family = spec.family if isinstance(spec.family, str) else ", ".join(map(": ".join, spec.family))
    facts = {"Formula": spec.formula, "Family": family, "Rows": f"{fitted.num_rows:,}"}
    facts |= {f"Formula for {name}": text for name, text in spec.formulas}
    facts |= {
        name.title(): getattr(spec, name)
        for name in ("link", "offset", "trials", "weights", "site", "source")
    }
    facts |= {"Groups": ", ".join(spec.groups), "Nugget": "yes" * spec.nugget}
    if fitted.coords:
        kind = "longitude and latitude, ranges in km" if fitted.coord_kind == "lonlat" else "projected"
        facts |= {"Coordinates": f"{', '.join(fitted.coords)} ({kind})", "CRS": f"{spec.crs or '':.80}"}
        facts |= {"Rank": fitted.rank, "Smoothness": spec.smoothness}
    return facts | {f"Prior of {name}": text for name, text in spec.priors}


def _effects(fitted: Any, table: pd.DataFrame, level: float, seed: int, outline: Any) -> Iterator[str]:
    rows = table.sample(_MOST_AVERAGED, random_state=seed) if len(table) > _MOST_AVERAGED else table
    over = f"{len(rows):,} random rows" if len(rows) < len(table) else "the rows"
    rates = models.without_offsets(fitted)
    names = [name for name in rates.columns_for(groups=False) if name not in (fitted.coords or ())]
    names = [
        name for name in names if name not in fitted.factor_columns or rows[name].nunique() <= _MOST_LEVELS
    ]
    for name in names[:_MOST_MARGINALS]:
        draw: Any = partial(plots.marginal, rates, rows, name, level=level, seed=seed)
        without = "" if rates is fitted else ", without the offset"
        yield _figure(draw, f"The mean prediction over {over}{without}, with {name} set to each value.", 4.8)
    for term in fitted.terms:
        where = table if _place_columns(fitted, term, table) else None
        draw = partial(plots.effect, fitted, term, where, level=level, outline=outline)
        yield _figure(draw, f"{term}, on the link scale.")


def _maps(fitted: Any, table: pd.DataFrame, level: float, seed: int, outline: Any) -> Iterator[str]:
    if not (fitted.coords or has_geometry(table)):
        return
    rates = models.without_offsets(fitted)
    values = rates.predict(table, level=level, seed=seed)
    # A map for each time or species, whose rows would otherwise hide each other.
    by = [
        name
        for term in fitted.terms
        if (place := _place_columns(fitted, term, table))
        for name in fitted.columns_for(term=term)
        if name not in place
    ]
    by = list(dict.fromkeys(by))
    by *= len(table[by].drop_duplicates()) <= _MOST_LEVELS
    results = Results.of(table, values, Siting(fitted.coords, fitted.crs), by)
    is_wide = bool(values["mean"].min() > 0 and values["mean"].max() > 20 * values["mean"].median())
    subject = fitted.spec.likelihood.predicted or f"expected {fitted.spec.response}"
    caption = f"The {subject} at the fitted rows{'' if rates is fitted else ', without the offset'}."
    yield _figure(lambda: results.figure("", outline=outline, log=is_wide), caption)


def _place_columns(fitted: Any, term: str, table: pd.DataFrame) -> list[str]:
    """The columns that say where a term's rows lie; none if it cannot be mapped."""
    needed = set(fitted.columns_for(term=term))
    areas = [fitted.spec.area_column] if fitted.spec.neighbours and has_geometry(table) else []
    return next((list(names) for names in (fitted.coords, areas) if names and set(names) <= needed), [])


def _figure(draw: Callable[[], Any], caption: str, inches: float | None = None) -> str:
    """A picture with its caption, or the reason that it cannot be drawn."""
    import matplotlib.pyplot as plt

    try:
        figure = np.ravel(draw())[0].figure
    except ValueError as error:
        return _tag("p", f"Not drawn: {caption.removesuffix('.')}: {error}")
    if inches:
        figure.set_size_inches(inches, 0.7 * inches)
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


def _numbers(table: pd.DataFrame) -> str:
    head = "".join(_tag("th", name) for name in ("", *table.columns))
    rows = (
        f"<tr>{_tag('th', label(name))}{''.join(_tag('td', printing.number(value)) for value in row)}</tr>"
        for name, row in table.iterrows()
    )
    return f"<table><tr>{head}</tr>{''.join(rows)}</table>"
