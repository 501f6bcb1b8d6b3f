import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection, QuadMesh
from scipy import stats

from sivi_numpyro import plots


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_densities_overlay_each_fit(rng):
    wide = {"delta": rng.normal(size=(5000, 20)), "kappa": rng.normal(size=5000)}
    fits = {"wide": wide, "point": {name: 0 * values for name, values in wide.items()}}
    (ax,) = plots.densities(fits, parameters=["delta[3]"])
    assert [line.get_label() for line in ax.lines] == ["wide", "point"]
    x, density = ax.lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm.pdf(x), atol=0.03)
    assert [ax.get_xlabel() for ax in plots.densities(fits)] == [*(f"delta[{i}]" for i in range(8)), "kappa"]
    with pytest.raises(ValueError, match=r"no parameter 'delta\[20\]'"):
        plots.densities(fits, parameters=["delta[20]"])


def test_loss_is_not_flattened_by_its_first_steps(rng):
    losses = np.concatenate([[1e6, np.inf, np.nan], 100 + rng.normal(size=500)])
    low, high = plots.loss(losses).get_ylim()
    assert 90 < low < 98 and 102 < high < 120
    with pytest.raises(ValueError, match="no loss trace"):
        plots.loss(None)


def test_a_shuffled_rounded_grid_with_gaps_is_drawn_as_cells(rng):
    rows, columns = np.divmod(rng.permutation(600), 30)
    keep = (columns != 7) & (rng.uniform(size=600) < 0.8)
    rows, columns = rows[keep], columns[keep]
    coords = pd.DataFrame({"lon": -95 + columns / 108, "lat": 34 + rows / 108}).round(4)
    mean_ax, sd_ax = plots.maps(coords, 100 * rows + columns, rows)
    (mesh,) = mean_ax.collections
    assert isinstance(mesh, QuadMesh)
    np.testing.assert_array_equal(mesh.get_array()[rows, columns], 100 * rows + columns)
    assert mesh.get_array().count() == keep.sum()
    assert (sd_ax.get_xlabel(), sd_ax.collections[0].colorbar.ax.get_ylabel()) == ("lon", "Posterior sd")


def test_scattered_sites_are_drawn_as_points(rng):
    coords = rng.uniform(size=(50, 2))
    (points,) = plots.surface(coords, coords[:, 0]).collections
    assert isinstance(points, PathCollection)
    np.testing.assert_array_equal(points.get_offsets(), coords)
    with pytest.raises(ValueError, match="to match coords"):
        plots.surface(coords, np.ones(49))


def test_normal_residuals_follow_the_diagonal(rng):
    expected, found = plots.residual_qq(rng.normal(size=2000)).lines[1].get_data()
    assert np.abs(expected - found).mean() < 0.06


def test_facets_share_one_colour_scale(rng):
    coords, year = rng.uniform(size=(50, 2)), np.tile([2009, 2003, 2005, 2004, 2007], 10)
    axes = plots.facets(coords, year - 2000, year, log=True)
    assert [ax.get_title() for ax in axes] == ["2003", "2004", "2005", "2007", "2009"]
    assert {ax.collections[0].get_clim() for ax in axes} == {(3, 9)}
    np.testing.assert_array_equal(axes[1].collections[0].get_offsets(), coords[year == 2004])


def test_an_index_has_a_line_and_intervals_for_each_region():
    rows = pd.MultiIndex.from_product([[2003, 2005], ["north", "south"]], names=["year", "region"])
    ax = plots.index(pd.DataFrame({"mean": [2, 3, 4, 5], "lower": 1, "upper": [6, 7, 8, 9]}, rows))
    assert (ax.get_xlabel(), ax.lines[1].get_label()) == ("year", "south")
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), [[2003, 3], [2005, 5]])
    np.testing.assert_array_equal(ax.collections[1].get_segments()[1], [[2005, 1], [2005, 9]])


@pytest.mark.parametrize(
    "levels",
    [["$5_to_$10", "plot 10", "plot 2"], ["z", "a", "m"], pd.date_range("2020", periods=3).astype(str)],
)
def test_an_index_puts_each_total_over_its_own_label(levels):
    rows = pd.MultiIndex.from_product([levels, ["$a_b_$", "c"]], names=["$_^$", "region"])
    ax = plots.index(pd.DataFrame({"mean": range(6), "lower": 0, "upper": 9}, rows))
    ax.figure.canvas.draw()
    x, y = ax.lines[0].get_data()
    if isinstance(levels, list):
        assert [ax.get_xticklabels()[at].get_text() for at in x] == levels
    else:
        assert list(x) == list(pd.to_datetime(levels))
    assert list(y) == [0, 2, 4]
