"""A target is the model that was given, on all of its data, or it is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.contrib.control_flow import scan
from scipy import stats

from sivi_numpyro.target.density import Target
from sivi_numpyro.target.hierarchy import find_hierarchy
from sivi_numpyro.target.rows import Rows, chunk_table

Y = np.random.default_rng(0).normal(size=200).astype("float32")


def fixed_batch():
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("rows", 200, subsample_size=50) as rows:
        numpyro.sample("y", dist.Normal(mean * jnp.ones(50)), obs=jnp.asarray(Y)[rows])


def one_batch_passed():
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("rows", 200, subsample_size=50):
        numpyro.sample("y", dist.Normal(mean), obs=Y[:50])


def batch_by_hand():
    batch = jax.random.choice(numpyro.prng_key(), Y, (50,))
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=batch)


@pytest.mark.parametrize("model", [fixed_batch, one_batch_passed, batch_by_hand])
def test_a_minibatch_is_never_taken_for_the_data_but_can_start_a_guide(model):
    with pytest.raises((ValueError, RuntimeError), match="subsampl"):
        Target.build(model, (), {})
    assert Target.build(model, (), {}, for_start=True).size == 1


def test_a_models_own_mistake_is_raised_as_it_is():
    with pytest.raises(TypeError, match="incompatible shapes"):
        Target.build(lambda: numpyro.sample("x", dist.Normal(jnp.ones(2) + jnp.ones(3))), (), {})


def test_a_key_that_is_only_passed_along_does_not_make_a_model_random():
    def walk():
        scan(lambda level, _: (numpyro.sample("level", dist.Normal(level)), None), 0.0, None, length=3)
        numpyro.factor("features", jax.random.normal(jax.random.key(0)))

    assert Target.build(walk, (), {}).size == 3


def test_obs_mask_leaves_a_proper_density_on_a_constrained_support():
    y, seen = np.array([1.0, np.nan, 3.0]), np.array([True, False, True])

    def model():
        with numpyro.plate("rows", 3):
            numpyro.sample("y", dist.Gamma(2.0, 1.0, validate_args=False), obs=y, obs_mask=seen)

    theta = np.float32([0.3, -0.4, 2.0])
    imputed = stats.gamma(2).logpdf(np.exp(theta[1])) + theta[1]
    expected = stats.gamma(2).logpdf(y[seen]).sum() + imputed + stats.norm.logpdf(theta[seen]).sum()
    assert jax.jit(Target.build(model, (), {}).log_density)(theta) == pytest.approx(expected, rel=1e-5)


@given(st.integers(40, 3000), st.integers(0, 8))
def test_shared_and_sampled_rows_add_up_to_every_row_once(size, shared):
    chosen = np.random.default_rng(size).choice(size, shared, replace=False).astype("int32")
    rows = Rows(None, chunk_table(size, 1, 16), size).always_including(chosen)
    weights = np.broadcast_to(sum(rows.multipliers()) / rows.num_chunks, rows.table.shape)
    np.testing.assert_allclose(np.bincount(rows.table[rows.table >= 0], weights[rows.table >= 0]), 1, 1e-5)
    assert np.all(rows.table[:, :shared] == chosen) and np.all(rows.table[:, 0] >= 0)


def test_non_centred_coordinates_have_the_stated_jacobian_and_an_inverse():
    def model():
        top = numpyro.sample("top", dist.HalfNormal())
        middle = numpyro.sample("middle", dist.LogNormal(0, top))
        numpyro.sample("rates", dist.Gamma(middle, 2.0).expand([2]))
        numpyro.sample("effects", dist.StudentT(3, numpyro.sample("mean", dist.Normal()), middle).expand([2]))
        numpyro.sample("plain", dist.Normal(top, 1))

    hierarchy = find_hierarchy(target := Target.build(model, (), {}))
    assert hierarchy.sites == ("middle", "rates", "effects")
    assert {target.layout.name(i) for i in np.flatnonzero(hierarchy.sets_spread)} == {"top", "middle"}

    @jax.jit
    def there_and_back(theta):
        standard = hierarchy.non_centred(theta)
        return *hierarchy.centred(standard), jax.jacfwd(lambda x: hierarchy.centred(x)[0])(standard)

    for theta in np.random.default_rng(0).normal(0, 0.5, (3, target.size)).astype("float32"):
        back, log_jacobian, matrix = there_and_back(theta)
        np.testing.assert_allclose(back, theta, atol=1e-5)
        assert log_jacobian == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-4)
