"""The sparse factor against dense linear algebra."""

import sys
from contextlib import contextmanager, nullcontext

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sivi_numpyro.gaussian.cholesky import Elimination, inverse_root
from sivi_numpyro.gaussian.sparse import Sparse


def precision_on(rows, columns, size, rng):
    links = sparse.csr_array((rng.uniform(0.1, 1, len(rows)), (rows, columns)), (size, size))
    links = links + links.T
    return (sparse.diags_array(links.sum(1) + rng.uniform(0.05, 1, size)) - links).tocsr()


def lattice(side):
    cell = np.arange(side**2).reshape(side, side)
    return np.append(cell[1:], cell[:, 1:]), np.append(cell[:-1], cell[:, :-1]), side**2


@contextmanager
def without_metis():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "pymetis", None)
        yield


def factor_of(precision):
    plan = Elimination(precision)
    stacks, log_det, definite = plan.factorise(plan.panels(precision.data))
    assert definite
    none = np.zeros((0, precision.shape[0]), np.float32)
    return Sparse(stacks, none[:, :0], none, none, none[:, 0], log_det)


@given(st.integers(1, 260), st.sampled_from([0, 0.5, 1, 2, 8]), st.integers(0, 1000), st.booleans())
def test_any_graph_gives_the_inverse_of_its_precision(size, links, seed, has_metis):
    rng = np.random.default_rng(seed)
    precision = precision_on(*rng.integers(size, size=(2, int(links * size))), size, rng)
    with nullcontext() if has_metis else without_metis():
        factor, eye = factor_of(precision), np.eye(size)
    root = factor.stretch(eye).T
    np.testing.assert_allclose(root @ root.T @ precision.toarray(), eye, atol=1e-4)
    np.testing.assert_allclose(factor.pull_back(eye), root, atol=1e-5)
    np.testing.assert_allclose(factor.whiten(root.T), eye, atol=1e-4)
    assert factor.log_det == pytest.approx(-np.linalg.slogdet(precision.toarray())[1] / 2, abs=1e-8)


def test_hubs_and_a_low_rank_part_act_alike_on_the_host_and_the_device():
    rng = np.random.default_rng(0)
    alone = factor_of(precision_on(*lattice(12), rng))
    directions = np.linalg.qr(rng.normal(size=(147, 2)))[0].T
    extras = (
        np.triu(rng.uniform(0.5, 1, (3, 3))),
        rng.normal(size=(3, 144)),
        directions,
        np.array([-0.5, 1]),
    )
    factor, eye = (
        Sparse(alone.stacks, *(x.astype("float32") for x in extras), 0.0),
        np.eye(147, dtype="float32"),
    )
    root = factor.stretch(eye)
    on_device = jax.jit(lambda factor, z: (factor.stretch(z), factor.pull_back(z)))(factor, eye)
    np.testing.assert_allclose(on_device, (root, root.T), atol=1e-5)
    np.testing.assert_allclose(factor.whiten(root), eye, atol=1e-3)


@pytest.mark.parametrize(
    "graph", [lattice, lambda side: (np.arange(1, side**2), np.arange(side**2 - 1), side**2)]
)
def test_the_factor_grows_little_faster_than_the_nodes(graph):
    small, large = (Elimination(precision_on(*graph(side), np.random.default_rng(0))) for side in (40, 120))
    assert large.entries / large.size < 1.8 * small.entries / small.size


@pytest.mark.parametrize("kind", ["lattice", "series", "crossed groups", "lattice with a hub"])
def test_scipys_order_is_nearly_as_sparse_as_that_of_metis(kind):
    pytest.importorskip("pymetis")
    rng, (rows, columns, size) = np.random.default_rng(0), lattice(50)
    graph = {
        "lattice": (rows, columns),
        "series": (np.arange(1, size), np.arange(size - 1)),
        "crossed groups": (rng.integers(2200, size=8000), rng.integers(2200, size, size=8000)),
        "lattice with a hub": (np.r_[rows, np.arange(1, size)], np.r_[columns, np.zeros(size - 1, int)]),
    }[kind]
    precision = precision_on(*graph, size, rng)
    with without_metis():
        entries = Elimination(precision).entries
    assert entries < 1.3 * Elimination(precision).entries


def test_upward_curvature_is_reported_and_still_gives_a_factor():
    root, log_det, definite = inverse_root(np.array([[4.0, 0.0], [0.0, -9.0]]))
    assert not definite
    np.testing.assert_allclose(root @ root.T, np.diag([1 / 4, 1 / 9]))
    assert log_det == pytest.approx(-np.log(6))
