"""Coordinate reference systems: reading one, checking it against the coordinates, and moving between two.

Coordinates are always (x, y), so longitude comes first whatever order the system's authority gives.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from sivi_numpyro.gis.optional import require
from sivi_numpyro.validation import warn

LONLAT = "EPSG:4326"
HOW_TO_SET = "state the true CRS with set_crs(..., allow_override=True), or --crs on the command line"
# Projections are often used somewhat beyond their stated area.
_MARGIN_DEGREES = 15
# The side of the triangle on which a projection's scale is measured.
_STEP_METRES = 200

Move = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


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
    return None if parsed.name.lower().startswith("undefined") else _under_its_code(parsed.to_2d())


@lru_cache(maxsize=64)
def _under_its_code(crs: Any) -> Any:
    """The EPSG system that differs from `crs` only in spelling or in putting north first, as a .prj may."""
    if crs.to_authority(min_confidence=100):
        return crs
    for match in crs.list_authority("EPSG", min_confidence=25)[:10]:
        coded = require("pyproj").CRS.from_epsg(match.code)
        if _east_first(coded).equals(_east_first(crs), ignore_axis_order=True):
            return coded
    return crs


def _east_first(crs: Any) -> Any:
    about = crs.to_json_dict()
    axes = about.get("coordinate_system", {}).get("axis", [])
    if [axis["direction"] for axis in axes] == ["north", "east"]:
        axes.reverse()
    return crs.from_json_dict(about)


def as_text(crs: Any) -> str | None:
    """The system's code, or its WKT if it has none."""
    if (parsed := parse(crs)) is None:
        return None
    return ":".join(parsed.to_authority(min_confidence=100) or ()) or parsed.to_wkt()


def short_name(crs: Any) -> str:
    """What to call a system in print: its code, or else its name or its projection."""
    parsed = parse(crs)
    if code := parsed.to_authority(min_confidence=100):
        return f"{parsed.name} ({':'.join(code)})"
    plain = parsed.source_crs if parsed.is_bound else parsed
    if plain.name.lower() not in ("unknown", "unnamed"):
        return plain.name
    method = plain.coordinate_operation.method_name if plain.is_projected else plain.type_name
    return f"a custom system ({method})"


def unit_name(crs: Any) -> str:
    """The unit of a projected system, such as m or US survey foot."""
    return crs.axis_info[0].unit_name.replace("kilometre", "km").replace("metre", "m")


def turn(crs: Any) -> float | None:
    """A full circle in the unit of a geographic CRS, such as 360 or 400. None for any other CRS, or none."""
    if crs is None or not crs.is_geographic:
        return None
    return round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 6)


def fault(crs: Any, x: np.ndarray, y: np.ndarray, *, share: float = 0.5) -> str:
    """Why the coordinates (n,) cannot be in `crs`; empty if they can.

    More than `share` of them must lie near the area that a projection is meant for.
    """
    crs, known = parse(crs), np.isfinite(x) & np.isfinite(y)
    if crs is None or not known.any():
        return ""
    x, y = (axis[known][:: known.sum() // 1000 + 1] for axis in (x, y))
    circle = turn(crs) or 360
    like_degrees = (np.abs(x) <= circle) & (np.abs(y) <= circle / 4)
    at = like_degrees.argmin()
    stated = f"the CRS is {crs.name}, but coordinates such as ({x[at]:.7g}, {y[at]:.7g})"
    if crs.is_geographic:
        if like_degrees.mean() > 0.5:
            return ""
        if np.all((np.abs(x) <= circle / 4) & (np.abs(y) <= circle)):
            return f"{stated} have latitude first; x must be the longitude"
        return f"{stated} are not degrees, which GeoJSON claims unless it names a CRS; {HOW_TO_SET}"
    if not crs.is_projected or (code := crs.to_authority()) is None:
        return ""
    area = parse(":".join(code)).area_of_use
    if area is None:
        return ""
    # No real survey lies wholly within 360 metres of a projection's origin.
    if like_degrees.all() and crs.axis_info[0].unit_conversion_factor < 2:
        return f"{stated} look like degrees; {HOW_TO_SET}"
    lon, lat = np.degrees(_angles(crs, x, y))
    # Areas of use count from Greenwich, whatever the system's own prime meridian.
    lon += np.degrees(crs.prime_meridian.longitude * crs.prime_meridian.unit_conversion_factor)
    width, margin = (area.east - area.west) % 360 or 360, _MARGIN_DEGREES
    with np.errstate(invalid="ignore"):
        across = (lon - area.west + margin) % 360 <= width + 2 * margin
    near = np.isnan(lat) | across & (area.south - margin <= lat) & (lat <= area.north + margin)
    if near.mean() <= share:
        return f"{stated} lie far outside its area; check their unit and order, or {HOW_TO_SET}"
    return ""


def move(x: np.ndarray, y: np.ndarray, source: Any, target: Any, what: str) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates (n,) of `what` in the system `target`, NaN where that has none. Either may be unknown."""
    return mover(x, y, source, target, what)(x, y)


def mover(x: np.ndarray, y: np.ndarray, source: Any, target: Any, what: str, share: float = 0.5) -> Move:
    """What does the work of `move`, once the systems are judged by the coordinates (n,) as in `fault`."""
    source, target = parse(source), parse(target)
    if reason := fault(source or target, x, y, share=share):
        subject = what if source else f"{what} has no CRS and cannot be in the other data's"
        raise ValueError(f"{subject}: {reason}")
    if source is None or target is None:
        if source is not None and source.is_geographic:
            raise ValueError(
                f"{what} is in degrees, but the other data have no CRS to reproject it to; state theirs"
            )
        if known := source or target:
            lacking = f"{what} has" if target else f"Unlike {what}, the other data have"
            warn(f"{lacking} no CRS, so both are taken to be in {known.name}.")
    if source is None or target is None or source.equals(target, ignore_axis_order=True):
        return lambda x, y: (x, y)
    if (transformer := _transformer(source, target)) is None:
        raise ValueError(f"{what} cannot be reprojected from {source.name} to {target.name}")

    def moved(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.array(transformer.transform(x, y))
        points[:, ~np.isfinite(points).all(axis=0)] = np.nan
        return points[0], points[1]

    return moved


def ground_areas(crs: Any, x: np.ndarray, y: np.ndarray, on_map: Any) -> np.ndarray:
    """The areas (n,) of cells on the ground, which a projection such as web Mercator inflates severalfold.

    They are in square kilometres. Without a CRS they stay `on_map`, in the coordinates' unit squared.
    """
    on_map = np.broadcast_to(on_map, len(x)).astype(float)
    if crs is None or len(x) == 0:
        return on_map
    unit = crs.axis_info[0].unit_conversion_factor
    if not (crs.is_geographic or crs.is_projected):
        return on_map * (unit / 1000) ** 2
    major, minor = crs.ellipsoid.semi_major_metre / 1000, crs.ellipsoid.semi_minor_metre / 1000

    def radius(lat: np.ndarray) -> np.ndarray:
        """The radius of curvature along the prime vertical."""
        return major**2 / np.hypot(major * np.cos(lat), minor * np.sin(lat))

    if crs.is_geographic:
        return on_map * unit**2 * np.cos(y * unit) * (radius(y * unit) ** 2 * minor / major**2) ** 2
    if _transformer(crs, crs.geodetic_crs) is None:
        warn(f"PROJ cannot invert {crs.name}, so cell_area is the area on the map, not on the ground.")
        return on_map * (unit / 1000) ** 2
    # A small triangle about each centre, in three dimensions, knows no pole, date line or prime meridian.
    step, corners = _STEP_METRES / unit, []
    for east, north in ((-1 / 3, -1 / 3), (2 / 3, -1 / 3), (-1 / 3, 2 / 3)):
        lon, lat = _angles(crs, x + east * step, y + north * step)
        with np.errstate(invalid="ignore"):
            up = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat) * (minor / major) ** 2]
            corners.append((radius(lat) * up).T)
    sides = np.cross(corners[1] - corners[0], corners[2] - corners[0])
    if (beyond := np.isnan(sides).any(axis=1)).any():
        warn(f"{beyond.sum():,} cells lie beyond the edge of the map of {crs.name}, and have no cell_area.")
    return on_map * np.linalg.norm(sides, axis=1) / step**2


def _angles(crs: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Longitudes from the projected system's own prime meridian, and latitudes, in radians; shape (2, n).

    They are infinite beyond the edge of the map, and NaN if PROJ cannot invert the projection.
    """
    if (transformer := _transformer(crs, crs.geodetic_crs)) is None:
        return np.full((2, len(x)), np.nan)
    return np.array(transformer.transform(x, y)) * crs.geodetic_crs.axis_info[0].unit_conversion_factor


def _transformer(source: Any, target: Any) -> Any:
    """PROJ's way from (x, y) in one system to the other; None if it has none."""
    pyproj = require("pyproj")
    try:
        return pyproj.Transformer.from_crs(_as_proj_knows(source), _as_proj_knows(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        return None


def _as_proj_knows(crs: Any) -> Any:
    """PROJ lacks the west-orientated Lambert projection: westing = FE - x = -(-FE + x) of the usual one."""
    about = crs.to_json_dict()
    method = about.get("conversion", {}).get("method", {}).get("name")
    runs_west = any(axis.direction == "west" for axis in crs.axis_info)
    if method != "Lambert Conic Conformal (West Orientated)" or not runs_west:
        return crs
    about.pop("id", None)
    about["conversion"]["method"] = {"name": "Lambert Conic Conformal (1SP)"}
    for parameter in about["conversion"]["parameters"]:
        if parameter["name"] == "False easting":
            parameter["value"] *= -1
    return crs.from_json_dict(about)
