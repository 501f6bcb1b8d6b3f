"""Coefficients that few rows share, against the density's own Hessian."""

from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import sivi_numpyro as sn
from sivi_numpyro.gaussian.declared import condensation
from sivi_numpyro.gaussian.declared.normal_equations import NormalEquations
from sivi_numpyro.gaussian.start import choose_start
from sivi_numpyro.regression.building.padding import padded
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import with_linear_predictors

FIELDS = "field(rank=30) + field(time=year, dynamics='ar1', rank=40)"


@pytest.fixture(autouse=True)
def even_in_small_models(monkeypatch):
    monkeypatch.setattr(condensation, "_LEAST_SAVED", 0)


def target_of(formula):
    """Routes that are run in half of twenty years, some of them twice."""
    rng = np.random.default_rng(0)
    places, route = rng.uniform(0, 100, (60, 2)), rng.integers(60, size=750)
    table = pd.DataFrame(places[route], columns=["x", "y"]).assign(u=rng.normal(size=750), route=route)
    table = table.assign(year=rng.integers(20, size=750), observer=rng.integers(9, size=750))
    noise = rng.normal(0, 0.4, 60)[route] + rng.normal(0, 0.3, 750)
    table = table.assign(z=np.sin(table.x / 15 + table.year / 4) + np.cos(table.y / 20) + noise)
    model, designs, data = sn.SpatialGLMM(formula, coords=("x", "y")).numpyro_model(table)
    return Target.build(model, *padded(designs, data, like=0))


@pytest.mark.parametrize("others", ["u", "s(u) + (1 | observer) + (1 | route)", "(1 + u | observer)"])
def test_the_factor_is_that_of_the_hessian(others, monkeypatch):
    # Even a model with too many links for the plain factor keeps them all.
    monkeypatch.setattr(condensation, "_MOST_LINKS", 400_000)
    target = target_of(f"z ~ {others} + {FIELDS}")
    declared, rng = target.declared, np.random.default_rng(1)
    own, theta = declared.coefficients, rng.normal(0, 0.3, target.size)
    theta[own] = 0
    predictors = declared.at(theta, {})
    equations, points = NormalEquations(predictors), np.tile(theta, (len(own) + 1, 1))
    points[1:, own] = np.eye(len(own))
    _, gradients, etas, slopes = with_linear_predictors(declared, {}, points)
    weights = -((etas - etas[0]) * (slopes - slopes[0])).sum(0) / np.square(etas - etas[0]).sum(0)
    root = equations.factorise(predictors, equations.information(predictors, [weights / 2]).times([2.0]))
    assert len(predictors) == 1 and equations.elimination.size < len(own) - 500

    hessian, factor = np.float64(gradients[0] - gradients[1:])[:, own], root.stretch(np.eye(len(own)))
    np.testing.assert_allclose(factor @ hessian @ factor.T, np.eye(len(own)), atol=0.02)
    np.testing.assert_allclose(root.solve(hessian[:5]), np.eye(5, len(own)), atol=0.02)
    assert root.log_det == pytest.approx(np.linalg.slogdet(np.float64(factor))[1], abs=0.01)
    assert root.log_det == pytest.approx(root.log_diagonal().sum(), abs=0.01)


def test_a_remainder_of_too_many_links_that_cannot_be_condensed_keeps_only_its_own(monkeypatch):
    monkeypatch.setattr(condensation, "_MOST_LINKS", 100_000)
    target = target_of(f"z ~ u + {FIELDS}")
    declared, theta = target.declared, np.zeros(target.size)
    own, (sites,) = declared.coefficients, declared.at(theta, {})
    points = np.tile(theta, (len(own) + 1, 1))
    points[1:, own] = np.eye(len(own))
    _, gradients, etas, slopes = with_linear_predictors(declared, {}, points)
    weights = -((etas - etas[0]) * (slopes - slopes[0])).sum(0) / np.square(etas - etas[0]).sum(0)
    equations = NormalEquations([sites])
    factor = equations.factorise([sites], equations.information([sites], [weights])).stretch(np.eye(len(own)))

    # The static field's remainder has few links, and the one in time has too many.
    is_apart = np.repeat(
        [one.is_remainder and len(one.scale) > 100 for one in sites], [one.scale.size for one in sites]
    )
    hessian = np.float64(gradients[0] - gradients[1:])[:, own] * (is_apart[:, None] == is_apart)
    assert is_apart.any()
    np.testing.assert_allclose(factor @ hessian @ factor.T, np.eye(len(own)), atol=0.02)


def test_the_map_through_scratch_nodes_is_exact_and_follows_the_hyperparameters():
    target = target_of(f"z ~ u + {FIELDS}")
    start = choose_start(target).gaussian
    with mock.patch.object(condensation, "_LEAST_SAVED", np.inf):
        plain = choose_start(target).gaussian
    assert max(stack.nodes.max() for stack in start.stacks) > target.size
    u, misfits = np.random.default_rng(2).standard_normal((40, target.size), np.float32), []
    for one in (plain, start):
        thetas, growth, pull_back = one.linearised(u)
        gradients = target.gradients(thetas)[1]
        pulled = pull_back(gradients)
        misfits.append(np.median(np.square(pulled + u)[:, len(one.loc) :].sum(1)))
    assert misfits[1] < 1.2 * misfits[0]

    jacobian, growing = jax.jit(jax.jacfwd(lambda u: (start.transform(u), start.growth(u))))(u[0])
    np.testing.assert_allclose(thetas, jax.jit(start.transform)(u), atol=1e-3)
    log_det = np.linalg.slogdet(np.float64(jacobian))[1]
    assert start.log_det + growth[0] == pytest.approx(log_det, rel=3e-5)
    np.testing.assert_allclose(pulled[0], gradients[0] @ np.asarray(jacobian) + growing, atol=0.02)
