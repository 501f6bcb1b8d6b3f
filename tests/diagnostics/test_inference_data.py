from dataclasses import replace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats

import sivi_numpyro as sn
from sivi_numpyro.diagnostics.inference_data import to_arviz

pytestmark = pytest.mark.arviz
IS_LEGACY = az.__version__.startswith("0.")

_rng = np.random.default_rng(0)
X = _rng.normal(size=(40, 2))
Y = X @ [1.0, -2.0] + _rng.normal(size=40)


def model(X, y=None):
    beta = numpyro.sample("beta", dist.Normal().expand([X.shape[1]]).to_event(1))
    with numpyro.plate("rows", len(X)):
        numpyro.sample("y", dist.Normal(X @ beta), obs=y)


def conjugate(X, y):
    covariance = np.linalg.inv(X.T @ X + np.eye(X.shape[1]))
    return covariance @ X.T @ y, covariance


def exact_posterior(X, **fields):
    beta = np.random.default_rng(1).multivariate_normal(*conjugate(X, Y), size=2000)
    return sn.Posterior(
        draws={"beta": beta}, method="exact", model=model, args=(X,), kwargs={"y": Y}, **fields
    )


@pytest.fixture(scope="module", params=["variational", "chains"])
def posterior(request):
    if request.param == "variational":
        return exact_posterior(X, losses=np.arange(5.0))
    return exact_posterior(X, num_chains=4, sample_stats={"diverging": np.arange(2000) == 501})


@pytest.fixture(scope="module")
def data(posterior):
    names = {"dims": {"beta": ["term"]}, "coords": {"term": ["rain", "heat"]}}
    return posterior.to_arviz(posterior_predictive=True, log_likelihood=True, **names)


def test_groups_hold_the_right_values_under_the_right_names(posterior, data):
    beta = posterior.draws["beta"]
    np.testing.assert_array_equal(data.posterior["beta"].sel(term="heat").values.ravel(), beta[:, 1])
    assert data.posterior.sizes["chain"] == posterior.num_chains
    assert data.observed_data["y"].dims == ("rows",)
    np.testing.assert_allclose(data.observed_data["y"], Y, rtol=1e-6)
    assert data.log_likelihood["y"].dims == data.posterior_predictive["y"].dims == ("chain", "draw", "rows")
    expected = stats.norm(beta @ X.T).logpdf(Y)
    np.testing.assert_allclose(data.log_likelihood["y"].values.reshape(2000, 40), expected, rtol=1e-4)
    noise = data.posterior_predictive["y"].values.reshape(2000, 40) - beta @ X.T
    assert stats.kstest(noise.ravel(), "norm").statistic < 0.01
    if posterior.losses is None:
        assert data.sample_stats["diverging"].sel(chain=1, draw=1)
    else:
        np.testing.assert_array_equal(data.optimization["loss"], posterior.losses)


def test_summary_matches_ours(posterior, data):
    summary = az.summary(data, kind="stats", round_to="none")
    assert list(summary.index) == ["beta[rain]", "beta[heat]"]
    np.testing.assert_allclose(summary[["mean", "sd"]], posterior.summary()[["mean", "sd"]], rtol=1e-3)


def test_loo_matches_exact_refits(data):
    exact = 0.0
    for row in range(len(Y)):
        mean, covariance = conjugate(np.delete(X, row, axis=0), np.delete(Y, row))
        exact += stats.norm(X[row] @ mean, np.sqrt(1 + X[row] @ covariance @ X[row])).logpdf(Y[row])
    loo = az.loo(data)
    assert (loo.elpd_loo if IS_LEGACY else loo.elpd) == pytest.approx(exact, abs=0.2)


def test_compare_prefers_the_true_model(data):
    reduced = exact_posterior(X[:, :1]).to_arviz(log_likelihood=True)
    assert list(az.compare({"reduced": reduced, "full": data}).index) == ["full", "reduced"]


@pytest.mark.parametrize("plot", ["plot_forest", "plot_trace", "plot_ppc" if IS_LEGACY else "plot_ppc_dist"])
def test_arviz_draws_its_plots(data, plot):
    getattr(az, plot)(data, **({"num_pp_samples": 5} if plot == "plot_ppc" else {}))
    assert any(ax.lines or ax.collections for ax in plt.gcf().axes)


def test_it_survives_a_netcdf_file(data, tmp_path):
    data.to_netcdf(str(tmp_path / "fit.nc"))
    with xr.open_datatree(tmp_path / "fit.nc") as saved:
        np.testing.assert_array_equal(saved["posterior"]["beta"], data.posterior["beta"])


def test_event_axes_and_unplated_data_get_replicates_of_their_own_shape():
    def paired(y):
        beta = numpyro.sample("beta", dist.Normal().expand([2]).to_event(1))
        numpyro.sample("y", dist.Normal(beta).to_event(1), obs=y)

    posterior = replace(exact_posterior(X), model=paired, args=(X,), kwargs={})
    data = posterior.to_arviz(posterior_predictive=True, log_likelihood=True)
    assert data.posterior_predictive["y"].shape == (1, 2000, 40, 2)
    assert data.log_likelihood["y"].dims == ("chain", "draw", "y_dim_0")


def test_names_that_do_not_fit_are_refused():
    draws = {"beta": np.zeros((10, 2))}
    with pytest.raises(ValueError, match="dims gives 'beta'"):
        to_arviz(draws, dims={"beta": ["a", "b"]})
    with pytest.raises(ValueError, match="no site has such an axis"):
        to_arviz(draws, coords={"term": ["rain", "heat"]})
    with pytest.raises(ValueError, match="no such site"):
        exact_posterior(X).to_arviz(dims={"betta": ["term"]})
    with pytest.raises(ValueError, match="length 2"):
        to_arviz(draws, dims={"beta": ["term"]}, coords={"term": ["rain"]})
