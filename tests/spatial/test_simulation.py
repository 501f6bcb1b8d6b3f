import numpy as np
import pytest

import sivi_numpyro as sn
from sivi_numpyro.families.table import FAMILIES
from sivi_numpyro.spatial import simulation


@pytest.mark.parametrize(
    ("nu", "correlation"),
    [(0.5, lambda d: np.exp(-d)), (1.5, lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d))],
)
def test_field_has_the_matern_covariance(nu, correlation, monkeypatch):
    spectrum = simulation._torus_spectrum(8, nu, 0.3)
    lags = np.hypot(*np.mgrid[:8, :8]) / 8 / 0.3
    whole = np.pad(spectrum, (0, len(spectrum) - 2), mode="reflect")
    np.testing.assert_allclose(np.fft.fft2(whole).real[:8, :8], correlation(lags), atol=1e-6)

    monkeypatch.setattr(simulation, "_torus_spectrum", lambda *_: spectrum)
    random = np.random.default_rng(0)
    fields = np.array([simulation._field_on_grid(random, 8, nu, 0.3) for _ in range(3000)])
    np.testing.assert_allclose((fields * fields[:, :1, :1]).mean(axis=0), correlation(lags), atol=0.08)


def test_field_belongs_to_its_coordinates():
    data = sn.simulate(0, "gaussian", 3000, length_scale=0.02, variance=4)
    i, j = np.triu_indices(3000, 1)
    distance = np.hypot(*(data.coords[i] - data.coords[j]).T)
    near = distance < 0.02
    semivariance = np.mean((data.field[i[near]] - data.field[j[near]]) ** 2) / 2
    assert semivariance == pytest.approx(4 * np.mean(1 - np.exp(-distance[near] / 0.02)), rel=0.08)


@pytest.mark.parametrize("family", FAMILIES)
def test_responses_suit_their_family_and_centre_on_the_mean(family):
    data = sn.simulate(1, family, 4000, trials=7 if FAMILIES[family].has_trials else 1)
    sn.BasisSGLMM(family).validate(data.X, data.field, data.y, trials=data.trials)
    residuals = data.y - data.mean
    assert abs(residuals.mean()) < 4 * residuals.std() / 4000**0.5


def test_seed_and_truth():
    first, again, other = (
        sn.simulate(seed, "gaussian", 2000, beta=[2, 0, -1], dispersion={"log_tau2": -4})
        for seed in (0, 0, 1)
    )
    assert np.array_equal(first.y, again.y) and not np.array_equal(first.y, other.y)
    assert np.std(first.y - first.X @ [2, 0, -1] - first.field) == pytest.approx(np.exp(-2), rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dispersion": {"kappa": 2}}, "gamma has only"),
        ({"dispersion": {"log_alpha": np.nan}}, "log_alpha"),
        ({"length_scale": -1}, "`length_scale` must be a positive number"),
        ({"length_scale": 500}, "too long"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        sn.simulate(0, "gamma", 10, **options)
