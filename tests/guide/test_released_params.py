"""`params` saved by a released commit keep their meaning."""

import importlib

import numpy as np

from sivi_numpyro import SemiImplicitGuide


def test_released_params_give_the_released_medians(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared / "cases")
    model, kwargs = importlib.import_module("cases").load("eight_schools")
    folder = shared / "released" / "773ebe8"
    medians = SemiImplicitGuide(model).median(dict(np.load(folder / "params.npz")), **kwargs)
    released = np.load(folder / "medians.npz")
    assert set(medians) == set(released)
    # The stored medians come from other draws, so they agree to within four Monte Carlo errors.
    for name, sd in {"effect": 1, "mu": 3.3, "tau": 3.2}.items():
        np.testing.assert_allclose(medians[name], released[name], atol=4 * 1.25 * sd * np.sqrt(2 / 10_000))
    # What `median` itself returned at that commit.
    got = [medians["mu"], medians["tau"], medians["effect"][0], medians["effect"][7]]
    np.testing.assert_allclose(got, [4.4852114, 2.7032232, 0.32227996, 0.10615021], atol=1e-5)
