"""Reference systems, neighbours, grids and maps of GeoDataFrames."""

import sys

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import sivi_numpyro as sn
from sivi_numpyro.gis import crs
from sivi_numpyro.gis.geometries import centres


def frame(shapes, system=27700, **columns):
    return gpd.GeoDataFrame(columns, geometry=list(shapes), crs=system)


@pytest.mark.parametrize(
    ("system", "x", "y", "cause"),
    [
        (4326, -3.2, 55.9, ""),
        (4326, 190, -17, ""),
        (27700, 325e3, 673e3, ""),
        (3857, -8.2e6, 4.9e6, ""),
        (3031, 1e5, -2e5, ""),
        (3460, 2.1e6, 4e6, ""),
        (4326, 325e3, 673e3, "not degrees"),
        (4326, 52.3, -129.8, "latitude first"),
        (27700, -3.2, 55.9, "look like degrees"),
        (32609, 5793e3, 446e3, "far outside"),
    ],
)
def test_coordinates_that_cannot_be_in_their_crs(system, x, y, cause):
    found = crs.fault(system, np.array([x, np.nan]), np.array([y, 0]))
    assert cause in found and bool(found) == bool(cause)


def test_longitude_comes_first_whatever_the_authority_says():
    # Zone 31 has its central meridian at 3° east, where the easting is 500 km.
    for degrees in (4326, "OGC:CRS84", 4258):
        moved = crs.move(np.array([3.0]), np.array([45.0]), degrees, 32631, "sites")
        np.testing.assert_allclose(np.ravel(moved), [500_000, 4_982_950.4], atol=1)


def test_a_missing_crs_is_never_filled_in_silence():
    x, y = np.array([325e3]), np.array([673e3])
    with pytest.warns(sn.FitWarning, match="grid has no CRS, so both are taken to be in OSGB"):
        crs.move(x, y, None, 27700, "grid")
    with pytest.raises(ValueError, match="grid has no CRS and cannot be in"):
        crs.move(x, y, None, 4326, "grid")
    with pytest.raises(ValueError, match="in degrees, but the other data have no CRS"):
        crs.move(x / 1e5, y / 1e5, 4326, None, "grid")


def test_a_polygon_cut_at_the_date_line_has_its_centre_there():
    island = shapely.MultiPolygon([shapely.box(179, 0, 180, 1), shapely.box(-180, 0, -179, 1)])
    np.testing.assert_allclose(centres(frame([island, None], 4326)), [[180, np.nan], [0.5, np.nan]])


def test_neighbours_are_libpysals_queen_contiguity():
    from libpysal.graph import Graph

    seeds = shapely.multipoints(np.random.default_rng(0).uniform(1e5, 2e5, (40, 2)))
    areas = frame([*shapely.voronoi_polygons(seeds).geoms, shapely.box(9e5, 9e5, 1e6, 1e6)], id=range(41))
    expected = {
        area: sorted(others) for area, others in Graph.build_contiguity(areas, rook=False).neighbors.items()
    }
    assert expected[40] == []
    assert sn.gis.neighbours(areas, "id") == expected
    with_slivers = areas.set_geometry(areas.buffer(-0.01, join_style="mitre"))
    assert sn.gis.neighbours(pd.concat([with_slivers] * 2), "id") == expected
    with pytest.raises(ValueError, match="id 3 has no polygon"):
        sn.gis.neighbours(areas.set_geometry(areas.geometry.where(areas.id != 3)), "id")


@pytest.mark.parametrize("system", [4326, 3857, 32631, 2263])
def test_a_grid_covers_an_outline_and_adds_up_to_its_area_on_the_ground(system):
    west, south = (-74, 40.5) if system == 2263 else (2, 60)
    ring = shapely.Point(west, south).buffer(0.5) - shapely.Point(west, south).buffer(0.2)
    outline = frame([ring], 4326).to_crs(system)
    cells = sn.gis.grid(outline)
    assert cells.crs == outline.crs and cells.intersects(outline.geometry[0]).all()
    on_the_ground = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(ring)[0]) / 1e6
    assert cells["cell_area"].sum() == pytest.approx(on_the_ground, rel=0.01)


def test_a_grid_over_plain_sites_fills_their_hull():
    sites = pd.DataFrame({"east": [0, 10, 0, 2], "north": [0, 0, 10, np.nan]})
    cells = sn.gis.grid(sites, 0.1)
    assert list(cells) == ["east", "north", "cell_area"] and cells["cell_area"].sum() == pytest.approx(
        50, rel=0.02
    )
    with pytest.raises(ValueError, match="the limit is 10,000,000"):
        sn.gis.grid(sites, 1e-4)


def test_a_choropleth_colours_each_polygon_and_leaves_its_holes():
    holed = shapely.box(1e5, 1e5, 2e5, 2e5) - shapely.box(1.3e5, 1.3e5, 1.7e5, 1.7e5)
    areas = frame([holed, None, shapely.box(2e5, 1e5, 3e5, 2e5)], mean=[1, 5, 2], sd=1)
    ax = sn.plots.maps(areas, outline=areas.to_crs(4326))[0]
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1] / 255
    white, (low, high) = np.ones(4), plt.get_cmap("viridis")([0.0, 1.0])
    for x, colour in ((1.1e5, low), (1.5e5, white), (2.5e5, high)):
        column, row = ax.transData.transform((x, 1.5e5)).astype(int)
        np.testing.assert_allclose(pixels[row, column], colour, atol=0.01)
    assert (ax.get_xlabel(), ax.get_aspect()) == ("Easting (km)", 1)
    np.testing.assert_allclose(
        ax.collections[1].get_paths()[2].get_extents(), [[2e5, 1e5], [3e5, 2e5]], atol=0.1
    )
    plt.close("all")


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(ImportError, match=r"pip install .sivi-numpyro\[gis\]"):
        sn.gis.grid(pd.DataFrame({"x": [0, 1, 0], "y": [0, 0, 1]}))
