"""What a basis leaves out is in the model, and prediction continues that same model."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro import handlers
from scipy import special, stats
from scipy.spatial.distance import cdist

import sivi_numpyro as sn
from sivi_numpyro.families.numerics.link_noise import NoisyResponse
from sivi_numpyro.families.table import get_family
from sivi_numpyro.regression.building import fitting
from sivi_numpyro.regression.predicting.row_noise import recover
from sivi_numpyro.target.density import Target
from sivi_numpyro.terms.base import TermBlock
from sivi_numpyro.terms.matrices import Noise, as_operator

pytestmark = pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")

FIELDS = [
    "field(rank=4)",
    "field(by=u, rank=3, smoothness=1.5)",
    "field(by=kind, rank=5)",
    "field(time=year, rank=4, dynamics='{dynamics}')",
    "field(time=year, by=u, rank=3, dynamics='{dynamics}')",
    "field(time=year, by=x, rank=2, resolution=40, dynamics='{dynamics}')",
]


class FromThePrior:
    """A method that compiles nothing: it runs the model at arbitrary latents, and keeps its responses."""

    def run(self, key, target, *, num_draws, progress_bar):
        rng, traces = np.random.default_rng(0), []
        for _ in range(num_draws):
            latents = {site: rng.uniform(0.1, 0.9, shape) for site, shape in target.layout.shapes}
            model = handlers.substitute(target.model, latents)
            traces.append(handlers.trace(model).get_trace(*target.args, **target.kwargs))
        self.responses = [trace["y"]["fn"] for trace in traces]
        sites = target.outputs.output_shapes()
        draws = {site: np.array([trace[site]["value"] for trace in traces]) for site in sites}
        return sn.Posterior(draws=draws, method="prior", model=target.model)


@settings(max_examples=2)
@given(
    fields=st.lists(st.sampled_from(FIELDS), min_size=1, max_size=2, unique=True),
    others=st.sampled_from(["u", "s(u, k=5) + (1 | site)", "kind + offset(log(u))"]),
    family=st.sampled_from(["gaussian", "poisson", "binomial", "tweedie"]),
    dynamics=st.sampled_from(["iid", "ar1", "rw"]),
    nugget=st.booleans(),
)
@example(FIELDS, "u", "poisson", "rw", True)
def test_fitted_rows_are_predicted_by_the_models_own_linear_predictor(
    table, fields, others, family, dynamics, nugget
):
    formula = f"n ~ {others} + " + " + ".join(fields).format(dynamics=dynamics)
    # Every row is replicated, so that nothing is integrated out and the two agree draw by draw.
    table, method = pd.concat([table, table.assign(n=abs(table.n - 1))]).assign(most=9), FromThePrior()
    trials = "most" if family == "binomial" else None
    spec = sn.SpatialGLMM(formula, family, coords=("x", "y"), nugget=nugget, trials=trials)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "padded", lambda designs, data, like: (designs, data))
        fitted = spec.fit(table, method=method, num_draws=3)
    eta = np.array([response.eta for response in method.responses])
    offset = np.log(table.u.to_numpy()) * ("offset" in others)
    if family == "gaussian":
        eta = offset + (table.n - offset).mean() + (table.n - offset).std(ddof=0) * eta
    elif family == "tweedie":
        eta = eta + np.log(table.n.mean())
    np.testing.assert_allclose(fitted.predict_draws(table, scale="link"), eta, atol=3e-3)


@pytest.mark.parametrize(("name", "y"), [("poisson", 0.0), ("poisson", 30.0), ("bernoulli", 1.0)])
def test_noise_that_was_integrated_out_is_drawn_given_the_response(name, y):
    family, z = get_family(name), np.linspace(-8, 8, 4001)
    exact = np.exp(family.distribution(0.5 + z, {}).log_prob(y)) * stats.norm.pdf(z)
    response = NoisyResponse(family, np.array([0.5]), 1.0, {}, 1, nodes=7)
    normals = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    draws = np.asarray(response.noise_given(np.array([y]), normals)[0])
    assert stats.kstest(draws, lambda x: np.interp(x, z, exact.cumsum() / exact.sum())).statistic < 0.01
    assert np.exp(draws).mean() == pytest.approx(exact @ np.exp(z) / exact.sum(), rel=0.01)


def test_the_noise_of_several_terms_is_drawn_jointly_given_the_response():
    variances, count = np.array([0.3, 1.0, 0.5]), 6000
    blocks = [TermBlock(site, Noise(np.zeros(1, int), np.ones(1), np.full(1, 50.0)), ()) for site in "abc"]
    draws = {site: np.tile([1, one], (count, 1)) for site, one in zip("abc", variances, strict=True)}
    data = {"y": np.full(1, 2.0), "trials": np.ones(1), "weights": np.ones(1)}

    def given(some):
        return np.zeros((count, 1))[some], {"log_tau2": np.full((count, 1), np.log(0.2))[some]}

    found = np.vstack(list(recover(blocks, draws, get_family("gaussian"), data, given, 0).values()))
    np.testing.assert_allclose(found.mean(axis=1), variances, atol=0.03)
    np.testing.assert_allclose(
        np.cov(found), np.diag(variances) - np.outer(variances, variances) / 2, atol=0.03
    )


@pytest.mark.parametrize("size", [1000, 25_001])
def test_skewed_rows_are_integrated_well_enough_for_the_shape_and_for_the_chains(size):
    rows = pd.DataFrame({"n": np.arange(size) % 7 + 1.0, "x": np.arange(size) % 40, "y": 0.0})
    nodes = sn.SpatialGLMM("n ~ 1", "gamma", coords=("x", "y"), rank=3).numpyro_model(rows)[0].nodes
    rng, z = np.random.default_rng(0), np.linspace(-9, 9, 1801)[:, None]
    y = rng.gamma(2, np.exp(rng.normal(size=1000)) / 2)

    def total(log_shape):
        sites = {"log_alpha": log_shape}
        return NoisyResponse(get_family("gamma"), 0 * y, 1.0, sites, 1, nodes=nodes).log_prob(y).sum()

    def exact(log_shape):
        logs = stats.gamma.logpdf(y, np.exp(log_shape), scale=np.exp(z - log_shape))
        return special.logsumexp(logs + stats.norm.logpdf(z), axis=0).sum()

    # The posterior sd of the log shape is about 0.1, so these are nats across two sds.
    values, slopes = np.array(jax.jit(jax.vmap(jax.value_and_grad(total)))(np.array([0.6, 0.7, 0.8])))
    assert values[2] - values[0] == pytest.approx(exact(0.8) - exact(0.6), abs=0.1)
    assert slopes @ np.array([1, 4, 1]) / 30 == pytest.approx(values[2] - values[0], abs=0.15)


@pytest.mark.parametrize(
    ("family", "options"), [("gaussian", {}), ("gamma", {}), ("gamma", {"nugget": True})]
)
def test_copies_of_a_continuous_response_do_not_show_a_dispersion_of_zero(family, options):
    rows = scattered(60).assign(times=1 + (np.arange(60) < 20))
    copied, densities = rows.loc[rows.index.repeat(rows.times)], []
    for table, weights in ((copied, None), (rows, "times")):
        spec = sn.SpatialGLMM("n ~ 1", family, coords=("x", "y"), rank=10, weights=weights, **options)
        target = Target.build(*spec.numpyro_model(table))
        site, sign = ("log_tau2", -1) if family == "gaussian" else ("log_alpha", 1)
        thetas = np.zeros((2, target.size))
        thetas[:, target.layout.split(np.arange(target.size))[site]] = sign * np.array([6.0, 9.0])
        densities.append(jax.jit(jax.vmap(target.likelihood().__call__, (0, None)))(thetas, {}))
    # Copies that shared their noise would gain 30 nats from the first point to the second.
    assert np.abs(np.diff(densities)).max() < 10
    np.testing.assert_allclose(*densities, rtol=1e-5)
    assert any("copies" in note for note in spec.fit(copied, method=FromThePrior(), num_draws=3).notes)


def test_copies_that_a_field_of_full_rank_passes_through_are_named():
    rows, rng = scattered(50), np.random.default_rng(1)
    rows["z"] = np.sin(rows.x / 10) + rng.normal(0, 0.3, 50)
    spec = sn.SpatialGLMM("z ~ 1", coords=("x", "y"))
    assert not spec.fit(rows, progress_bar=False).check()
    assert "Drop the copies" in spec.fit(pd.concat([rows, rows[:7]]), progress_bar=False).check()[-1]


def test_a_census_knows_its_total_to_the_square_root_of_its_count():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame(np.indices((16, 16)).reshape(2, -1).T, columns=["x", "y"])
    distances = np.linalg.norm(cells.to_numpy()[:, None] - cells.to_numpy(), axis=2)
    cells["n"] = rng.poisson(np.exp(1.5 + np.linalg.cholesky(np.exp(-distances / 2)) @ rng.normal(size=256)))
    spec = sn.SpatialGLMM("n ~ 1", "poisson", coords=("x", "y"), rank=12)
    total = spec.fit(cells, num_draws=1000, progress_bar=False).total(cells).iloc[0]
    assert total["mean"] == pytest.approx(cells.n.sum(), rel=0.01)
    assert total["sd"] == pytest.approx(cells.n.sum() ** 0.5, rel=0.1)
    assert total["log_sd"] == pytest.approx(total["sd"] / total["median"], rel=0.02)


@pytest.mark.parametrize("dynamics", ["iid", "ar1", "rw"])
def test_far_from_the_survey_a_field_has_its_prior_covariance_over_time(table, dynamics):
    class Fixed:
        def run(self, key, target, *, num_draws, progress_bar):
            shapes = target.outputs.output_shapes()
            draws = {site: np.zeros((num_draws, *shape)) for site, shape in shapes.items()}
            return sn.Posterior(draws=draws, method="fixed", model=target.model)

    formula = f"n ~ field(time=year, dynamics='{dynamics}', rank=3) - field()"
    fitted = sn.SpatialGLMM(formula, "poisson", coords=("x", "y")).fit(table, method=Fixed(), num_draws=6000)
    years, summary = np.array([2001, 2002, 2003, 2009, 2012]), fitted.summary()["mean"]
    draws = fitted.predict_draws(pd.DataFrame({"x": 1e6, "y": 0, "year": years}), scale="link")
    expected = {
        "iid": np.eye(5),
        "ar1": summary.get("correlation(year)", 1) ** abs(years[:, None] - years),
        "rw": np.minimum.outer(years, years) - 2000,
    }[dynamics] * summary["field_sd(year)"] ** 2
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.06 * expected.max())


def test_a_varying_field_does_not_depend_on_the_origin_of_its_covariate(table, fit_arbitrarily):
    spec = sn.SpatialGLMM("n ~ u + field(by=u, rank=5)", "poisson", coords=("x", "y"))
    near, far = (fit_arbitrarily(spec, table.assign(u=u)) for u in (table.u, 2000 + 10 * table.u))
    np.testing.assert_allclose(
        near.predict(table), far.predict(table.assign(u=2000 + 10 * table.u)), rtol=1e-3
    )
    assert "centred at 20" in far.notes[0]


def scattered(count):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(0, 100, (count, 2)), columns=["x", "y"])
    return rows.assign(n=1 + rng.poisson(3, count), kind=np.arange(count) % 2, year=0)


@pytest.mark.parametrize("repeats", [0, 1, 60])
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("negbinomial", {}),
        ("tweedie", {"nugget": True}),
        ({0: "poisson", 1: "gamma"}, {"source": "kind"}),
    ],
)
def test_the_field_is_the_same_in_every_family_and_with_any_repeated_sites(family, options, repeats):
    rows = scattered(60).iloc[np.r_[:60, :repeats]].reset_index(drop=True)
    rows.loc[60:, "n"] += 1
    term = (
        sn.SpatialGLMM("n ~ 1", family, coords=("x", "y"), rank=40, **options).numpyro_model(rows)[0].terms[1]
    )
    sites = {
        "log_range": np.log(30 / term.surface.sites.extent),
        "log_field_sd": 0.0,
    }
    on_basis, *rest = handlers.substitute(term.prior, sites)()
    whitening = np.array([on_basis.whiten(unit)[0] for unit in np.eye(40)]).T / np.array(on_basis.sd)
    root = term.design @ np.linalg.inv(whitening)
    found = root @ root.T
    for block, prior in zip(term.further, rest, strict=True):
        if isinstance(block.design, Noise):
            found += np.diag(block.design.variance(np.array(prior)))
        else:
            root = as_operator(block.design, len(prior.sd)).toarray() * np.array(prior.sd)
            found += root @ root.T
    exact = np.exp(-2 * cdist(*[rows[["x", "y"]]] * 2) / 30)
    np.testing.assert_allclose(found[:, 60:], found[:, :repeats], atol=1e-6)
    np.testing.assert_allclose(np.diag(found), 1, atol=0.12)
    # Within the basis the noise must not come on top of the Matérn covariance.
    basis = term.design[:60]
    ratios = np.linalg.eigvals(np.linalg.solve(*(basis.T @ one[:60, :60] @ basis for one in (exact, found))))
    np.testing.assert_allclose(ratios.real, 1, atol=0.2)


@pytest.mark.parametrize("repeats", [1, 2])
def test_a_field_is_kriged_from_its_coefficients_and_what_they_leave_out(repeats):
    rows, rng = scattered(160), np.random.default_rng(1)
    covariance = np.exp(-2 * cdist(*[rows[["x", "y"]]] * 2) / 25)
    rows["z"] = np.linalg.cholesky(covariance + 0.01 / repeats * np.eye(160)) @ rng.normal(size=160)
    weights = np.linalg.solve(covariance[:80, :80] + 0.01 / repeats * np.eye(80), covariance[:80, 80:])
    mean, sd = rows.z[:80] @ weights, np.sqrt(1 - (weights * covariance[:80, 80:]).sum(axis=0))
    priors = {"field_sd": "LogNormal(0, 0.01)", "residual_sd": "LogNormal(-2.3, 0.01)"}
    spec = sn.SpatialGLMM("z ~ 0 + field()", coords=("x", "y"), rank=60, range=25, priors=priors)
    found = spec.fit(pd.concat([rows[:80]] * repeats), progress_bar=False).predict(rows[80:])
    assert np.sqrt(np.mean(((found["mean"] - mean) / sd) ** 2)) < 0.25
    assert np.median(found["sd"] / sd) == pytest.approx(1, abs=0.08)
