import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

import sivi_numpyro as sn

RANDOM = np.random.default_rng(0)
X, BASIS = RANDOM.normal(size=(12, 2)), RANDOM.normal(size=(12, 3))
Y, OFFSET, WEIGHTS = RANDOM.poisson(3, 12), RANDOM.normal(size=12), np.arange(12) / 4
POINT = {"beta": np.array([0.3, -0.2]), "delta": np.array([0.1, 0.5, -0.4]), "log_sigma2": 0.2, "kappa": 1.5}
ETA = X @ POINT["beta"] + BASIS @ POINT["delta"]


def trace(model, *args, **kwargs):
    with handlers.trace() as sites, handlers.substitute(data=POINT):
        handlers.seed(model, 0)(*args, **kwargs)
    return sites


@pytest.mark.parametrize("covariance", [None, np.array([1.0, 2, 3]), np.eye(3) + 0.5])
def test_joint_density_matches_scipy(covariance, float64):
    model = sn.BasisSGLMM("negbinomial", sn.Priors(delta_covariance=covariance))
    found, _ = log_density(model, (X, BASIS, Y), {"offset": OFFSET, "weights": WEIGHTS}, POINT)
    spread = np.exp(0.2) * (1 if covariance is None else covariance)
    expected = (
        stats.norm(0, 10).logpdf(POINT["beta"]).sum()
        + stats.norm(1, 1).logpdf(0.2)
        + stats.gamma(2).logpdf(1.5)
        + stats.multivariate_normal(np.zeros(3), spread).logpdf(POINT["delta"])
        + WEIGHTS @ stats.nbinom(1.5, 1.5 / (1.5 + np.exp(ETA + OFFSET))).logpmf(Y)
    )
    assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("family", "own"),
    [("gaussian", {"log_tau2"}), ("poisson", set()), ("negbinomial", {"kappa"}), ("gamma", {"log_alpha"})],
)
def test_sites(family, own):
    sites = trace(sn.BasisSGLMM(family), X, BASIS, Y + 1)
    assert set(sites) - {"sites"} == {"beta", "delta", "log_sigma2", "y"} | own


def test_every_row_array_is_subsampled():
    rows = jnp.array([7, 2, 9])

    class Minibatch(handlers.Messenger):
        def process_message(self, message):
            if message["type"] == "plate":
                message["value"], message["args"] = rows, (12, 3)

    trials = Y + np.arange(12)
    with Minibatch():
        y = trace(sn.BasisSGLMM("binomial"), X, BASIS, Y, OFFSET, trials, WEIGHTS)["y"]
    expected = WEIGHTS * stats.binom(trials, 1 / (1 + np.exp(-ETA - OFFSET))).logpmf(Y)
    np.testing.assert_allclose(y["fn"].log_prob(y["value"]), expected[rows], rtol=1e-4)
    assert y["scale"] == 4


def test_frames_and_lists_give_the_same_density():
    model = sn.BasisSGLMM("poisson")
    given_as = (pd.DataFrame(X).convert_dtypes(), BASIS.tolist(), pd.DataFrame({"n": Y}, dtype="Int64"))
    assert log_density(model, given_as, {}, POINT)[0] == log_density(model, (X, BASIS, Y), {}, POINT)[0]


def test_models_are_equal_by_value():
    def model(scale):
        return sn.BasisSGLMM(
            "gamma", sn.Priors(beta=dist.Normal(0, np.array([1, scale])), delta_covariance=[1, 2])
        )

    assert len({model(2), model(2.0), model(3), sn.BasisSGLMM("gamma"), sn.BasisSGLMM("gamma")}) == 3
    assert sn.Priors(beta=dist.Normal(0, 1)) != sn.Priors(beta=dist.Cauchy(0, 1))
    assert sn.Priors(beta=dist.Normal(0, 1)) != sn.Priors(log_alpha=dist.Normal(0, 1))


@pytest.mark.parametrize("prior", [dist.Laplace(0, 2), dist.Laplace(np.zeros(2), 2).to_event(1)])
def test_priors_are_replaced(prior):
    sites = trace(sn.BasisSGLMM("negbinomial", sn.Priors(beta=prior, kappa=dist.Exponential(3))), X, BASIS, Y)
    assert sites["beta"]["fn"].log_prob(POINT["beta"]) == pytest.approx(-2 * np.log(4) - 0.25)
    assert sites["kappa"]["fn"].log_prob(1.5) == pytest.approx(np.log(3) - 4.5)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"beta": 10}, "prior of beta must be a NumPyro distribution"),
        ({"beta": dist.Normal(np.zeros(5))}, r"shape \(5,\), but X has 2 columns"),
        ({"kappa": dist.Normal()}, "prior of kappa must put all its mass"),
        ({"log_sigma2": dist.Normal(np.zeros(2))}, "log_sigma2 must be for one number"),
        ({"delta_covariance": np.ones((3, 3))}, "positive-definite"),
        ({"delta_covariance": np.eye(4)}, "basis has 3 columns"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sn.BasisSGLMM("negbinomial", sn.Priors(**priors)).validate(X, BASIS, Y)


def spoiled(array, value):
    array = np.array(array, float)
    array[[4, 9]] = value
    return array


@pytest.mark.parametrize(
    ("family", "changes", "message"),
    [
        ("poisson", {"y": Y[:5]}, "y has 5 rows, but X has 12"),
        ("poisson", {"basis": BASIS[:5]}, "basis has 5 rows, but X has 12"),
        ("poisson", {"y": BASIS}, "y must hold one value per row"),
        ("poisson", {"X": spoiled(X, [0, np.nan])}, "X must be finite, but row 4, column 1 is nan"),
        ("poisson", {"X": spoiled(X, 1e300)}, "X must be finite, but row 4"),
        ("poisson", {"X": pd.DataFrame({"a": ["oak"] * 12})}, "X must be a rectangular array of numbers"),
        ("poisson", {"offset": spoiled(OFFSET, -np.inf)}, "offset must be finite, but row 4 is -inf"),
        ("poisson", {"y": pd.Series(spoiled(Y, np.nan)).astype("Int64")}, "y must be finite, but row 4"),
        ("poisson", {"y": np.ma.masked_equal(spoiled(Y, 99), 99)}, "y must be finite, but row 4"),
        ("poisson", {"y": spoiled(Y, -1)}, "y must be a whole number.* row 4 is -1"),
        ("negbinomial", {"y": spoiled(Y, 2.5)}, "y must be a whole number.* row 4 is 2.5"),
        ("gamma", {"y": spoiled(Y + 1, 0)}, "y must be positive for the gamma family, but row 4"),
        ("beta", {"y": spoiled(np.full(12, 0.5), 1 - 1e-12)}, "after rounding to float32, but row 4"),
        ("bernoulli", {"y": spoiled(Y > 2, 2)}, "y must be 0 or 1.* row 4"),
        ("binomial", {"y": spoiled(Y, 30), "trials": 20}, "row 4 has 30 successes in 20 trials"),
        ("binomial", {"trials": spoiled(Y, 0.5)}, "trials must be a whole number.* row 4"),
        ("poisson", {"trials": 5}, "trials must be 1 for the poisson family"),
        ("poisson", {"weights": spoiled(WEIGHTS, -1)}, "weights must be zero or positive, but row 4"),
        ("poisson", {"basis": sn.bisquare_basis(X, 3)}, r"basis\(coords\)"),
    ],
)
def test_bad_data_are_named_by_validate_and_by_the_model(family, changes, message):
    model = sn.BasisSGLMM(family)
    for check in (model.validate, model):
        with pytest.raises((TypeError, ValueError), match=message):
            check(**{"X": X, "basis": BASIS, "y": Y} | changes)


@given(st.integers(0, 599_999))
def test_the_bad_row_is_found_in_any_block(row):
    ones = np.ones(600_000, np.float32)
    y = ones.copy()
    y[row] = 2
    with pytest.raises(ValueError, match=f"row {row} has 2 successes"):
        sn.BasisSGLMM("binomial").validate(ones, ones, y, trials=ones)


def test_sharded_rows_are_checked_with_their_global_numbers():
    script = """
import jax, numpy as np, sivi_numpyro as sn
model = sn.BasisSGLMM("binomial")
jax.config.update("jax_num_cpu_devices", 4)  # Fails if building a model has started JAX.
rows = jax.NamedSharding(jax.make_mesh((4,), ("rows",), devices=jax.devices("cpu")), jax.P("rows"))
X, y = jax.device_put((np.ones((8, 2)), np.arange(8)), rows)
model.validate(X, X, y, trials=np.full(8, 4))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "row 5 has 5 successes in 4 trials" in result.stderr


@pytest.fixture(scope="module")
def draws():
    random = np.random.default_rng(1)
    return {name: value + 0.2 * random.normal(size=(4000, *np.shape(value))) for name, value in POINT.items()}


def test_predictions_match_closed_forms_across_chunks(draws):
    model, repeat = sn.BasisSGLMM("negbinomial"), np.arange(600) % 12
    frame = pd.DataFrame(X[repeat] / 2, index=np.arange(600)[::-1])
    centre = (ETA / 2 + OFFSET)[repeat]
    sd = 0.1 * np.sqrt((X**2).sum(1) + (BASIS**2).sum(1))[repeat]
    link, response, observation = (
        model.predict(draws, frame, BASIS[repeat] / 2, offset=OFFSET[repeat], scale=scale, level=0.9)
        for scale in ("link", "response", "observation")
    )
    assert link.index.equals(frame.index)
    expected = np.column_stack([centre, sd, centre - 1.645 * sd, centre + 1.645 * sd])
    np.testing.assert_allclose(link[["mean", "sd", "lower", "upper"]], expected, atol=0.03)
    mean = np.exp(centre + sd**2 / 2)
    np.testing.assert_allclose(response["mean"], mean, rtol=0.02)
    variance = mean + mean**2 * (np.exp(sd**2) * (1 + np.mean(1 / draws["kappa"])) - 1)
    np.testing.assert_allclose(observation["sd"], np.sqrt(variance), rtol=0.15)
    assert (observation[["lower", "upper"]] % 1 == 0).all(axis=None)


@pytest.mark.parametrize("family", ["poisson", "bernoulli", "zero_inflated_poisson"])
@pytest.mark.parametrize("skewed", [False, True])
def test_predictions_follow_the_draws_whatever_their_shape(family, skewed):
    random = np.random.default_rng(0)
    beta = (random.exponential if skewed else random.normal)(size=(20_000, 1)) / 4
    delta, logit_zero = random.normal(size=(20_000, 2)) / 9, random.normal(size=20_000)
    eta = beta + delta @ BASIS[:, :2].T
    values = {"poisson": np.exp(eta), "bernoulli": 1 / (1 + np.exp(-eta))}.get(
        family, np.exp(eta) / (1 + np.exp(logit_zero[:, None]))
    )
    draws = {"beta": beta, "delta": delta, "logit_zero": logit_zero}
    found = sn.BasisSGLMM(family).predict(draws, np.ones((12, 1)), BASIS[:, :2])
    expected = [values.mean(axis=0), values.std(axis=0), *np.quantile(values, [0.025, 0.975], axis=0)]
    np.testing.assert_allclose(found.T, expected, rtol=0.02)


def test_binomial_predictions_count_trials(draws):
    model, trials = sn.BasisSGLMM("binomial"), np.arange(12)
    np.testing.assert_allclose(
        model.predict(draws, X, BASIS, trials=trials)["mean"], trials * model.predict(draws, X, BASIS)["mean"]
    )


@pytest.mark.parametrize(
    ("family", "changes", "message"),
    [
        ("poisson", {"scale": "mean"}, "scale must be one of"),
        ("poisson", {"level": 95}, "level must be between 0 and 1"),
        ("poisson", {"basis": X}, "basis has 2 columns"),
        ("gamma", {}, "draws lacks log_alpha"),
    ],
)
def test_bad_prediction_arguments(draws, family, changes, message):
    with pytest.raises(ValueError, match=message):
        sn.BasisSGLMM(family).predict(draws, **{"X": X, "basis": BASIS} | changes)


def test_traced_data_pass_unchecked():
    model = sn.BasisSGLMM("poisson")
    traced = jax.jit(lambda *data: log_density(model, data, {}, POINT)[0])(X, BASIS, Y)
    assert traced == pytest.approx(float(log_density(model, (X, BASIS, Y), {}, POINT)[0]), rel=1e-5)
