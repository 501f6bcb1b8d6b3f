"""The benchmarks still run against the package. Nothing here judges a time."""

import importlib
import json
import pkgutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import benchmarks
from benchmarks import accuracy, contenders, prediction, records, speed, truth


@pytest.fixture(autouse=True)
def runs(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "RUNS", tmp_path)


def test_every_benchmark_imports():
    names = [module.name for module in pkgutil.iter_modules(benchmarks.__path__, "benchmarks.")]
    assert "benchmarks.speed" in names and all(map(importlib.import_module, names))


def test_an_interrupted_result_is_not_kept(tmp_path):
    with pytest.raises(KeyboardInterrupt), records.writing(tmp_path / "new" / "result.json") as temporary:
        temporary.write_text("{")
        raise KeyboardInterrupt
    assert list((tmp_path / "new").iterdir()) == []


def test_a_speed_run_fills_its_row_of_the_table(tmp_path, monkeypatch):
    for name, value in {"RANK": 5, "TEST_ROWS": 50, "MOST_CHECKED_ROWS": 0}.items():
        monkeypatch.setattr(contenders, name, value)
    contenders.run("sivi", "poisson", 300, 3600, tmp_path / "run.json")
    row = speed.table([json.loads((tmp_path / "run.json").read_text())]).iloc[0]
    assert row["ours_cold/theirs"] == 1 and 0 < row["rmspe"] < 20 and 0.05 < row["peak_gb"] < 100


def test_an_unfinished_run_is_repeated_only_under_a_higher_limit(tmp_path, monkeypatch):
    records.save_json({"cold": 60, "unfinished": True}, tmp_path / "speed" / "nuts-gamma-10.json")
    monkeypatch.setattr(speed.subprocess, "run", lambda command, check: limits.append(command[-2]))
    limits = []
    for limit in (60, 600):
        speed.measure("nuts", "gamma", 10, SimpleNamespace(fresh=False, limit=limit))
    assert limits == ["600"]


@pytest.mark.parametrize(("shift", "starred"), [(0.0, False), (0.3, True)])
def test_accuracy_stars_only_draws_that_are_off(shift, starred, monkeypatch):
    reference, draws = np.random.default_rng(0).normal(size=(2, 20_000, 3))
    monkeypatch.setitem(accuracy.METHODS, "shifted", lambda model, kwargs: {"x": draws + shift})
    monkeypatch.setattr(accuracy.jax, "clear_caches", lambda: None)
    record = accuracy.measure("normal", "shifted", lambda name: (None, {}, truth.describe({"x": reference})))
    assert ("*" in accuracy.cell(record)) == starred
    assert accuracy.measure("normal", "shifted", load=None) == record


def test_held_out_scores_are_computed_and_cached(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(size=(150, 2)), columns=["x", "y"]).assign(z=rng.normal(size=150))
    spec = prediction.sn.SpatialGLMM("z ~ 1", coords=("x", "y"), rank=4, range=0.5)
    scores = prediction.cached(tmp_path / "z.csv", lambda: prediction.ours(spec, table, table.index >= 100))
    assert len(scores) == 50 and scores["log_score"].mean() == pytest.approx(1.42, abs=0.3)
    pd.testing.assert_frame_equal(prediction.cached(tmp_path / "z.csv", compute=None), scores)
