"""Graphs from files and from polygons, and what is said of them."""

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely

import sivi_numpyro as sn
from sivi_numpyro.spatial.graph_files import is_graph_file, read_graph
from sivi_numpyro.spatial.graphs import compare_with_polygons, edge_labels

pytestmark = pytest.mark.filterwarnings("error::sivi_numpyro.FitWarning")

GRAPH = {"1": ["2"], "2": ["1", "3"], "3": ["2"], "4": []}
GAL = "0 4 my layer id\n1 1\n2\n2 2\n1 3\n3 1\n2\n4 0\n\n"
INLA = "4\n1 1 2\n2 2 1 3\n3 1 2\n4 0\n"


@pytest.fixture
def squares():
    shapes = [
        shapely.box(i, j, i + 1000, j + 1000) for i in range(0, 5000, 1000) for j in range(0, 5000, 1000)
    ]
    return gpd.GeoDataFrame({"id": range(1, 26)}, geometry=shapes)


@pytest.mark.parametrize("text", [GAL, INLA, "4\n0 1 1\n1 2 0 2\n2 1 1\n3 0", f"# From R\n{INLA}"])
@pytest.mark.parametrize(
    ("end", "space", "encoding"), [("\n", " ", "utf-8"), ("\r\n", "\t", "utf-16"), ("\r", "  ", "utf-8-sig")]
)
def test_graph_files_with_any_line_ends_spacing_and_encoding(text, end, space, encoding, tmp_path):
    (path := tmp_path / "graph.txt").write_bytes(text.replace("\n", end).replace(" ", space).encode(encoding))
    assert is_graph_file(path) and read_graph(path) == GRAPH


def test_libpysals_gal_file_gives_its_graph(squares, tmp_path):
    graph = libpysal.graph.Graph.build_contiguity(squares.set_index("id"))
    graph.to_gal(path := str(tmp_path / "squares.gal"))
    spec = sn.SpatialGLMM("n ~ areas(id)", neighbours=path)
    assert set(spec.neighbours) == set(edge_labels(dict(graph.neighbors)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (INLA[:-4], "ends after 3 of its 4"),
        (INLA + "5 0", "line 6 goes on"),
        (INLA.replace("3 1 2", "3 1 9"), "neighbour '9'"),
        (INLA.replace("2 2 1 3", "2 1 1 3"), "ends after|line"),
        ("from,to\n1,2", "number of areas"),
    ],
)
def test_a_damaged_graph_file_is_refused(text, cause, tmp_path):
    (path := tmp_path / "a.graph").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_graph(path)


def test_slivers_are_told_from_straits_and_can_be_closed(squares):
    expected = sn.gis.neighbours(squares, "id")
    shrunk = squares.set_geometry(squares.buffer(np.where(squares.id > 10, -0.2, 0), join_style="mitre"))
    with pytest.warns(
        sn.FitWarning, match="Slivers up to 0.4 .* 16 components, 15 of them islands.*snap=0.8"
    ):
        sn.gis.neighbours(shrunk, "id")
    assert sn.gis.neighbours(shrunk, "id", snap=0.8) == expected
    island = gpd.GeoDataFrame({"id": [26]}, geometry=[shapely.Point(5505, 500).buffer(500)])
    assert sn.gis.neighbours(pd.concat([squares, island]), "id")[26] == []


def test_polygons_touch_as_wkt_and_across_the_date_line(squares):
    text = pd.DataFrame({"shape": squares.geometry.to_wkt().to_numpy()}, squares["id"])
    assert sn.gis.neighbours(text, "id") == sn.gis.neighbours(squares, "id")
    shapes = [shapely.box(west, 0, west + 1, 1) for west in (178, 179, -180)]
    assert sn.gis.neighbours(gpd.GeoDataFrame({"id": [*"abc"]}, geometry=shapes, crs=4326), "id")["c"] == [
        "b"
    ]


def test_a_graph_that_contradicts_the_polygons_is_warned_of(squares):
    by_id = squares.set_index("id")
    queen = sn.gis.neighbours(squares, "id")
    rook = libpysal.graph.Graph.build_contiguity(by_id, rook=True).neighbors
    nearest = libpysal.graph.Graph.build_knn(by_id.centroid, 8).neighbors
    for graph in (queen | {1: [*queen[1], 25]}, dict(rook), dict(nearest)):
        compare_with_polygons(edge_labels(graph), squares, "id")
    for labels, said in ((np.roll(squares.id, 7), "contradicts"), ([25, *range(2, 25), 1], "for id 25, 1,")):
        with pytest.warns(sn.FitWarning, match=said):
            compare_with_polygons(edge_labels(queen), squares.assign(id=labels), "id")
