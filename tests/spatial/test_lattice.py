import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.spatial.distance import cdist

import sivi_numpyro as sn
from sivi_numpyro.formula.coordinates import EARTH_RADIUS_KM, flattened, unflattened
from sivi_numpyro.spatial.lattice import Lattice


def precision_of(law):
    hessian = np.asarray(jax.jit(jax.hessian(law.log_prob))(jnp.zeros(law.event_shape)), float)
    return -(hessian + hessian.T) / 2


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(0, 999), st.sampled_from(["square", "clusters", "line"]), st.floats(0.3, 3), st.floats(0, 20)
)
def test_a_lattice_holds_every_site_and_reproduces_planes(seed, layout, spacing, reach):
    random = np.random.default_rng(seed)
    points = random.uniform(0, 20, (60, 2))
    if layout == "clusters":
        points = points / 10 + 1e4 * random.integers(3, size=(60, 2))
    if layout == "line":
        points = 50 * points[:, :1] * [1, 0.7]
    lattice = Lattice.around(points, spacing, reach, 200_000)
    weights, beyond = lattice.interpolation(points)
    assert not beyond.any()
    np.testing.assert_allclose(weights @ lattice.points, points, atol=1e-8)
    assert cdist(lattice.points[::7], points).min(axis=1).max() <= max(reach, 1.5 * spacing)


@pytest.mark.parametrize("reach, rough", [(2.0, False), (9.0, True), (100.0, True), (300.0, False)])
def test_the_density_is_that_of_a_normal_on_a_ragged_lattice(reach, rough):
    random = np.random.default_rng(0)
    lattice = sn.matern_lattice(random.uniform(0, 30, (25, 2)), 1.0, reach=2.5)
    law = lattice.prior(1.3, reach, rough=rough, mean=0.4)
    with jax.enable_x64():
        covariance = np.linalg.inv(precision_of(lattice.prior(1.3, reach, rough=rough)))
    exact = stats.multivariate_normal(np.full(len(covariance), 0.4), covariance)
    x = exact.rvs(random_state=0)
    assert float(law.log_prob(jnp.asarray(x))) == pytest.approx(exact.logpdf(x), abs=0.1)


def test_the_field_has_the_stated_sd_and_correlation():
    lattice = sn.matern_lattice(np.mgrid[:33, :33].reshape(2, -1).T, 1.0)
    distance = np.linalg.norm(lattice.nodes - 16, axis=1)
    for rough in (False, True):
        covariance = np.linalg.inv(precision_of(lattice.prior(2.0, 10.0, rough=rough)))
        from_middle = covariance[distance.argmin()]
        assert from_middle.max() == pytest.approx(4, rel=0.02)
        assert from_middle[distance == 10] / 4 == pytest.approx(0.135, abs=0.025)
        assert np.diag(covariance).min() / 4 > 0.75 and np.diag(covariance).max() / 4 < 1.3
        if not rough:
            r = 8**0.5 * distance / 10 + 1e-9
            np.testing.assert_allclose(from_middle / 4, r * special.k1(r), atol=0.04)


def test_bad_input_is_named():
    points = np.random.default_rng(0).uniform(0, 10, (30, 2))
    with pytest.raises(ValueError, match="row 1 lies outside"):
        sn.matern_lattice(points, 1.0)([points[0], [90, 0]])
    with pytest.raises(ValueError, match="spacing is 0.001.*limit"):
        sn.matern_lattice(points, 0.001, reach=5)
    with pytest.raises(ValueError, match="two columns"):
        sn.matern_lattice(np.ones((5, 3)), 1.0)


def test_a_continent_across_the_date_line_keeps_its_short_distances():
    random = np.random.default_rng(0)
    lon, lat = np.radians([random.uniform(150, 210, 200), random.uniform(35, 70, 200)])
    lon, lat = np.append(lon, lon + 1e-4 * random.normal(size=200)), np.append(lat, lat + 1e-4)
    points = EARTH_RADIUS_KM * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
    plane = flattened(points, points.mean(axis=0))
    np.testing.assert_allclose(unflattened(plane, points.mean(axis=0)), points, atol=1e-6)
    steps = [np.linalg.norm(x[:200] - x[200:], axis=1) for x in (plane, points)]
    np.testing.assert_allclose(*steps, rtol=0.04)


@pytest.mark.parametrize("range_", [3.0, 10.0, 300.0, 3000.0])
def test_a_fine_lattice_keeps_the_sd_at_its_edge_for_any_range(range_):
    lattice = sn.matern_lattice(np.mgrid[:5, :5].reshape(2, -1).T, 0.25)
    with jax.enable_x64():
        law = lattice.prior(1.0, range_)
        precision = precision_of(law)
        at_zero = float(law.log_prob(jnp.zeros(law.event_shape)))
    weights = lattice([[2, 2], [2, 0], [0, 0]]) @ np.eye(len(precision))
    np.testing.assert_allclose(np.diag(weights @ np.linalg.solve(precision, weights.T)), 1, atol=0.2)
    assert at_zero == pytest.approx(np.linalg.slogdet(precision / (2 * np.pi))[1] / 2, abs=0.1)


@pytest.mark.parametrize("rough", [False, True])
def test_a_batch_of_fields_is_independent_fields(rough):
    sites = np.random.default_rng(0).uniform(0, 3, (9, 2))
    lattice, sds, ranges = sn.matern_lattice(sites, 1.0), np.array([[1.0], [3.0]]), np.array([2.0, 4.0, 9.0])
    law = lattice.prior(sds, ranges, rough=rough, mean=0.5)
    draws = np.asarray(jax.jit(law.sample, static_argnums=1)(jax.random.key(0), (300,)))
    assert draws.shape == (300, 2, 3, len(lattice.nodes))
    np.testing.assert_allclose(draws.std(0).mean(-1) / sds, 1, atol=0.1)
    assert abs(np.corrcoef(draws[..., 0].reshape(300, 6).T) - np.eye(6)).max() < 0.25
    alone = jax.jit(lattice.prior(3.0, 4.0, rough=rough, mean=0.5).log_prob)(draws[:2, 1, 1])
    np.testing.assert_allclose(jax.jit(law.log_prob)(draws[:2])[:, 1, 1], alone, rtol=1e-4)
    np.testing.assert_allclose((draws @ lattice(sites).T)[7, 1, 2], lattice(sites) @ draws[7, 1, 2])


def test_wrong_shapes_and_ranges_are_refused():
    lattice = sn.matern_lattice([[0, 0], [3, 3]], 1.0)
    size, at_sites = len(lattice.nodes), lattice([[1, 1]])
    for call, message in [
        (lambda: at_sites @ jnp.zeros(5), f"{size} nodes"),
        (lambda: jax.jit(lambda to: to @ jnp.zeros((3, size)))(at_sites), f"{size} nodes"),
        (lambda: lattice.prior(1.0, 2.0, mean=np.zeros(5)), "mean has shape"),
        (lambda: lattice.prior(np.ones(size), 2.0), "sd has one value for each node"),
        (lambda: lattice.prior(np.ones(2), np.full(3, 2.0)), "do not broadcast"),
        (lambda: lattice.prior(1.0, 2.0).log_prob(jnp.zeros(1)), "must end in"),
        (lambda: lattice.prior(1.0, -2.0), "range must be positive"),
        (lambda: lattice.prior(1.0, 1e9), "million spacings"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(UserWarning, match="less than the spacing"):
        lattice.prior(1.0, 0.1)
