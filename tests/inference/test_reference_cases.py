"""The samplers on real data, against long reference runs."""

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
