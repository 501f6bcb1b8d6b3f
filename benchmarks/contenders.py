"""One method on one simulated problem, in this process: `METHOD FAMILY ROWS LIMIT RESULT.json`.

Each contender is a function of the family and the training data that returns the seconds it took, a function
from test data to predicted means, and its draws if they are of the same model as ours.
"""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS

import sivi_numpyro as sn
from benchmarks import records, truth
from sivi_numpyro import BasisSGLMM, fit, matern_basis
from sivi_numpyro.machine import cores

RANK, DRAWS, TEST_ROWS = 50, 2000, 10_000
# Up to here NUTS is affordable as a reference, and then importance sampling.
MOST_NUTS_ROWS, MOST_CHECKED_ROWS = 40_000, 400_000


class Data(NamedTuple):
    coords: np.ndarray
    X: np.ndarray
    y: np.ndarray


def simulate(seed, family, rows):
    data = sn.simulate(seed, family, rows + TEST_ROWS)
    X = np.column_stack([np.ones(len(data.y)), data.X]).astype("float32")
    return tuple(Data(data.coords[part], X[part], data.y[part]) for part in (slice(rows), slice(rows, None)))


def _on_our_model(sample):
    def contender(family, train, num_draws=DRAWS):
        began = time.perf_counter()
        basis, model = matern_basis(train.coords, rank=RANK), BasisSGLMM(family)
        draws = jax.device_get(sample(model, (train.X, basis(train.coords), train.y), num_draws))
        seconds = time.perf_counter() - began
        return seconds, lambda test: model.predict(draws, test.X, basis(test.coords))["mean"], draws

    return contender


@_on_our_model
def sivi(model, data, num_draws):
    return fit(0, model, *data, num_draws=num_draws, progress_bar=False).draws


@_on_our_model
def nuts(model, data, num_draws):
    """NumPyro's defaults."""
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=num_draws, progress_bar=False)
    mcmc.run(jax.random.key(0), *data)
    return mcmc.get_samples()


@_on_our_model
def nuts_dense(model, data, num_draws):
    """NUTS with the dense mass matrix of our warm start, a short warm-up and a chain on each core."""
    method = sn.NUTS(num_chains=cores(), num_warmup=200, target_accept_prob=0.8, thinning=1)
    return fit(1, model, *data, method=method, num_draws=num_draws, progress_bar=False).draws


def bam(family, train):
    """Fits and predicts in one call of R, so prediction is put off until the test data are known."""
    seconds = []

    def predict(test):
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, name) for name in ("train.csv", "test.csv", "predictions.csv")]
            for data, path in zip((train, test), paths, strict=False):
                columns = np.column_stack([data.coords, data.X[:, 1:], data.y])
                pd.DataFrame(columns, columns=["east", "north", "x1", "x2", "y"]).to_csv(path, index=False)
            # Threads do not always help, so bam gets the best of none, its own, and those of its BLAS.
            for own, blas in {(1, 1), (cores(), 1), (1, cores())}:
                command = ["Rscript", Path(__file__).with_name("bam.R"), family, str(own), *paths]
                environment = os.environ | {"OPENBLAS_NUM_THREADS": str(blas)}
                seconds.append(float(subprocess.check_output(command, env=environment)))
            return np.loadtxt(paths[2])

    return lambda: min(seconds), predict, None


def gpboost(family, train):
    """FITC with as many inducing points as we have basis functions."""
    from gpboost import GPModel

    likelihood = {"negbinomial": "negative_binomial", "bernoulli": "bernoulli_logit"}.get(family, family)
    began = time.perf_counter()
    model = GPModel(
        gp_coords=train.coords,
        cov_function="exponential",
        gp_approx="fitc",
        num_ind_points=RANK,
        likelihood=likelihood,
    )
    model.fit(y=train.y.astype(float), X=train.X.astype(float))
    seconds = time.perf_counter() - began
    return (
        seconds,
        lambda test: model.predict(gp_coords_pred=test.coords, X_pred=test.X.astype(float))["mu"],
        None,
    )


CONTENDERS = {"sivi": sivi, "bam": bam, "nuts_dense": nuts_dense, "gpboost": gpboost, "nuts": nuts}


def missing_software(method):
    if method == "gpboost" and importlib.util.find_spec("gpboost") is None:
        return "it is not installed (pip install gpboost)"
    if method == "bam":
        probe = ["Rscript", "-e", 'library(mgcv); cat(extSoftVersion()["BLAS"])']
        if (
            not shutil.which("Rscript")
            or b"openblas" not in subprocess.run(probe, capture_output=True).stdout
        ):
            return "it needs R with mgcv, on OpenBLAS (on Debian, r-cran-mgcv and libopenblas0-pthread)"
    return None


def reference(family, train, draws):
    """The true posterior, kept on disk. `draws` only guide the importance sampler."""
    path = records.RUNS / "reference" / f"{family}-{len(train.y)}.npz"
    if not path.exists():
        if len(train.y) <= MOST_NUTS_ROWS:
            exact = nuts_dense(family, train, 6000)[2]
        else:
            data = train.X, matern_basis(train.coords, rank=RANK)(train.coords), train.y
            exact = truth.importance_sample(BasisSGLMM(family), data, draws)
        with records.writing(path) as temporary:
            np.savez(temporary, **truth.describe(exact))
    return np.load(path)


def one_pass(train):
    """Seconds to read the model matrices once, in a product with a vector: the floor for any method."""
    matrix, seconds = matern_basis(train.coords, rank=RANK)(train.coords), []
    for _ in range(3):
        began = time.perf_counter()
        _ = matrix @ np.ones(RANK, matrix.dtype), train.X @ np.ones(3, train.X.dtype)
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def run(method, family, rows, limit, path):
    contender, (train, test) = CONTENDERS[method], simulate(0, family, rows)
    record = {"method": method, "family": family, "rows": rows, "warm": None}

    def give_up():
        records.save_json(record | {"cold": limit, "unfinished": True}, path)
        os._exit(0)  # Compiled code cannot be interrupted.

    timer = threading.Timer(limit, give_up)
    timer.daemon = True
    timer.start()
    cold, predict, _ = contender(family, train)
    timer.cancel()
    record["rmspe"] = float(np.sqrt(np.mean((np.asarray(predict(test)) - test.y) ** 2)))
    record["peak_gb"] = records.peak_gb(children=method == "bam")
    record["cold"] = cold() if callable(cold) else cold
    if method == "sivi":
        record["warm"] = contender(family, simulate(1, family, rows)[0])[0]
        record["one_pass"] = one_pass(train)
        if rows <= MOST_CHECKED_ROWS:
            draws = contender(family, train, 20_000)[2]
            record |= truth.errors(draws, reference(family, train, draws))
    records.save_json(record, path)


if __name__ == "__main__":
    method, family, rows, limit, path = sys.argv[1:]
    run(method, family, int(rows), float(limit), Path(path))
