import shutil

import numpy as np
import pandas as pd
import pytest

from paper_repro import report, results, runner, tables
from paper_repro.__main__ import main
from paper_repro.datasets import Design, build
from paper_repro.experiments import EXPERIMENTS, METHOD_NAMES, PROFILES, Run

TINY = PROFILES["tiny"]


def simulate(folder, *more):
    main(["simulation", "--profile", "tiny", "--runs", str(folder), *more])
    return pd.read_csv(folder / "report-tiny" / "simulation.csv")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    simulate(folder)
    return folder


def test_tiny_study_runs_every_method_and_they_agree(folder):
    table = results.read(folder / "report-tiny")["simulation"]
    scores = table.pivot(index=["smoothness", "length_scale"], columns="method", values="score")
    assert scores.shape == (4, len(set(METHOD_NAMES) - {"tuned"})) and np.isfinite(scores).all(axis=None)
    for method in ("mh", "default", "hmfvb"):
        np.testing.assert_allclose(scores[method], scores["hmc"], rtol=0.03)
    assert table.query("method == 'default'")["coverage"].mean() > 0.8
    assert (folder / "report-tiny" / "densities-poisson.png").exists()
    assert "| poisson | 1.5 | 0.3 |" in (folder / "report-tiny" / "tables.md").read_text(encoding="utf-8")


def test_the_tuned_algorithm_takes_its_scales_from_a_pilot_and_runs_to_its_limit():
    runs = dict(EXPERIMENTS["pilot_scales"](TINY))
    _, record, arrays = runner.execute(runs["median sd"], None)
    assert record["steps"] == TINY.max_steps
    assert arrays["losses"][-10:].mean() < arrays["losses"][:10].mean()


def test_coverage_has_its_standard_error_and_is_paired_with_hmc():
    runs = results.read(report.COMMITTED)["coverage"].iloc[[0] * 4].reset_index(drop=True)
    runs = runs.assign(
        method=["hmc", "hmc", "paper", "paper"], replicate=[0, 1, 1, 0], coverage=[1, 0.9, 0.6, 0.7]
    )
    table = tables.all_tables({"coverage": runs}, TINY)["coverage"]
    assert "| Paper SIVI | 2 | 0.650 ± 0.050 | 0.925 | -0.300 ± 0.000 |" in table


def test_resuming_repeats_only_the_missing_run_with_the_same_result(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "runs")
    before = results.read(copy / "report-tiny")["simulation"]
    next(copy.glob("*-default-*.npz")).unlink()
    after = simulate(copy)
    assert (after["wall_seconds"] != before["wall_seconds"]).sum() == 1
    pd.testing.assert_series_equal(after["score"], before["score"])


def test_worker_processes_give_the_same_results(folder, tmp_path):
    runs = [run for _, run in EXPERIMENTS["simulation"](TINY) if run.method == "hmfvb"]
    assert runner.run_all(runs, tmp_path, workers=2) == 4
    for run in runs:
        assert runner.load(run, tmp_path)[0]["score"] == pytest.approx(runner.load(run, folder)[0]["score"])


def test_full_profile_has_the_papers_sizes():
    runs = [run for _, run in EXPERIMENTS["simulation"](PROFILES["full"]) if run.method == "mh"]
    assert len({run.design for run in runs}) == 1000
    assert {(run.design.num_train, run.design.num_test, run.design.rank) for run in runs} == {
        (40_000, 10_000, 50)
    }
    assert dict(runs[0].options)["thinning"] * runs[0].num_draws == 100_000


def test_ranks_meet_the_same_data():
    low, high = (build(Design("field", "negbinomial", 200, 50, rank)) for rank in (4, 9))
    assert np.array_equal(low.y, high.y) and high.basis.shape == (250, 9)


def test_every_experiment_can_be_reported(folder, tmp_path):
    """Stand one finished run in for all of them, since fitting them all would take minutes."""
    (_, model_run), *_ = (pair for pair in EXPERIMENTS["simulation"](TINY) if pair[1].method == "default")
    record, arrays = runner.load(model_run, folder)
    arrays |= {"coords": np.eye(2), "observed": np.arange(2), "predicted": np.arange(2)}
    for plan in EXPERIMENTS.values():
        for _, run in plan(TINY):
            runner.save(run, record, arrays, tmp_path)
    out = report.write("tiny", tmp_path)
    assert "Not run" not in (out / "tables.md").read_text(encoding="utf-8")
    assert {"bluejay", "temperature-500", "stability"} <= {path.stem for path in out.glob("*.png")}


def test_changed_settings_get_their_own_file(tmp_path):
    design = Design("basis", "poisson", 10, 2, 3)
    runs = [Run(design, "paper", (("tolerance", value),), 100) for value in (0.1, 0.01)]
    assert runner.path_of(runs[0], tmp_path) != runner.path_of(runs[1], tmp_path)


def test_a_scenario_compares_methods_on_the_same_data_sets():
    runs = results.read(report.COMMITTED)["simulation"].query("family == 'poisson'")
    extra = runs.query("method == 'default'").assign(replicate=1, score=99.0)
    alone, mixed = (
        tables.all_tables({"simulation": table}, TINY)["scores"]
        for table in (runs, pd.concat([runs, extra], ignore_index=True))
    )
    assert mixed == alone


def test_the_pages_show_the_committed_results():
    assert all(report.filled(page) == page.read_text(encoding="utf-8") for page in report.PAGES)
    page = report.PAGES[0].read_text(encoding="utf-8")
    assert all(f"<!-- table: {name} -->" in page for name in tables.all_tables({}, TINY))
