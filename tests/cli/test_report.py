"""What a reader finds in a report's text and pictures. The fits' draws are arbitrary."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pyproj
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import sivi_numpyro as sn
from sivi_numpyro.cli import outputs, page

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 240
    table = pd.DataFrame(rng.uniform(0, 4e4, (n, 2)) + [5e5, 5e6], columns=["x", "y"])
    table["date"] = np.resize(pd.date_range("2020-03-01", periods=80, freq="3D").astype(str), n)
    table["year"], table["day"] = rng.choice([2003, 2005, 2007], n), np.arange(n) % 24
    table["gear"] = rng.choice([f"trawl of the kind {k}" for k in range(14)], n)
    table["depth"], table["kind"] = rng.normal(0, 3, n), np.resize(["a", "b"], n)
    table["plot"], table["seen"] = np.arange(n) // 4, rng.integers(0, 2, n)
    return table.assign(mass=np.exp(rng.normal(-8, 1, n)), effort=np.exp(rng.normal(0, 2, n)))


@pytest.fixture
def report(table, fit_arbitrarily, monkeypatch):
    """The page of a model, and the axes of its figures, whose ticks must be legible."""
    axes, save = [], Figure.savefig

    def saving(figure, *args, **options):
        save(figure, *args, **options)
        figure.canvas.draw()
        for ax in figure.axes:
            low, high = ax.get_xlim()
            ticks = [one for one in ax.get_xticklabels() if low <= one.get_position()[0] <= high]
            assert not any("mathdefault" in one.get_text() for one in ticks)
            boxes = [one.get_window_extent() for one in ticks if one.get_rotation() % 90 == 0]
            assert not any(a.overlaps(b) for a, b in pairwise(boxes)), ax.get_xlabel()
            axes.append(ax)

    monkeypatch.setattr(Figure, "savefig", saving)

    def report(*args, **options):
        fitted = fit_arbitrarily(sn.SpatialGLMM(*args, **options), table)
        with outputs.drawing():
            text = page.report(fitted, table, level=0.9, seed=0, outline=None)
        assert "Not drawn" not in text
        return re.sub(r'src="[^"]*"', "", text), axes

    return report


def test_factors_dates_small_values_and_a_custom_crs_are_legible(report):
    crs = pyproj.CRS("+proj=tmerc +lon_0=3.5 +x_0=500000 +units=us-ft").to_wkt()
    formula = "mass ~ depth + gear + C(year) + series(date) + offset(log(effort))"
    text, axes = report(formula, "lognormal", coords=("x", "y"), rank=5, crs=crs)
    assert "PROJCRS" not in text and "Transverse Mercator" in text
    assert re.search(r"<th>range</th>(<td>[^<]*</td>){4}<td[^>]*>US survey foot<", text)
    means = {ax.get_xlabel(): ax for ax in axes if ax.get_ylabel() == "Mean of mass"}
    is_bars = {name: isinstance(ax.collections[0], LineCollection) for name, ax in means.items()}
    assert is_bars == {"depth": False, "gear": True, "year": True, "date": False}
    assert list(means["year"].get_xticks()) == [2003, 2005, 2007]
    assert [ax.get_xscale() for ax in axes if ax.get_xlabel() == "Expected response"] == ["log"]


def test_detection_gets_its_own_curve(report):
    _, axes = report("seen ~ 1", "occupancy", site="plot", formulas={"detection": "~ depth"})
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("depth", "Mean of detection")


def test_sources_are_not_pooled_and_many_times_are_thinned(report):
    formula, families = (
        "seen ~ kind + depth + field(time=day, rank=3) - field()",
        {"a": "bernoulli", "b": "poisson"},
    )
    text, _ = report(formula, families, source="kind", coords=("x", "y"))
    captions = re.findall(r"<figcaption>(.*?)<", text)
    for source in families:
        # The curves in depth and in day, and the map.
        assert sum(f"whose kind is {source}" in caption for caption in captions) == 3
    assert "a: cloglog, b: log" in text and "for 9 of the 24 values of day" in text
