"""The conditional of declared coefficients, against the density's own derivatives and closed forms."""

from functools import partial
from unittest import mock

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer import SVI
from scipy import interpolate, sparse, special, stats

import sivi_numpyro as sn
from sivi_numpyro.gaussian.cholesky import Elimination
from sivi_numpyro.gaussian.declared import tables
from sivi_numpyro.gaussian.declared.normal_equations import NormalEquations
from sivi_numpyro.gaussian.declared.spline import Polyharmonic
from sivi_numpyro.gaussian.declared.tabulated import Tabulated
from sivi_numpyro.gaussian.declared.variational import Variational
from sivi_numpyro.gaussian.sparse import sweep
from sivi_numpyro.gaussian.start import choose_start
from sivi_numpyro.inference import route
from sivi_numpyro.inference.hmc.adaptation import Mass
from sivi_numpyro.inference.hmc.kernel import Kernel
from sivi_numpyro.inference.mixture import Mixture
from sivi_numpyro.inference.sivi import importance
from sivi_numpyro.regression.building.padding import padded
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import with_linear_predictors


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    sites, site = rng.uniform(0, 100, (40, 2)), rng.integers(40, size=300)
    table = pd.DataFrame(sites[site], columns=["x", "y"]).assign(u=rng.normal(size=300), v=rng.random(300))
    table = table.assign(year=rng.integers(4, size=300), group=rng.choice(list("abcdefg"), 300))
    return table.assign(z=np.sin(table.x / 20) + 0.3 * table.year + rng.normal(0, 0.5, 300))


def target_of(formula, table, **options):
    model, designs, data = sn.SpatialGLMM(formula, **options).numpyro_model(table)
    return Target.build(model, *padded(designs, data, like=0))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("z ~ u + s(v) + (1 + u | group) + series(year, by=group)", {"priors": {"u": "Normal(1, 0.01)"}}),
        ("z ~ field(time=year, dynamics='ar1', rank=16)", {"coords": ("x", "y"), "rank": 20}),
        (
            "z ~ areas(group) + areas(group, time=year, dynamics='ar1')",
            {"neighbours": list(zip("abceg", "bcdfg", strict=True))},
        ),
        ("z ~ field(time=year, dynamics='rw', resolution=25) - field()", {"coords": ("x", "y")}),
    ],
)
def test_the_declared_precision_is_the_hessian_of_a_gaussian_model(table, formula, options):
    target = target_of(formula, table, **options)
    declared, rng = target.declared, np.random.default_rng(1)
    theta = rng.normal(0, 0.3, target.size)
    theta[declared.coefficients] = 0
    predictors = declared.at(theta, {})
    equations = NormalEquations(predictors)
    points = np.tile(theta, (2, 1))
    points[1, declared.coefficients] = rng.normal(size=len(declared.coefficients))
    _, _, etas, slopes = with_linear_predictors(declared, {}, points)
    change = np.diff(etas, axis=0)[0]
    weights = np.where(abs(change) > 1e-4, -np.diff(slopes, axis=0)[0] / change, 0).clip(0)
    root = equations.factorise(predictors, equations.information(predictors, [weights]))

    # If R R' is the inverse of the negative Hessian H, then R' H R z = z.
    z = rng.normal(size=len(declared.coefficients))
    points[1, declared.coefficients] = root.stretch(z)
    gradients = target.gradients(points)[1][:, declared.coefficients]
    pulled = sweep(root.stacks, (gradients[0] - gradients[1]) / root.scale, transposed=True)
    assert np.abs(pulled - z).max() < 0.03


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 60))
def test_a_matrix_of_blocks_is_factorised(seed, count):
    rng = np.random.default_rng(seed)
    sizes, linked = (
        rng.choice([1, 2, 30], count),
        np.triu(rng.random((count, count)) < 0.08) | np.eye(count, dtype=bool),
    )
    node = np.repeat(np.arange(count), sizes)
    matrix = rng.normal(size=(len(node),) * 2) * linked[np.ix_(node, node)]
    matrix = matrix + matrix.T
    matrix += np.diag(abs(matrix).sum(1) + 1)
    plan = Elimination(sparse.csr_array(linked), sizes, rng.random(count) < 0.1)
    panels = plan.zeros()
    for i, j in np.argwhere(linked):
        panels[plan.places(np.array([i]), np.array([j]), sizes[[i, j]])] = matrix[
            np.ix_(node == i, node == j)
        ]
    stacks, log_det, _ = plan.factorise(panels)
    root = sweep(stacks, np.eye(len(node), dtype=np.float32), transposed=False)
    np.testing.assert_allclose(root.T @ root @ matrix, np.eye(len(node)), atol=1e-4)
    assert log_det == pytest.approx(-np.linalg.slogdet(matrix)[1] / 2)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 6))
def test_the_spline_meets_its_knots_and_keeps_straight_lines_everywhere(seed, size):
    rng = np.random.default_rng(seed)
    knots = rng.permuted(np.tile(np.linspace(-2, 2, 2 * size + 4), (size, 1)), axis=1).T
    spline, far, slopes = Polyharmonic.through(knots), rng.normal(0, 10, (9, size)), rng.normal(size=size)
    np.testing.assert_allclose(spline.weights(knots), np.eye(len(knots)), atol=0.01)
    np.testing.assert_allclose(spline.weights(far) @ (3 + knots @ slopes), 3 + far @ slopes, atol=1e-5)
    points = rng.normal(size=(40, size))
    more = Polyharmonic.through(np.vstack([knots, points[spline.most_telling(points, 3)]]))
    others = Polyharmonic.through(np.vstack([knots, points[np.argsort(spline.variances(points))[:3]]]))
    assert more.variances(points).sum() < others.variances(points).sum() < spline.variances(points).sum()


def test_in_one_dimension_the_spline_is_the_natural_cubic():
    knots, x = np.array([-2, -0.5, 0, 1, 2.5]), np.linspace(-2, 2.5, 50)
    expected = interpolate.CubicSpline(knots, np.tanh(knots), bc_type="natural")(x)
    found = Polyharmonic.through(knots[:, None]).weights(x[:, None]) @ np.tanh(knots)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_knots_that_coincide_leave_the_spline_smooth_in_single_precision():
    # A map with noise in it makes chains refuse steps however short, and their step size then collapses.
    rng = np.random.default_rng(0)
    knots = np.repeat(rng.normal(size=(40, 8)) * np.geomspace(0.05, 1.5, 8), 3, axis=0)
    spline = jax.tree.map(np.float32, Polyharmonic.through(knots + rng.normal(0, 1e-4, knots.shape)))
    line = np.float32(knots[0] + np.linspace(0, 1e-3, 20)[:, None])
    assert np.abs(np.diff(spline.weights(line), 2, axis=0)).max() < 1e-4


@pytest.fixture(scope="module")
@mock.patch.object(tables, "_PRICE", 0.1)  # With more components kept, what is lost is the spline's.
def tabulated(table):
    target = target_of("z ~ u + series(year, by=group) + field(rank=50)", table, coords=("x", "y"))
    start = choose_start(target)
    first = start.gaussian
    assert isinstance(first, Tabulated) and any(stack.weights.shape[1] > 1 for stack in first.stacks)
    draws = first.loc + np.random.default_rng(0).normal(size=(500, len(first.loc))) @ first.root.T
    assert start.tables.refined(draws, draws[:0]) is None
    return (
        target,
        first,
        start.tables.refined(draws, (first.loc + first.root @ [2, -2, -3, 2, -2])[None]).tabulated,
    )


def test_the_map_has_the_stated_determinant_and_gradient(tabulated):
    target, _, start = tabulated
    rng = np.random.default_rng(2)
    u, gradient = (scale * rng.standard_normal((1, target.size), np.float32) for scale in (2, 1))
    jacobian, growing = jax.jit(jax.jacfwd(lambda u: (start.transform(u), start.growth(u))))(u[0])
    thetas, growth, pull_back = start.linearised(u)
    np.testing.assert_allclose(thetas, jax.jit(start.transform)(u), atol=1e-4)
    assert start.log_det + growth[0] == pytest.approx(np.linalg.slogdet(np.float64(jacobian))[1], abs=0.01)
    np.testing.assert_allclose(
        pull_back(gradient), gradient @ np.asarray(jacobian) + growing, atol=2e-3, rtol=1e-3
    )


def test_given_the_hyperparameters_a_gaussian_model_is_nearly_standard_normal_and_mended_where_troubled(
    tabulated,
):
    target, *starts = tabulated
    u, count = np.random.default_rng(3).standard_normal((64, target.size), np.float32), len(starts[0].loc)

    def misfit(start):
        thetas, _, pull_back = start.linearised(u)
        return np.median(np.sum((pull_back(target.gradients(thetas)[1]) + u)[:, count:] ** 2, axis=1))

    assert misfit(starts[0]) < 0.1
    u[:, :count] = 2, -2, -3, 2, -2
    assert 2 * misfit(starts[1]) < misfit(starts[0])


def test_trouble_still_gets_a_knot_when_the_room_for_others_is_used(table, monkeypatch):
    monkeypatch.setattr(tables, "_KNOTS_PER_AXIS", 2)
    start = choose_start(target_of("z ~ u + series(year, by=group)", table))
    first, rng = start.gaussian, np.random.default_rng(0)
    draws = first.loc + 3 * rng.normal(size=(300, len(first.loc))) @ first.root.T
    assert start.tables.refined(draws, draws[:0], slack=1e-6) is None
    refined = start.tables.refined(draws, (first.loc + 2 * first.root[:, 0])[None])
    assert len(refined.tabulated.spline.knots) == len(first.spline.knots) + 1


@pytest.fixture(scope="module")
def weak_groups():
    """Groups that barely differ, so that their sd has a long tail towards zero, and its exact posterior."""
    rng = np.random.default_rng(4)
    table = pd.DataFrame({"group": np.arange(400) % 80})
    y = rng.normal(0, 0.15, 80)[table.group] + rng.normal(size=400)
    effects = sn.LinearPredictor("~ (1 | group)", table)

    def model():
        numpyro.sample("y", dist.Normal(effects(), 1).to_event(1), obs=y)

    grid, means = np.linspace(-6, 1, 300), pd.Series(y).groupby(table.group).mean().to_numpy()
    logs = [
        stats.multivariate_normal.logpdf(means, cov=(np.exp(2 * g) + 0.2) * np.eye(80) + 6.25) for g in grid
    ]
    mass = special.softmax(logs + stats.norm.logpdf(grid, np.log(0.5)))
    return model, lambda draws: stats.kstest(draws, lambda x: np.interp(x, grid, mass.cumsum() - mass / 2))[0]


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_two_linear_predictors_are_coupled_if_a_response_reads_both(table, size):
    first = sn.LinearPredictor("~ u + (1 | group)", table, name="first")
    second = sn.LinearPredictor("~ s(v) + (1 | year)", table, name="second")
    loadings = size * (0.3 + table.v.to_numpy())

    def model():
        a, b = first(), second()
        numpyro.sample("both", dist.Normal(a + loadings * b, 0.5).to_event(1), obs=table.z.to_numpy())
        numpyro.sample("one", dist.Normal(b, 2).to_event(1), obs=table.u.to_numpy())

    target = Target.build(model, (), {})
    variational = Variational(target, np.zeros((1, target.size)))
    fit, own = variational.first().fit, target.declared.coefficients
    assert len(variational.equations.coupled) == size
    theta = np.zeros(target.size)
    hessian = -np.float64(jax.jit(jax.hessian(target.log_density))(theta))[np.ix_(own, own)]
    factor = fit.root.stretch(np.eye(len(own)))
    np.testing.assert_allclose(factor @ hessian @ factor.T, np.eye(len(own)), atol=0.02)


def test_a_users_model_gets_the_exact_posterior_of_a_weak_sd(weak_groups):
    model, distance = weak_groups
    posterior = sn.fit(0, model, progress_bar=False)
    assert posterior.trusted and "auto_start_table_knots" in posterior.params
    assert distance(posterior.draws["eta_log_group_sd_0"]) < 0.04


def test_an_autoregression_beside_a_level_has_the_exact_posterior_of_its_sd_and_correlation():
    rng, times = np.random.default_rng(6), np.arange(12)
    y = np.cumsum(rng.normal(0, 0.3, 12))[:, None] + rng.normal(size=(12, 30))
    effects = sn.LinearPredictor("~ series(time)", pd.DataFrame({"time": times.repeat(30)}))

    def model():
        numpyro.sample("y", dist.Normal(effects(), 1).to_event(1), obs=y.ravel())

    log_sd, atanh = np.meshgrid(np.linspace(-4, 2.5, 100), np.linspace(-2.5, 4.5, 100))
    lags = abs(times[:, None] - times)
    covariances = np.exp(2 * log_sd)[..., None, None] * np.tanh(atanh)[..., None, None] ** lags
    covariances += np.eye(12) / 30 + 6.25
    squares = np.linalg.solve(covariances, y.mean(1)) @ y.mean(1)
    logs = stats.norm.logpdf(log_sd, np.log(0.5)) + stats.norm.logpdf(atanh, 0.5, 0.9)
    mass = special.softmax(logs - (squares + np.linalg.slogdet(covariances)[1]) / 2)
    posterior = sn.fit(0, model, progress_bar=False)
    assert posterior.trusted
    for site, grid, margin in [
        ("eta_log_series_sd_0", log_sd[0], mass.sum(0)),
        ("eta_atanh_series_correlation_0", atanh[:, 0], mass.sum(1)),
    ]:
        cdf = partial(np.interp, xp=grid, fp=margin.cumsum() - margin / 2)
        assert stats.kstest(posterior.draws[site], cdf)[0] < 0.04


def test_jumps_from_a_misplaced_proposal_keep_the_exact_posterior(weak_groups):
    model, distance = weak_groups
    target, rng = Target.build(model, (), {}), np.random.default_rng(5)
    start = choose_start(target).gaussian
    kernel = Kernel(
        target, start, rng.standard_normal((100, target.size), np.float32), 1, rng, hyperparameters=1
    )
    kernel.adapt(
        Mass(np.float32(0.3) * np.eye(1, target.size, dtype="f")[0], 2 * np.eye(1), np.ones(target.size - 1))
    )
    kernel.proposal, draws = Mixture.of(rng.normal(-1.5, 1.5, (300, 1))), []
    for _ in range(80):
        kernel.transition(0.5)
        draws.append(kernel.state.theta[:, start.position == 0].ravel())
    assert distance(np.concatenate(draws[20:])) < 0.04


@pytest.mark.parametrize("share", [0.1, 1e-5])
def test_chains_that_stray_into_a_higher_mode_take_the_tables_with_them(table, share):
    effects = sn.LinearPredictor("~ (1 | group)", table)

    def model():
        at = numpyro.sample("at", dist.Normal(0, 50))
        hills = jax.numpy.log(np.array([share, 1 - share])) + dist.Normal(np.array([0, 3]), 0.4).log_prob(at)
        numpyro.factor("hills", jax.nn.logsumexp(hills))
        numpyro.sample("y", dist.Normal(effects(), 1).to_event(1), obs=table.z.to_numpy())

    start = choose_start(Target.build(model, (), {}))
    first = start.gaussian
    draws = first.loc + np.random.default_rng(0).normal(size=(300, 2)) @ first.root.T
    assert abs(first.loc[0]) < 0.3
    draws[:10, 0] = 2.5
    refined = start.tables.refined(draws, draws[:0])
    # The lower mode is given up only if it holds no share worth keeping. Else the knots cover both.
    assert refined.has_moved == (share < 0.02)
    assert refined.tabulated.loc[0] == pytest.approx(3 if refined.has_moved else 0, abs=0.3)
    reach = refined.tabulated.spline.knots @ np.linalg.solve(
        refined.tabulated.metric, refined.tabulated.root.T
    )
    assert (refined.tabulated.loc + reach)[:, 0].max() > 2.5


def test_the_guide_uses_the_same_conditional_and_its_params_serve_a_new_guide(weak_groups):
    model, distance = weak_groups
    svi = SVI(model, sn.SemiImplicitGuide(model), optax.adam(3e-3), sn.SurrogateELBO())
    params = jax.device_get(svi.run(jax.random.key(0), 600, progress_bar=False).params)
    assert "auto_start_table_knots" in params
    draws = sn.SemiImplicitGuide(model).sample_posterior(jax.random.key(1), params, sample_shape=(4000,))
    assert distance(np.asarray(draws["eta_log_group_sd_0"])) < 0.05


def test_coefficients_that_the_caller_fixed_are_not_declared(weak_groups):
    fixed = handlers.condition(weak_groups[0], {"eta_effect_0_scaled_latent": np.zeros(80)})
    assert Target.build(fixed, (), {}).declared is None and Target.build(weak_groups[0], (), {}).declared


def test_a_new_guide_undoes_the_shear_of_an_autoregressions_sd_from_its_params_alone():
    effects, site = (
        sn.LinearPredictor("~ series(time)", pd.DataFrame({"time": range(3)})),
        "eta_log_series_sd_0",
    )

    def model():
        numpyro.sample("y", dist.Normal(effects(), 1e3).to_event(1), obs=np.zeros(3))

    svi = SVI(model, sn.SemiImplicitGuide(model), optax.adam(3e-3), sn.SurrogateELBO())
    params = svi.run(jax.random.key(0), 600, progress_bar=False).params
    assert params["auto_start_table_slopes"].sum() == 2
    draws = sn.SemiImplicitGuide(model).sample_posterior(jax.random.key(1), params, sample_shape=(3000,))
    assert stats.kstest(np.asarray(draws[site]), stats.norm(np.log(0.5)).cdf)[0] < 0.06


@pytest.fixture(scope="module")
def clear_groups():
    """Groups that differ clearly, with the exact distribution functions of their log sd and of the first."""
    rng, count = np.random.default_rng(7), 60
    table = pd.DataFrame({"group": np.arange(5 * count) % count})
    y = rng.normal(0, 1, count)[table.group] + rng.normal(size=5 * count)
    effects = sn.LinearPredictor("~ (1 | group)", table)

    def model(family=dist.Normal):
        eta = effects()
        numpyro.deterministic("first", eta[0])
        numpyro.sample("y", family(eta).to_event(1), obs=y)

    grid, means = np.linspace(-1, 1, 300), pd.Series(y).groupby(table.group).mean().to_numpy()
    covariances = (np.exp(2 * grid)[:, None, None] + 0.2) * np.eye(count) + 6.25
    logs = [stats.multivariate_normal.logpdf(means, cov=one) for one in covariances]
    mass = special.softmax(logs + stats.norm.logpdf(grid, np.log(0.5)))
    noise = 0.2 * np.linalg.inv(covariances)[:, 0]
    centres, sds = means[0] - noise @ means, np.sqrt(0.2 - 0.2 * noise[:, 0])
    return model, {
        "eta_log_group_sd_0": partial(np.interp, xp=grid, fp=mass.cumsum() - mass / 2),
        "first": lambda x: stats.norm.cdf(x[:, None], centres, sds) @ mass,
    }


def test_a_gaussian_response_gets_its_exact_posterior_without_chains(clear_groups):
    model, exact = clear_groups
    posterior = sn.fit(0, model, progress_bar=False)
    assert posterior.trusted and posterior.stages == ("gaussian", "importance")
    assert all(stats.kstest(posterior.draws[site], cdf)[0] < 0.03 for site, cdf in exact.items())
    repeats = np.unique(posterior.draws["eta_effect_0"], axis=0, return_counts=True)[1]
    assert posterior.diagnostics["min_ess"] == pytest.approx(4000**2 / (repeats @ repeats))
    assert posterior.diagnostics["min_ess"] >= 2800 and "importance (effective size" in repr(posterior)


def test_the_first_few_resampled_draws_are_as_good_as_any(clear_groups):
    model, exact = clear_groups
    shifted = Mixture(np.zeros(1), np.full((1, 1), 0.7), np.ones((1, 1, 1)))
    with mock.patch.object(Mixture, "standard", return_value=shifted):
        posterior = sn.fit(0, model, progress_bar=False)
    assert posterior.stages == ("gaussian", "importance")
    site = "eta_log_group_sd_0"
    assert stats.kstest(posterior.draws[site][:700], exact[site])[0] < 0.08


def test_any_other_response_takes_chains(clear_groups):
    posterior = sn.fit(0, clear_groups[0], partial(dist.StudentT, 30), progress_bar=False)
    assert posterior.stages == ("gaussian", "chains")


def test_weights_mend_a_poor_first_proposal_where_chains_are_costly(clear_groups):
    model, exact = clear_groups
    misplaced = Mixture(np.zeros(1), np.full((1, 1), 2.5), np.full((1, 1, 1), 0.7))
    with mock.patch.object(Mixture, "standard", return_value=misplaced):
        assert sn.fit(0, model, progress_bar=False).stages == ("gaussian", "chains")
        with mock.patch.object(route, "chains_are_cheap", return_value=False):
            posterior = sn.fit(0, model, progress_bar=False)
    assert posterior.stages == ("gaussian", "importance")
    assert all(stats.kstest(posterior.draws[site], cdf)[0] < 0.03 for site, cdf in exact.items())


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 300))
def test_systematic_resampling_repeats_each_draw_as_its_weight_asks(seed, count):
    rng = np.random.default_rng(seed)
    log_weights = rng.normal(0, 3, 50)
    repeats = np.bincount(importance.systematic(log_weights, count, rng), minlength=50)
    assert np.abs(repeats - count * special.softmax(log_weights)).max() < 1
