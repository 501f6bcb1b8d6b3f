"""Surveys from a cold start: real ones with held-out log scores beside sdmTMB's, and simulated ones.

    python -m benchmarks.surveys jobs FOLDER [--only NAME ...]   # FOLDER has league.py, with its JOBS
    python -m benchmarks.surveys sizes [--sizes ROWSxTIMES ...]

Each fit runs in a new process, so its time includes compiling and leaves out imports. A job holds out a
random fifth of its rows, and needs an Rscript with sdmTMB, which RSCRIPT may name. Results are kept in
benchmarks/runs/surveys, so a run resumes.
"""

import argparse
import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import sivi_numpyro as sn
from benchmarks import records
from sivi_numpyro.regression.checking.cross_validation import log_scores
from sivi_numpyro.regression.checking.folds import assign_folds

SIZES = ("2000x10", "20000x10", "200000x10", "20000x100")


def measured(spec, table):
    """The fit, and its figures."""
    began, used = time.perf_counter(), time.process_time()
    fitted = spec.fit(table, seed=0, progress_bar=False)
    return fitted, {
        "seconds": time.perf_counter() - began,
        "CPU seconds": time.process_time() - used,
        "peak GB": records.peak_gb(),
        "least ESS": fitted.posterior.diagnostics.get("min_ess"),
        "failed checks": len(fitted.check()),
    }


def league(folder):
    sys.path.insert(0, str(folder))
    return importlib.import_module("league").JOBS


def job(name, folder):
    given = league(folder)[name]
    spec = sn.SpatialGLMM(given.formula, given.family, coords=("X", "Y"), smoothness=1, **given.options)
    table = given.table()
    table = table.dropna(subset=spec.columns(table.columns))
    y = table[given.formula.split()[0]].to_numpy(float)
    held_out = assign_folds(table[["X", "Y"]].to_numpy(), 5, blocked=False, seed=0)[0] == 0
    theirs = sdmtmb_scores(given, table.assign(observed=y, held_out=held_out * 1))
    fitted, figures = measured(spec, table[~held_out])
    scores = np.array([log_scores(fitted, table[held_out], y[held_out]), theirs])
    if source := given.options.get("source"):
        # sdmTMB gives every source a Tweedie density, which cannot be set against a probability.
        scores = scores[:, table[source][held_out].map(given.family) == "tweedie"]
    error = np.diff(scores, axis=0).std() / scores.shape[1] ** 0.5
    return figures | {"log score": scores[0].mean(), "sdmTMB": scores[1].mean(), "se of the gap": error}


def sdmtmb_scores(given, table):
    call = f'sdmTMB({given.theirs}, data = d, mesh = make_mesh(d, c("X", "Y"), {given.mesh}))'
    script = f"fit_to <- function(d) {call}; source(commandArgs(trailingOnly = TRUE))"
    command = [
        os.environ.get("RSCRIPT", "Rscript"),
        "-e",
        script,
        Path(__file__).with_name("surveys_sdmtmb.R"),
    ]
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "rows.csv", index=False)
        subprocess.run(command, cwd=folder, check=True)
        return pd.read_csv(Path(folder) / "scores.csv")["score"].to_numpy()


def size(name, _):
    """Counts at new sites each time, over a static field and one for each time, both of sd 0.5."""
    (rows, times), rng = map(int, name.split("x")), np.random.default_rng(0)
    sites, when = rng.uniform(size=(rows, 2)), np.arange(rows) % times
    # Random waves whose frequencies follow the spectrum of a Matérn field of smoothness 2.5 and range 0.7.
    frequencies = rng.normal(size=(2, 100)) / np.sqrt(rng.chisquare(5, 100) / 5) / 0.35
    weights = rng.normal(0, 0.5 / 50**0.5, (times + 1, 100))
    field = sum(
        (weights[-1, k] + weights[when, k]) * np.cos(sites @ frequencies[:, k] + phase)
        for k, phase in enumerate(rng.uniform(0, 2 * np.pi, 100))
    )
    table = pd.DataFrame(sites, columns=["x", "y"]).assign(time=when, count=rng.poisson(np.exp(field)))
    return measured(
        sn.SpatialGLMM("count ~ field(time=time)", "poisson", coords=("x", "y"), smoothness=1.5), table
    )[1]


def cached(measure, name, folder):
    path = records.RUNS / "surveys" / f"{name}.json"
    if not path.exists():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            records.save_json(pool.submit(measure, name, folder).result(), path)
    return json.loads(path.read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    tasks = parser.add_subparsers(required=True)
    jobs, sizes = tasks.add_parser("jobs"), tasks.add_parser("sizes")
    jobs.add_argument("data", type=Path, help="the folder of league.py")
    jobs.add_argument("--only", dest="names", nargs="+")
    jobs.set_defaults(measure=job)
    sizes.add_argument("--sizes", dest="names", nargs="+", default=SIZES)
    sizes.set_defaults(measure=size, data=None)
    options = parser.parse_args()
    names = options.names or league(options.data)
    results = {name: cached(options.measure, name, options.data) for name in names}
    print(pd.DataFrame(results).T.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
