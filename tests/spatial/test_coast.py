import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

from sivi_numpyro.spatial.coast import Coast
from sivi_numpyro.spatial.lattice import Lattice
from sivi_numpyro.spatial.lattice_field import LatticeField
from sivi_numpyro.spatial.sites import Sites
from sivi_numpyro.spatial.water import Water

shapely = pytest.importorskip("shapely")


def scattered(shape, count):
    points = np.random.default_rng(0).uniform(*np.reshape(shape.bounds, (2, 2)), (30 * count, 2))
    return points[shapely.contains_xy(shape, *points.T)][:count]


def test_open_water_is_left_as_it_is():
    sites = scattered(sea := shapely.Point(0, 0).buffer(0.4), 50)
    np.testing.assert_allclose(pdist(Coast.of(Water.of(sea), sites)(sites)), pdist(sites), atol=1e-9)


def test_a_winding_channel_narrower_than_a_cell_is_straightened():
    turns = np.linspace(0, 6 * np.pi, 400)
    line = shapely.LineString((0.1 + turns[:, None] / 60) * np.column_stack([np.cos(turns), np.sin(turns)]))
    along = np.linspace(0, line.length, 60)
    sites = shapely.get_coordinates(line.interpolate(along))
    coast = Coast.of(Water.of(line.buffer(0.001)), sites)
    assert coast.lattice.spacing > 0.002
    ratios = pdist(coast(sites)) / pdist(along[:, None])
    # A route through the cells is a staircase, and so a little longer than the channel.
    assert ratios.min() > 0.9 and np.quantile(ratios, 0.9) < 1.2


def test_a_spit_thinner_than_a_cell_parts_a_lattice():
    sea = shapely.box(0, 0, 10, 4) - shapely.box(2.5, 2.4, 11, 2.41)
    lattice = Lattice.over(np.zeros(2), np.array([10, 4]), 1.0).within(sea)
    (nodes, _), beyond = lattice.interpolation(np.array([[7.5, 2.39], [7.5, 2.42], [1.5, 2.39], [1.5, 2.42]]))
    assert not beyond.any() and not set(nodes[0]) & set(nodes[1]) and set(nodes[2]) == set(nodes[3])
    assert (
        not np.isin(lattice.links(), nodes[0])
        .any(axis=1)[np.isin(lattice.links(), nodes[1]).any(axis=1)]
        .any()
    )


@pytest.mark.parametrize("rough", [True, False])
def test_the_field_on_a_cut_lattice_has_a_normal_density_and_keeps_to_the_links(rough, float64):
    sea = shapely.box(0, 0, 12, 9) - shapely.LineString([(3.3, 2.4), (13, 6)]).buffer(0.01)
    lattice = Lattice.over(np.zeros(2), np.array([12, 9]), 1.0).within(sea - shapely.Point(4, 7).buffer(1.6))
    field = LatticeField(lattice, 5.0)
    law = field.normal(0.0, 1.0, field.spectrum(np.array(5.0), rough))
    precision = -np.asarray(jax.jit(jax.hessian(law.log_prob))(np.zeros(len(lattice))))
    near = np.eye(len(lattice))
    near[tuple(lattice.links().T)] = near[tuple(lattice.links().T[::-1])] = 1
    np.testing.assert_array_equal(abs(precision) > 1e-9, (near if rough else near @ near) > 0)
    exact = stats.multivariate_normal(cov=np.linalg.inv(precision))
    assert float(law.log_prob(x := exact.rvs(random_state=0))) == pytest.approx(exact.logpdf(x), abs=0.1)
    assert 0.75 < np.median(np.diag(exact.cov)) ** 0.5 < 1.25


def test_landmarks_stay_in_their_own_lakes_when_lakes_outnumber_them():
    lakes = shapely.union_all(shapely.buffer(shapely.points(np.indices((6, 6)).reshape(2, -1).T / 8), 0.04))
    coast = Coast.of(Water.of(lakes), on_map := scattered(lakes, 300))
    sites = Sites(coast(on_map), np.arange(300), np.zeros(2), 1.0, coast, on_map)
    assert len(set(coast.waters(sites.points))) == 36
    landmarks, shares = sites.landmarks(20)
    assert shares.sum() == pytest.approx(1) and sites.gap_to(landmarks) < 0.04
    assert not coast.is_apart(landmarks, sites.points).any()
