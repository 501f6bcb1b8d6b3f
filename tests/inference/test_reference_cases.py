"""Every method on real data, against long reference runs."""

import importlib

import jax
import numpy as np
import pytest

import sivi_numpyro as sn


@pytest.mark.parametrize("method", ["nuts", "mh"])
def test_samplers_match_the_true_posterior(shared, monkeypatch, method):
    monkeypatch.syspath_prepend(shared / "cases")
    model, kwargs = importlib.import_module("cases").load("eight_schools")
    posterior = sn.fit(jax.random.key(0), model, method=method, progress_bar=False, **kwargs)
    truth = np.load(shared / "cases" / "reference" / "eight_schools.npz")
    assert importlib.import_module("reference").distance(posterior.draws, truth)["ks"] < 0.05
    assert posterior.trusted


@pytest.mark.parametrize("case", ["banana", "two_modes", "eight_schools", "rongelap"])
def test_the_default_fit_matches_the_true_posterior(shared, monkeypatch, case):
    monkeypatch.syspath_prepend(shared / "cases")
    model, kwargs = importlib.import_module("cases").load(case)
    posterior = sn.fit(0, model, num_draws=20_000, progress_bar=False, **kwargs)
    truth = np.load(shared / "cases" / "reference" / f"{case}.npz")
    distance = importlib.import_module("reference").distance(posterior.draws, truth)
    assert distance["ks"] < 0.05 and distance["mean"] < 0.12
    assert 0.88 < distance["narrowest"] <= distance["widest"] < 1.12
    assert posterior.trusted
