"""Coordinate reference systems: reading one, checking it against the coordinates, and moving between two.

Coordinates are always (x, y), so longitude comes first whatever order the system's authority gives.
"""

import warnings
from typing import Any

import numpy as np

from sivi_numpyro.gis.optional import require
from sivi_numpyro.validation import FitWarning

LONLAT = "EPSG:4326"
HOW_TO_SET = "state the true CRS with set_crs(..., allow_override=True), or --crs on the command line"
# Projections are often used somewhat beyond their stated area.
_MARGIN_DEGREES = 15
_KM_PER_DEGREE = 111.195


def parse(crs: Any) -> Any:
    """A two-dimensional `pyproj.CRS` from a code, WKT or another library's CRS. None stays None."""
    if crs is None:
        return None
    pyproj = require("pyproj")
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"crs: {crs!r:.60} is not a known CRS; give a code such as 'EPSG:27700'") from None
    # GeoJSON's own name for longitude and latitude would count as another CRS in users' tools.
    if parsed.name == "WGS 84 (CRS84)":
        return pyproj.CRS(LONLAT)
    # A GeoPackage marks the lack of a CRS by a placeholder.
    return None if parsed.name.lower().startswith("undefined") else parsed.to_2d()


def as_text(crs: Any) -> str | None:
    """The system's code, or its WKT if it has none."""
    parsed = parse(crs)
    return (
        None if parsed is None else ":".join(parsed.to_authority(min_confidence=100) or ()) or parsed.to_wkt()
    )


def fault(crs: Any, x: np.ndarray, y: np.ndarray) -> str:
    """Why most of the coordinates (n,) cannot be in `crs`; empty if they can."""
    crs, known = parse(crs), np.isfinite(x) & np.isfinite(y)
    if crs is None or not known.any():
        return ""
    x, y = (axis[known][:: known.sum() // 1000 + 1] for axis in (x, y))
    like_degrees = (np.abs(x) <= 360) & (np.abs(y) <= 90)
    at = like_degrees.argmin()
    stated = f"the CRS is {crs.name}, but coordinates such as ({x[at]:.7g}, {y[at]:.7g})"
    if crs.is_geographic:
        if like_degrees.mean() > 0.5:
            return ""
        if np.all((np.abs(x) <= 90) & (np.abs(y) <= 360)):
            return f"{stated} have latitude first; x must be the longitude"
        return f"{stated} are not degrees, which GeoJSON claims unless it names a CRS; {HOW_TO_SET}"
    if not crs.is_projected or (code := crs.to_authority()) is None:
        return ""
    area = parse(":".join(code)).area_of_use
    if area is None:
        return ""
    lon, lat = require("pyproj").Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform(x, y)

    def mostly_within(margin: float) -> bool:
        width = (area.east - area.west) % 360 or 360
        with np.errstate(invalid="ignore"):
            across = (lon - area.west + margin) % 360 <= width + 2 * margin
        return bool(np.mean(across & (area.south - margin <= lat) & (lat <= area.north + margin)) > 0.5)

    # No real survey lies wholly within 360 metres of a projection's origin.
    if like_degrees.all() and crs.axis_info[0].unit_conversion_factor < 2:
        return f"{stated} look like degrees; {HOW_TO_SET}"
    if not mostly_within(_MARGIN_DEGREES):
        return f"{stated} lie far outside its area; check their unit and order, or {HOW_TO_SET}"
    return ""


def move(x: np.ndarray, y: np.ndarray, source: Any, target: Any, what: str) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates (n,) of `what` in the system `target`, NaN where that has none. Either may be unknown."""
    source, target = parse(source), parse(target)
    if reason := fault(source or target, x, y):
        raise ValueError(
            f"{what}: {reason}"
            if source
            else f"{what} has no CRS and cannot be in the other data's: {reason}"
        )
    if source is None or target is None:
        if source is not None and source.is_geographic:
            raise ValueError(
                f"{what} is in degrees, but the other data have no CRS to reproject it to; state theirs"
            )
        if known := source or target:
            lacking = f"{what} has" if target else f"Unlike {what}, the other data have"
            warnings.warn(
                f"{lacking} no CRS, so both are taken to be in {known.name}.", FitWarning, stacklevel=4
            )
        return x, y
    if source.equals(target, ignore_axis_order=True):
        return x, y
    pyproj = require("pyproj")
    try:
        moved = np.array(pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y))
    except pyproj.exceptions.ProjError:
        raise ValueError(f"{what} cannot be reprojected from {source.name} to {target.name}") from None
    moved[:, ~np.isfinite(moved).all(axis=0)] = np.nan
    return moved[0], moved[1]


def ground_areas(crs: Any, x: np.ndarray, y: np.ndarray, on_map: float) -> np.ndarray:
    """The areas (n,) of cells on the ground, which a projection such as web Mercator inflates severalfold.

    They are in square kilometres. Without a CRS they stay `on_map`, in the coordinates' unit squared.
    """
    if crs is None or len(x) == 0:
        return np.full(len(x), on_map)
    if crs.is_geographic:
        return on_map * _KM_PER_DEGREE**2 * np.cos(np.radians(y))
    areas = np.full(len(x), on_map * (crs.axis_info[0].unit_conversion_factor / 1000) ** 2)
    if not crs.is_projected:
        return areas
    projection = require("pyproj").Proj(crs)
    return areas / projection.get_factors(*projection(x, y, inverse=True)).areal_scale
