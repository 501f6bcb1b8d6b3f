from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from scipy.spatial.distance import cdist

import sivi_numpyro as sn
from sivi_numpyro.terms.fields.detail import Detail

pytestmark = pytest.mark.usefixtures("optimised")

XY = ("x", "y")


def matern(table, reach):
    r = 8**0.5 * cdist(*[table[list(XY)]] * 2) / reach + 1e-9
    return r * special.k1(r)


def waves(points, length, random, count=300):
    """A smooth field of unit variance whose correlation falls over about `length`."""
    phases = points @ random.normal(size=(2, count)) / length + random.uniform(0, 2 * np.pi, count)
    return np.cos(phases).sum(axis=1) * np.sqrt(2 / count)


def survey(family="gaussian", length=1.5, size=(60, 60), rows=3000):
    random = np.random.default_rng(1)
    points = random.uniform(0, size, (rows, 2))
    eta = waves(points, length, random)
    z = {
        "gaussian": lambda: random.normal(eta, 0.4),
        "poisson": lambda: random.poisson(np.exp(1 + eta)),
        "gamma": lambda: random.gamma(5, np.exp(eta) / 5),
        "bernoulli": lambda: 1 * (random.logistic(3 * eta) > 0),
    }[family]()
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": z})


def chosen(table, formula="z ~ 1", family="gaussian", **options):
    """The lattice that a fit would use, if any."""
    spec = sn.SpatialGLMM(formula, family, **{"coords": XY} | options)
    return getattr(spec.numpyro_model(table)[0].terms[1], "lattice", None)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "bernoulli"])
def test_a_lattice_is_chosen_only_where_the_basis_is_too_coarse(family):
    assert 0.3 < chosen(survey(family), family=family).spacing < 1.5
    assert chosen(survey(family, length=15), family=family) is None


def test_one_option_sets_the_resolution_or_turns_it_off():
    table = survey(rows=1500)
    assert chosen(table, "z ~ field(resolution=2)").spacing == 2
    assert chosen(table, "z ~ field(resolution=False)") is None
    assert chosen(table, rank=50) is None
    with pytest.raises(ValueError, match=r"field\(resolution=0.0001\).*limit"):
        chosen(table.assign(x=np.arange(1500)), "z ~ field(resolution=0.0001)")
    with pytest.raises(ValueError, match="resolution"):
        sn.SpatialGLMM("z ~ field(resolution=-1)", coords=XY)


def test_a_stated_range_or_its_prior_keeps_a_field_to_one_scale():
    table, prior = survey(rows=1500), "LogNormal(1, 1)"
    assert chosen(table, priors={"range": prior, "fine_range": prior}) is not None
    for options in ({"range": 3}, {"priors": {"range": prior}}, {"priors": {"field_sd": prior}}):
        assert chosen(table, **options) is None


@pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")
@pytest.mark.parametrize(("stated", "used"), [(None, 1.5), (0.5, 0.5), (1, 1)])
@pytest.mark.parametrize("name", ["range", "broad_range"])
def test_two_scales_have_their_own_names_and_the_stated_options(fit_arbitrarily, stated, used, name):
    priors = {name: "Uniform(0, 1)"}
    spec = sn.SpatialGLMM("z ~ field(resolution=10)", coords=XY, smoothness=stated, priors=priors)
    fitted = fit_arbitrarily(spec, survey(rows=100))
    summary = fitted.summary()
    assert list(summary.index[1:-1]) == ["broad_range", "broad_sd", "fine_range", "fine_sd"]
    assert summary.loc["broad_range", "upper"] < 1
    assert fitted.predictors[0].effects[1].surface.kriging.smoothness == used
    assert "two scales" in fitted.notes[0] and f"smoothness of {used:g}." in fitted.notes[0]


def test_a_grid_gets_fewer_nodes_than_it_has_cells():
    points = np.indices((70, 70)).reshape(2, -1).T * 1.0
    table = pd.DataFrame(points, columns=XY).assign(z=waves(points, 1.0, np.random.default_rng(0)))
    assert len(chosen(table)) < len(table)


class AtTheMode:
    """A quick method: the coefficients' mode, at hyperparameters of the right size."""

    def run(self, key, target, *, num_draws, progress_bar):
        sites = target.layout.split(np.arange(target.size))
        free = np.concatenate([at.ravel() for at in sites.values() if at.ndim])
        theta, gradient = np.zeros(target.size), jax.jit(jax.value_and_grad(target.log_density))
        theta[sites["log_tau2"]] = np.log(0.1)

        def loss(x):
            theta[free] = x
            value, slopes = gradient(theta)
            return -float(value), -np.asarray(slopes, float)[free]

        theta[free] = optimize.minimize(loss, theta[free], jac=True, method="L-BFGS-B").x
        draws = target.constrain_draws(np.tile(theta, (num_draws, 1)).astype(np.float32))
        return sn.Posterior(draws=draws, method="mode", model=target.model)


@pytest.mark.filterwarnings("ignore:.*finest spatial detail")
def test_a_field_in_time_gets_a_lattice_and_predicts_better_for_it():
    random = np.random.default_rng(0)
    points, year = random.uniform(0, 26, (1800, 2)), np.arange(1800) % 2
    truth = np.choose(year, [waves(points, 0.8, random) for _ in range(2)])
    table = pd.DataFrame(points, columns=XY).assign(year=year, z=random.normal(truth, 0.2))
    exact = np.exp(-cdist(points, points[:1500], "sqeuclidean") / 1.28) * (year[:, None] == year[:1500])
    means = [exact[1500:] @ np.linalg.solve(exact[:1500] + 0.04 * np.eye(1500), table.z[:1500])]
    for option in ("", ", resolution=False"):
        spec = sn.SpatialGLMM(f"z ~ field(time=year{option}) - field()", coords=XY, smoothness=1)
        fitted = spec.fit(table[:1500], method=AtTheMode(), num_draws=20)
        assert any("fine-scale part of" in note for note in fitted.notes) != bool(option)
        means.append(fitted.predict(table[1500:])["mean"])
    kriging, lattice, basis = np.sqrt(np.mean((np.array(means) - truth[1500:]) ** 2, axis=1))
    assert lattice < 1.25 * kriging and lattice < 0.85 * basis


def test_a_thin_slanted_strip_across_the_date_line_takes_few_nodes():
    table = survey(size=(900, 4))
    table = table.assign(
        lon=(177 + (table.x - table.y) / 157 + 180) % 360 - 180, lat=(table.x + table.y) / 157
    )
    lattice = chosen(table, coords=("lon", "lat"))
    assert lattice.spacing < 1.5 and len(lattice) <= 12_000


@pytest.fixture(scope="module")
def kriged():
    """A fit to two scales with a round gap, the rows held out, and exact kriging's mean and covariance."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(0, 40, (1500, 2)), columns=XY)
    far = pd.DataFrame(random.uniform(0, 10, (80, 2)) + [44, 15], columns=XY)
    table = pd.concat([table, far], ignore_index=True)
    held = ((table.index >= 1400) | (np.hypot(table.x - 20, table.y - 20) < 6)).to_numpy()
    covariance = matern(table, 25) + matern(table, 4)
    table["truth"] = np.linalg.cholesky(covariance + 1e-7 * np.eye(len(table))) @ random.normal(
        size=len(table)
    )
    table["z"] = table.truth + random.normal(0, 0.3, len(table))
    cross = covariance[~held][:, held]
    weights = np.linalg.solve(covariance[~held][:, ~held] + 0.09 * np.eye((~held).sum()), cross)
    fitted = sn.SpatialGLMM("z ~ 1", coords=XY).fit(table[~held], progress_bar=False)
    return (
        fitted,
        table[held],
        table.z[~held].to_numpy() @ weights,
        covariance[held][:, held] - cross.T @ weights,
    )


def test_predictions_and_totals_match_exact_kriging(kriged):
    fitted, rows, mean, covariance = kriged
    assert not fitted.check() and "fine-scale part" in fitted.notes[0]
    ours, draws = fitted.predict(rows), fitted.predict_draws(rows)
    in_gap, outside = np.hypot(rows.x - 20, rows.y - 20).to_numpy() < 6, rows.x.to_numpy() > 40
    errors = [np.sqrt(np.mean((x - rows.truth)[~outside] ** 2)) for x in (ours["mean"], mean)]
    assert errors[0] < 1.12 * errors[1]
    for part in (in_gap, outside, ~in_gap & ~outside):
        assert 0.75 < np.median((ours["sd"] / np.sqrt(np.diag(covariance)))[part]) < 1.25
        assert 0.65 < draws[:, part].sum(axis=1).std() / np.sqrt(covariance[part][:, part].sum()) < 1.4


def test_a_saved_fit_predicts_the_same_and_calls_are_joint(kriged, tmp_path):
    fitted, rows, *_ = kriged
    fitted.save(tmp_path / "fit.nc")
    loaded = sn.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fitted.summary())
    np.testing.assert_array_equal(loaded.predict_draws(rows), fitted.predict_draws(rows))
    # Single precision rounds a row by its place in a chunk.
    np.testing.assert_allclose(
        loaded.predict_draws(rows[::-3]), fitted.predict_draws(rows)[:, ::-3], atol=1e-4
    )
    assert loaded.effect("field()", rows)["sd"].gt(0).all()


def test_kept_draws_keep_the_link_to_the_intercept():
    random = np.random.default_rng(0)
    intercept = random.normal(size=2000)
    nodes = (5 - intercept[:, None] + 0.1 * random.normal(size=(2000, 40))).astype(np.float32)
    fields = dict.fromkeys(["range", "sd", "area", "rough"])
    detail = Detail.of(nodes, [intercept, random.normal(size=(2000, 900))], lattice=range(40), **fields)
    assert detail.rest.shape[1] < 1000
    rebuilt = detail.mean[:, None] + detail.response @ detail.drivers + detail.rest[:, np.arange(2000) % 800]
    assert (rebuilt + intercept).mean() == pytest.approx(5, abs=0.01)
    assert (rebuilt + intercept).std() == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("order, width", [(1, 5), (1, 15), (1, 50), (2, 15)])
def test_a_total_beyond_the_lattice_has_nearly_the_spread_of_an_endless_one(kriged, order, width):
    waves = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(512))
    correlation = np.fft.ifft2((0.001 * 10 ** (order - 1) + waves[:, None] + waves) ** -order).real
    correlation /= correlation[0, 0]
    lags = np.arange(1 - width, width)
    exact = (width - abs(lags)) @ correlation[np.ix_(lags, lags)] @ (width - abs(lags))

    detail = replace(kriged[0].predictors[0].effects[-1].detail, area=correlation.sum(), rough=order == 1)
    points = (np.indices((width, width)).reshape(2, -1).T + 1000) * detail.lattice.spacing
    normals = detail._smooth_normals(points, np.zeros(len(points), int), (0,), 0.0)
    assert normals.std() == pytest.approx(1, abs=0.05)
    assert 0.95 < normals.sum(axis=0).std() / np.sqrt(exact) < 1.3


def test_a_basis_alone_gives_a_total_over_a_gap_its_spread():
    random = np.random.default_rng(2)
    table = pd.DataFrame(random.uniform(0, 100, (420, 2)), columns=XY)
    held = (np.hypot(table.x - 50, table.y - 50) < 35).to_numpy()
    covariance = np.exp(-cdist(table, table) / 10)
    table["z"] = np.linalg.cholesky(covariance + 0.04 * np.eye(420)) @ random.normal(size=420)
    cross = covariance[~held][:, held]
    exact = covariance[held][:, held] - cross.T @ np.linalg.solve(
        covariance[~held][:, ~held] + 0.04 * np.eye((~held).sum()), cross
    )
    fitted = sn.SpatialGLMM("z ~ field(range=20)", coords=XY).fit(table[~held], progress_bar=False)
    assert 0.75 < fitted.predict_draws(table[held]).sum(axis=1).std() / np.sqrt(exact.sum()) < 1.4


def test_a_time_with_fewer_sites_than_the_basis_has_functions_gets_no_lattice(monkeypatch):
    monkeypatch.setattr("sivi_numpyro.terms.fields.fine_choice.neighbour_correlation", lambda *_: 0.9)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((300, 3)), columns=["x", "y", "u"])
    table = table.assign(year=np.arange(300) % 4, z=rng.normal(size=300))
    spec = sn.SpatialGLMM("z ~ field(time=year) - field()", "gaussian", coords=("x", "y"))
    assert [type(term).__name__ for term in spec.numpyro_model(table)[0].terms[1:]] == ["Field"]
