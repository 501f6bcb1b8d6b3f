"""The ways to give the command line a graph, up to the point at which it would start to fit."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import sivi_numpyro as sn
from sivi_numpyro.regression.building.settling import settled
from tests.cli.running import run

STRIPS = {("1", "2"), ("2", "3"), ("3", "4"), ("4", "5")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("areas")
    # So many vertices make a field longer than the csv module allows by default.
    shapes = [
        shapely.box(k * 1e3, 0, k * 1e3 + 1e3, 1e3).segmentize(0.3 if k == 1 else 1e3) for k in range(5)
    ]
    areas = gpd.GeoDataFrame({"CODE": range(1, 6), "people": 9}, geometry=shapes, crs=27700)
    table = pd.DataFrame({"id": range(1, 6), "v": [3.0, 1, 4, 1, 5]})
    table.to_csv(folder / "cases.csv", index=False)
    table.assign(shape=shapely.to_wkt(shapes)).to_csv(folder / "shaped.csv", sep=";", index=False)
    areas.rename(columns={"CODE": "id"}).to_file(folder / "all.gpkg", layer="districts")
    areas[["geometry"]].dissolve().to_file(folder / "all.gpkg", layer="country")
    areas.to_file(folder / "coded.shp")
    areas.assign(OBJECTID=np.arange(5, 0, -1)).to_file(folder / "twice.shp")
    areas.set_geometry(areas.buffer(-0.2, join_style="mitre")).to_file(folder / "gaps.shp")
    (folder / "zero.graph").write_text("5\n0 1 1\n1 2 0 2\n2 2 1 3\n3 2 2 4\n4 1 3\n")
    (folder / "other.gal").write_text("5\n1 1\n3\n3 1\n5\n5 1\n2\n2 1\n4\n4 0\n")
    return folder


@pytest.fixture
def graph_of(folder, monkeypatch):
    """The pairs that the fit would have, or None, and what was said before."""

    def stop(spec, frame, **_):
        seen.append({tuple(sorted(pair)) for pair in settled(spec, frame)[0].neighbours})
        raise KeyboardInterrupt

    def graph_of(table, *options):
        seen.clear()
        return run("fit", table, "v ~ areas(id)", *options)[2], next(iter(seen), None)

    seen = []
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sn.SpatialGLMM, "fit", stop)
    return graph_of


@pytest.mark.parametrize(
    "words",
    [
        "shaped.csv",
        "shaped.csv --neighbours zero.graph",
        "cases.csv --polygons shaped.csv",
        "cases.csv --neighbours shaped.csv",
        "cases.csv --polygons all.gpkg --layer districts",
        "cases.csv --neighbours all.gpkg:districts",
        "cases.csv --polygons twice.shp --key CODE",
        "cases.csv --polygons gaps.shp --key code --snap 1",
    ],
)
def test_each_way_gives_the_same_graph(words, graph_of):
    assert graph_of(*words.split()) == ("", STRIPS)


@pytest.mark.parametrize(
    ("words", "said", "goes_on"),
    [
        ("cases.csv --polygons coded.shp", "confirm that with --key CODE", True),
        ("cases.csv --polygons twice.shp", "--key, such as CODE or OBJECTID", False),
        ("cases.csv --polygons all.gpkg", "as in all.gpkg:districts", False),
        ("cases.csv --polygons gaps.shp --key CODE", "--snap 0.8", False),
        ("shaped.csv --neighbours other.gal", "contradicts the polygons", True),
    ],
)
def test_doubts_are_named_with_their_remedy(words, said, goes_on, graph_of):
    err, graph = graph_of(*words.split())
    assert said in err and (graph is not None) == goes_on
