"""The polygons that fields stay within: from what the user gives, to a plain value, to the sites' plane."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis.geometries import across_date_line, with_wkt
from sivi_numpyro.gis.optional import has_geometry, require

# Its CRS, if it has one, and its well-known binary in hexadecimal.
Domain = tuple[str | None, str]

# An edge is straight in the domain's own CRS, so it is cut to this share of the whole before it is moved.
_LONGEST_EDGE = 1 / 400
# A projection is of no use further than this many degrees from its sites.
_PROJECTED_DEGREES = 30


def as_plain(domain: Any) -> Domain:
    """The union of a geometry, a list of them, a GeoSeries or a GeoDataFrame. It accepts its own result."""
    is_pair = isinstance(domain, tuple | list) and len(domain) == 2
    if is_pair and isinstance(domain[0], str | None) and isinstance(domain[1], str):
        return domain[0], domain[1]
    shapely, crs = require("shapely"), None
    if has_geometry(domain := with_wkt(domain)):
        crs, domain = systems.parse(domain.crs), list(domain.geometry.to_numpy())
    given = domain if isinstance(domain, tuple | list | np.ndarray) else [domain]
    if wrong := [one for one in given if not isinstance(one, shapely.Geometry | None)]:
        raise ValueError(
            f"domain must be a shapely polygon, a GeoSeries or a GeoDataFrame, not {type(wrong[0]).__name__}"
        )
    shapes = shapely.force_2d(np.array([*given, None]))
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise ValueError("domain has a vertex that is not a finite number")
    whole = polygons_of(across_date_line(shapes, systems.turn(crs)))
    if whole.is_empty:
        raise ValueError("domain holds no polygon; give an area, and not its outline")
    return systems.as_text(crs), shapely.to_wkb(shapely.normalize(whole), hex=True)


def polygons_of(shapes: Any) -> Any:
    """One valid geometry for all that has an area in `shapes`."""
    shapely = require("shapely")
    # The parts of a multipolygon may overlap, and mending them together would cut the overlap out.
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.get_parts(shapes))))
    return shapely.union_all(parts[shapely.get_dimensions(parts) == 2])


def on_plane(
    domain: Domain,
    crs: str | None,
    in_degrees: bool,
    site: np.ndarray,
    to_plane: Callable[[np.ndarray], np.ndarray],
) -> Any:
    """The domain as a geometry, with the map `to_plane` applied to its vertices (n, 2).

    Args:
        crs, in_degrees: Of the sites' coordinates, which that map takes. A domain with no CRS is in theirs.
        site: The coordinates (2,) of a site in the middle of the survey.
    """
    shapely = require("shapely")
    shape, source = shapely.from_wkb(domain[1]), systems.parse(domain[0])
    target = systems.parse(crs or (systems.LONLAT if in_degrees else None))
    source, (x, y) = source or target, shapely.get_coordinates(shape).T
    move = systems.mover(x, y, source, target, "domain", share=0)
    is_moved = target is not None and not source.equals(target, ignore_axis_order=True)
    if (circle := systems.turn(source)) and (is_moved or in_degrees):
        lon, lat = np.ravel(systems.move(site[:1], site[1:], target, source, "coords"))
        shape = polygons_of(across_date_line(np.array([shape]), circle))
        lons = lon + circle * np.arange(-2, 3)
        if in_degrees:
            # No map about the survey can hold the opposite point of the globe.
            lons = lons + circle / 2
            shape -= shapely.multipolygons(shapely.box(lons - 1, -lat - 1, lons + 1, -lat + 1))
        else:
            high = _PROJECTED_DEGREES * circle / 360
            wide = high if abs(lat) < 2 * high else circle / 2
            shape &= shapely.union_all(shapely.box(lons - wide, lat - high, lons + wide, lat + high))
    if (is_moved or in_degrees) and not shape.is_empty:
        shape = shapely.segmentize(shape, _LONGEST_EDGE * np.hypot(np.ptp(x), np.ptp(y)))

    def moved(vertices: np.ndarray) -> np.ndarray:
        if not np.isfinite(vertices := np.column_stack(move(*vertices.T))).all():
            raise ValueError(
                "domain reaches beyond the map of the sites' CRS; clip it to the survey's region"
            )
        return to_plane(vertices)

    return polygons_of(shapely.transform(shape, moved))
