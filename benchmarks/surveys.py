"""Space-time surveys from a cold start: real ones with held-out log scores, and simulated ones of any size.

    python -m benchmarks.surveys jobs DATA_FOLDER [--only NAME ...]
    python -m benchmarks.surveys sizes [--sizes ROWSxTIMES ...]

Each fit runs in a new process, so its time includes compiling and leaves out imports. A job holds out a
random fifth of its rows. Results are kept in benchmarks/runs/surveys, so a run resumes.
"""

import argparse
import json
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

_COD, _JAYS = ("pcod.csv", ("X", "Y")), ("bluejay_2003_2009.csv.gz", ("lon", "lat"))
JOBS = {
    "tweedie": ("density ~ 0 + C(year) + poly(log(depth), 2) + field(time=year)", "tweedie", *_COD),
    "delta": ("density ~ 0 + C(year) + s(depth) + field(time=year)", "delta_gamma", *_COD),
    "ar1": ("density ~ poly(log(depth), 2) + field(time=year, dynamics='ar1')", "tweedie", *_COD),
    "jays": ("count ~ 0 + C(year) + forest + field(time=year, dynamics='ar1')", "negbinomial", *_JAYS),
}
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


def job(name, folder):
    formula, family, file, coords = JOBS[name]
    spec, table = sn.SpatialGLMM(formula, family, coords=coords, smoothness=1), pd.read_csv(folder / file)
    table = table[spec.columns(table.columns)].dropna()
    held_out = assign_folds(table[list(coords)].to_numpy(), 5, blocked=False, seed=0)[0] == 0
    fitted, figures = measured(spec, table[~held_out])
    scores = log_scores(fitted, table[held_out], table[formula.split()[0]][held_out].to_numpy(float))
    return figures | {"log score": scores.mean(), "se": scores.std() / len(scores) ** 0.5}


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
    jobs.add_argument("data", type=Path, help="the folder of data sets")
    jobs.add_argument("--only", dest="names", nargs="+", choices=list(JOBS), default=list(JOBS))
    jobs.set_defaults(measure=job)
    sizes.add_argument("--sizes", dest="names", nargs="+", default=SIZES)
    sizes.set_defaults(measure=size, data=None)
    options = parser.parse_args()
    results = {name: cached(options.measure, name, options.data) for name in options.names}
    print(pd.DataFrame(results).T.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
