"""What commands print."""

import textwrap
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd
from scipy import stats

from sivi_numpyro.cli.tables import write_table
from sivi_numpyro.gis import crs as systems

# About one screen.
_MAX_PRINTED_ROWS = 40


def describe(fitted: Any, level: float = 0.95) -> None:
    """The model, what ran, the estimates, and how many checks failed."""
    spec, rank = fitted.spec, f"rank {fitted.rank}, " if fitted.rank else ""
    print(f"{spec.formula}  ({spec.likelihood.name}, {fitted.num_rows:,} rows, {rank}{fitted.method})")
    for name, text in spec.formulas:
        print(f"{name}: {text}")
    if fitted.route:
        print(f"Ran: {fitted.route}")
    if fitted.coords:
        system = f", {system}" if (system := crs_name(fitted)) else ""
        print(f"Coordinates {', '.join(fitted.coords)}: {distances(fitted)}{system}")
    print(f"\n{fitted.summary(level=level).to_string(float_format=number)}")
    for note in fitted.notes:
        print(f"\nNote: {note}")
    count = len(fitted.check())
    print(f"\nChecks: {f'{count} failed; see the warnings.' if count else 'all passed.'}")


def distances(fitted: Any) -> str:
    """How a fit read its coordinates, and the unit of its ranges."""
    kind = "longitude and latitude" if fitted.coord_kind == "lonlat" else "projected"
    return f"{kind} (range in {range_unit(fitted)})"


def range_unit(fitted: Any) -> str:
    if fitted.coord_kind == "lonlat":
        return "km"
    # A fit with a CRS can be opened where the GIS libraries are not installed.
    with suppress(ImportError):
        if (crs := systems.parse(fitted.crs)) is not None:
            return systems.unit_name(crs)
    return f"units of {fitted.coords[0]}"


def crs_name(fitted: Any) -> str:
    with suppress(ImportError):
        if systems.parse(fitted.spec.crs) is not None:
            return systems.short_name(fitted.spec.crs)
    return textwrap.shorten(fitted.spec.crs or "", 60)


def table(values: pd.DataFrame, path: str | None, first: Sequence[str] = ()) -> None:
    """Save a table as it is, and print it with the columns `first` in front."""
    if path is not None:
        write_table(values.reset_index(drop=values.index.names == [None], allow_duplicates=True), path)
    order = sorted(values.columns, key=lambda name: first.index(name) if name in first else len(first))
    print(values[order].to_string(float_format=number, max_rows=_MAX_PRINTED_ROWS))
    if path is not None:
        print(f"Saved {len(values):,} rows to {path}")


def residual_test(residuals: pd.Series) -> str:
    values = residuals.dropna()
    return (
        f"{len(values):,} residuals have mean {values.mean():.3f} and sd {values.std():.3f}. "
        f"Kolmogorov-Smirnov test against the standard normal: p = {normality(values):.3g}."
    )


def normality(residuals: pd.Series) -> float:
    """The p-value of a Kolmogorov-Smirnov test against the standard normal."""
    return stats.kstest(residuals.dropna(), "norm").pvalue


def number(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:#.4g}".rstrip(".")
