"""Structure is found from the model alone, however it is written."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan

from sivi_numpyro.gaussian.cholesky import Elimination
from sivi_numpyro.gaussian.probed.precision import measure_factor
from sivi_numpyro.target import sites
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.hessian import Hessian
from sivi_numpyro.target.sparsity import find_structure, global_latents

SIZE = 150
RNG = np.random.default_rng(0)
Y, X, ORDER = RNG.normal(size=SIZE), RNG.normal(size=(SIZE, 6)), RNG.permutation(SIZE)
CHAIN = abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE))) <= 1


def flat():
    return sample("x", dist.ImproperUniform(dist.constraints.real, (), (SIZE,)))


def by_scan(sd):
    return scan(lambda last, _: (sample("x", dist.Normal(last, sd)),) * 2, 0.0, None, length=SIZE)[1]


def by_shuffled_edges_with_a_soft_sum(sd):
    x = flat()
    numpyro.factor("prior", -jnp.sum((x[ORDER[1:]] - x[ORDER[:-1]]) ** 2) / 2 - x.sum() ** 2)
    return sd * x


def by_a_dense_matrix_of_zeros_and_centring(sd):
    x = flat()
    numpyro.factor("prior", -jnp.sum((np.diff(np.eye(SIZE), axis=0) @ x) ** 2) / 2 - x[0] ** 2)
    return jax.jit(lambda x: sd * (x - x.mean()))(x)


def beside_dense_columns(sd):
    return sample("x", dist.GaussianRandomWalk(sd, SIZE)) + X @ sample("b", dist.Normal().expand([6]))


@pytest.mark.parametrize(
    ("walk", "order", "hubs"),
    [
        (by_scan, slice(None), 0),
        (by_shuffled_edges_with_a_soft_sum, ORDER, 0),
        (by_a_dense_matrix_of_zeros_and_centring, slice(None), 0),
        (beside_dense_columns, slice(None), 6),
    ],
)
def test_a_random_walk_is_a_chain_and_its_factor_whitens_the_whole_hessian(walk, order, hubs):
    def model():
        sample("y", dist.Normal(walk(sample("sd", dist.HalfNormal())), 1), obs=Y)

    target = Target.build(model, (), {})
    hessian, point = Hessian(target, global_latents(sites.outline(model))[0]), RNG.normal(0, 0.1, target.size)
    structure = find_structure(hessian, sites.outline(model), point)
    assert [target.layout.name(k) for k in structure.globals] == ["sd"]
    assert len(structure.hubs) == hubs
    np.testing.assert_array_equal(structure.pattern.toarray()[order][:, order], CHAIN)

    factor, definite = measure_factor(hessian, structure, Elimination(structure.pattern), point[None])
    truth = -np.asarray(jax.jit(jax.hessian(target.log_density))(point))[
        np.ix_(structure.block, structure.block)
    ]
    root = factor.stretch(np.eye(len(truth)))
    np.testing.assert_allclose(np.linalg.eigvalsh(root @ truth @ root.T), 1, atol=0.2)
    assert definite and factor.log_det == pytest.approx(np.linalg.slogdet(root)[1], abs=0.01)


def test_latents_that_are_linked_to_many_hubs_and_not_to_each_other_are_locals():
    design = RNG.normal(size=(SIZE, 100))

    def model():
        shared, own = sample("b", dist.Normal().expand([100])), sample("x", dist.Normal().expand([SIZE]))
        sample("y", dist.Normal(design @ shared + own, 1), obs=Y)

    target = Target.build(model, (), {})
    structure = find_structure(Hessian(target), sites.outline(model), RNG.normal(0, 0.1, target.size))
    np.testing.assert_array_equal(structure.hubs, np.arange(100))
    np.testing.assert_array_equal(structure.pattern.toarray(), np.eye(SIZE))
