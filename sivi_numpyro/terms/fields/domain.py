"""The option `domain`: from a table's coordinates to the sites of a field that does not cross land."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.coordinates import Coords, flattened
from sivi_numpyro.gis import domains
from sivi_numpyro.spatial.coast import Coast
from sivi_numpyro.spatial.sites import Sites
from sivi_numpyro.spatial.water import Water

# A site may lie this share of the survey's extent outside the domain, since outlines are simplified.
ASHORE = 0.02


def sites_within(
    domain: domains.Domain, crs: str | None, coordinates: Coords, table: pd.DataFrame, every: pd.DataFrame
) -> tuple[Sites, list[str]]:
    """The unfolded sites of `table`, and a note if any were moved.

    The coast is laid out around the sites of `every` row, so that all parts and folds of a fit share one.
    """
    survey = Sites.of(coordinates(every))
    middle = every.iloc[survey.of_row == np.square(survey.points).sum(axis=1).argmin()]
    site = tuple(float(columns.numbers(middle[name])[0]) for name in coordinates.columns)
    frame = tuple(survey.centre), survey.extent
    water = _water(domain, crs, coordinates, site, *frame)
    wet = afloat(water, coordinates, *frame, every)[0]
    coast = _coast(water, np.unique(wet, axis=0).tobytes())

    wet, moved = afloat(water, coordinates, *frame, table)
    distinct, of_row = Sites.distinct(wet)
    sites = replace(survey, points=coast(distinct), of_row=of_row, coast=coast, on_map=distinct)
    if not moved.any():
        return sites, []
    return sites, [
        f"The site in {columns.first_row(table.index, moved > 0)} lay just outside the domain, by at most "
        f"{_length(moved.max() * survey.extent, coordinates)}, and was moved to its nearest point."
    ]


def afloat(
    water: Water, coordinates: Coords, centre: np.ndarray | tuple, extent: float, table: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest water (n, 2) to each row's site and the distance (n,) to it, in extents; or an error."""
    given = flattened(coordinates(table), np.array(centre)) / extent
    wet = water.nearest(given)
    moved = np.linalg.norm(wet - given, axis=1)
    if (inland := moved > ASHORE).any():
        advice = (
            "No site is in it: check its CRS, and that it is the area that the field covers"
            if moved.all() and len(table) > 5
            else "Correct or drop such rows, or widen the domain"
        )
        raise ValueError(
            f"({', '.join(coordinates.columns)}) lies {_length(moved[inland][0] * extent, coordinates)} "
            f"outside the domain in {columns.first_row(table.index, inland)}, and only sites within "
            f"{_length(ASHORE * extent, coordinates)} are moved into it. {advice}."
        )
    return wet, moved


def _length(distance: float, coordinates: Coords) -> str:
    unit = " km" if coordinates.kind == "lonlat" else ""
    return f"{float(f'{distance:.3g}'):,.12g}{unit}"


@lru_cache(maxsize=1)
def _water(
    domain: domains.Domain, crs: str | None, coordinates: Coords, site: tuple, centre: tuple, extent: float
) -> Water:
    def to_plane(vertices: np.ndarray) -> np.ndarray:
        points = coordinates(pd.DataFrame(vertices, columns=coordinates.columns))
        return flattened(points, np.array(centre)) / extent

    shape = domains.on_plane(domain, crs, coordinates.kind == "lonlat", np.array(site), to_plane)
    if shape.is_empty:
        raise ValueError("domain lies far from every site; check its CRS")
    return Water.of(shape)


@lru_cache(maxsize=1)
def _coast(water: Water, sites: bytes) -> Coast:
    return Coast.of(water, np.frombuffer(sites).reshape(-1, 2))
