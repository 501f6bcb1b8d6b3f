import functools
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pooch
import pytest

from paper_repro import sources
from paper_repro.datasets import Design, build

NAME = "AllSatelliteTemps.RData"


@pytest.mark.parametrize(
    ("read", "file", "response"),
    [(sources.temperature, "modis_lst.csv.gz", "temp"), (sources.blue_jays, "bluejay_2009.csv", "count")],
)
def test_originals_give_the_known_tables(shared, read, file, response):
    expected = pd.read_csv(shared / "data" / file)[["lon", "lat", response]]
    np.testing.assert_allclose(read(shared / "data/original"), expected, atol=1e-4)


def test_applications_have_the_papers_shapes(shared):
    jays = build(Design("bluejay", "negbinomial", 1000, 593, 10, 0.5, 0.5), shared / "data/original")
    heat = build(Design("temperature", "gamma", 500, 100, 16), shared / "data/original")
    assert (jays.X.shape, jays.basis.shape, heat.basis.shape) == ((1593, 3), (1593, 10), (600, 16))
    for problem in (jays, heat):
        problem.model.validate(problem.X, problem.basis, problem.y)


def test_a_missing_or_altered_file_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="is published at"):
        sources.locate(NAME, tmp_path)
    (tmp_path / NAME).write_text("other data")
    with pytest.raises(ValueError, match="not the published file"):
        sources.locate(NAME, tmp_path)


def test_downloads_are_checked_and_cached(tmp_path, monkeypatch):
    published = tmp_path / NAME
    published.write_text("the data")
    server = HTTPServer(("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setitem(
        sources.FILES, NAME, (f"http://127.0.0.1:{server.server_port}/", pooch.file_hash(str(published)))
    )
    try:
        cached = sources.locate(NAME)
        published.write_text("changed since")
        assert sources.locate(NAME).read_text() == "the data"
        cached.unlink()
        with pytest.raises(ValueError, match="SHA256"):
            sources.locate(NAME)
    finally:
        server.shutdown()
        server.server_close()
