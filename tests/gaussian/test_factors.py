import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sivi_numpyro.gaussian.factors import Diagonal, factor_of


def factors_with_matrices(rng, size):
    sd, matrix = rng.uniform(0.5, 2, size), rng.normal(size=(size, size)) + 4 * np.eye(size)
    return [(Diagonal(sd), np.diag(sd)), (factor_of(matrix), matrix)]


def operations(factor, x):
    return factor.stretch(x), factor.pull_back(x), factor.whiten(x), factor.log_det


def by_matrix(matrix, x):
    return x @ matrix.T, x @ matrix, x @ np.linalg.inv(matrix).T, np.log(abs(np.linalg.det(matrix)))


@given(st.integers(0, 100), st.integers(2, 6), st.sampled_from([(), (3,), (2, 3)]))
def test_every_factor_acts_as_its_matrix(seed, size, batch):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(*batch, size))
    for factor, matrix in factors_with_matrices(rng, size):
        for got, expected in zip(operations(factor, x), by_matrix(matrix, x), strict=True):
            assert isinstance(got, np.ndarray | np.floating)
            np.testing.assert_allclose(got, expected, atol=1e-9)


def test_factors_are_arguments_of_compiled_code():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 3, 4))
    for factor, matrix in factors_with_matrices(rng, 4):
        for got, expected in zip(jax.jit(operations)(factor, x), by_matrix(matrix, x), strict=True):
            np.testing.assert_allclose(got, expected, atol=1e-4)
