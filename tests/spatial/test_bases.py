from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import sivi_numpyro as sn
from sivi_numpyro.spatial.correlation import matern_correlation

SITES = np.random.default_rng(0).random((30_000, 2))
GRID = np.mgrid[:40, :30].reshape(2, -1).T / 40
each_builder = pytest.mark.parametrize("build", [sn.matern_basis, sn.moran_basis, sn.bisquare_basis])


@given(st.sampled_from([0.2, 0.5, 1.0, 1.5, 2.5, 7.3]), st.floats(1e-6, 30))
def test_correlation_matches_the_bessel_formula(nu, distance):
    x = np.sqrt(2 * nu) * distance
    expected = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    np.testing.assert_allclose(matern_correlation(np.array([0, distance]), nu), [1, expected], atol=2e-8)


def test_very_smooth_correlation_is_nearly_gaussian():
    distance = np.linspace(0, 9, 200)
    np.testing.assert_allclose(
        matern_correlation(distance, 500), matern_correlation(distance, np.inf), atol=2e-3
    )


@pytest.mark.parametrize("nu", [0.5, 1.0, 2.5, np.inf])
def test_matern_is_the_exact_eigenbasis_of_few_sites(nu):
    sites = SITES[:200]
    values, vectors = np.linalg.eigh(matern_correlation(cdist(sites, sites) / 0.3, nu))
    B = sn.matern_basis(sites, 40, smoothness=nu, length_scale=0.3)(sites)
    np.testing.assert_allclose(B @ B.T, vectors[:, -40:] * values[-40:] @ vectors[:, -40:].T, atol=1e-4)


@pytest.mark.parametrize("unevenness", [1, 3])
def test_matern_explains_nearly_what_the_exact_eigenbasis_does(unevenness):
    sites = SITES[:1500] ** unevenness
    correlation = np.exp(-cdist(sites, sites) / 0.1)
    span = np.linalg.qr(sn.matern_basis(sites, 50, length_scale=0.1)(sites))[0]
    assert np.trace(span.T @ correlation @ span) > 0.99 * np.linalg.eigvalsh(correlation)[-50:].sum()


def test_lattice_stays_close_to_direct_evaluation():
    basis, sites = sn.matern_basis(SITES, 50, length_scale=0.1), 1.4 * SITES[:3000] - 0.2
    assert basis.spacing is not None
    direct = replace(basis, spacing=None)(sites)
    assert (np.linalg.norm(basis(sites) - direct, axis=0) < 0.01 * np.linalg.norm(direct, axis=0)).all()


def test_matern_beyond_the_numerical_rank_stays_a_correlation():
    B = sn.matern_basis(SITES[:200], 200, smoothness=np.inf, length_scale=2)(SITES[:400])
    np.testing.assert_allclose((B**2).sum(axis=1), 1, atol=1e-3)


def test_moran_is_the_interpolated_eigenbasis_of_its_mesh(float64):
    basis = sn.moran_basis(SITES[:300], 12, mesh_nodes=300)
    i, j = np.argwhere(basis.node_at < len(basis.table) - 1).T - len(basis.node_at) // 2
    nodes = basis.frame.centre + basis.frame.extent * basis.spacing * np.c_[i + j / 2, j * 3**0.5 / 2]
    adjacency = np.isclose(cdist(nodes, nodes), basis.frame.extent * basis.spacing)
    centring = np.eye(len(nodes)) - 1 / len(nodes)
    operator, at_nodes = centring @ adjacency @ centring, basis(nodes)
    np.testing.assert_allclose(
        operator @ at_nodes, at_nodes * np.linalg.eigvalsh(operator)[:-13:-1], atol=1e-9
    )

    mesh, sites = Delaunay(nodes), SITES[:300]
    triangle = mesh.find_simplex(sites)
    weights = np.einsum("nij,nj->ni", mesh.transform[triangle, :2], sites - mesh.transform[triangle, 2])
    expected = np.einsum("nk,nkr->nr", np.c_[weights, 1 - weights.sum(1)], at_nodes[mesh.simplices[triangle]])
    np.testing.assert_allclose(basis(sites), expected, atol=1e-9)


def test_bisquares_are_local_and_cover_every_site_at_every_resolution():
    B = sn.bisquare_basis(SITES, 84)(SITES)
    levels = np.split(B, [4, 20], axis=1)
    assert all((level.max(axis=1) > 0.1).all() for level in levels)
    assert np.all(np.diff([(level > 0).mean() for level in levels]) < -0.2)


@each_builder
def test_values_are_scaled_aligned_and_independent_of_other_sites(build):
    basis = build(SITES, rank=50)
    B = basis(SITES)
    assert (B.shape, B.dtype, basis.rank, B.ctypes.data % 64) == ((30_000, 50), np.float32, 50, 0)
    assert 0.7 < (B**2).sum(axis=1).mean() < 1.02
    np.testing.assert_allclose(basis(SITES[[17]]), B[[17]], atol=2e-6)
    np.testing.assert_allclose(basis(pd.DataFrame(SITES[::-999])), B[::-999], atol=2e-6)
    assert basis(np.empty((0, 2))).shape == (0, 50)

    surface = np.sin(5 * SITES[:, 0]) * np.cos(4 * SITES[:, 1])
    design = np.c_[np.ones(len(B)), B]
    assert np.std(surface - design @ np.linalg.lstsq(design, surface)[0]) < 0.1 * surface.std()


@each_builder
def test_outside_the_hull_values_fade_without_a_jump(build):
    ray = np.c_[np.r_[np.linspace(0.5, 4, 7000), 1e15], np.full(7001, 0.4)]
    B = build(SITES, 20)(ray)
    assert np.abs(np.diff(B, axis=0)).max() < 0.01
    assert np.abs(B[-1]).max() < 1e-9


@each_builder
@pytest.mark.parametrize("sites", [SITES[:900], GRID], ids=["scattered", "grid"])
def test_units_origin_and_row_order_change_nothing(build, sites):
    metres = 1000 * sites + [5e5, 6e6]
    np.testing.assert_allclose(build(metres[::-1], 20)(metres), build(sites, 20)(sites), atol=1e-5)


@each_builder
@pytest.mark.parametrize(
    ("sites", "rank"),
    [(np.repeat(SITES[:10], 7, axis=0), 10), (SITES[:60, [0, 0]], 8), (np.ones((5, 2), int), 1)],
    ids=["repeated", "on a line", "one site"],
)
def test_degenerate_layouts(build, sites, rank):
    B = build(sites, rank)(sites)
    assert 0.7 < (B**2).sum(axis=1).mean() < 1.01


def test_rare_sites_count_among_many_repeats():
    sites = np.r_[np.zeros((100_000, 2)), SITES[:9]]
    assert sn.matern_basis(sites, 10).rank == 10


@each_builder
def test_bad_input(build):
    with pytest.raises(ValueError, match="rank is 11, but coords holds only 10 distinct sites"):
        build(np.repeat(SITES[:10], 3, axis=0), 11)
    with pytest.raises(ValueError, match="coords must be finite, but row 1, column 0 is nan"):
        build([[0, 0], [np.nan, 1]], 1)
    with pytest.raises(ValueError, match="`rank` must be an integer of at least 1"):
        build(SITES, 2.5)
    with pytest.raises(ValueError, match="at most"):
        build(SITES, 20_000)
    with pytest.raises(ValueError, match=r"coords must have shape \(n, 2\)"):
        build(SITES[:50], 3)(np.ones((4, 3)))
