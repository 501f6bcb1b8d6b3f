"""The largest problems: `python -m benchmarks.scale predict`, or `high-rank TEMPERATURES.csv.gz`.

Each prints its time and the peak memory of the process. For ten million rows, see benchmarks/speed.py.
"""

import sys
import time

import numpy as np
import pandas as pd

import sivi_numpyro as sn
from benchmarks.records import peak_gb


def predict():
    """Intervals at a million new sites, from 4,000 draws."""
    data, model = sn.simulate(0, "negbinomial", 40_000), sn.BasisSGLMM("negbinomial")
    basis = sn.matern_basis(data.coords, rank=50)
    draws = sn.fit(0, model, data.X, basis(data.coords), y=data.y, progress_bar=False).draws
    coords, X = np.random.default_rng(0).uniform(size=(2, 1_000_000, 2))
    began = time.perf_counter()
    print(model.predict(draws, X, basis(coords)).describe().loc[["count", "mean"]])
    return time.perf_counter() - began


def high_rank(path, rank="2000"):
    """A gamma model with thousands of basis functions, on a table with columns lon, lat, temp and test."""
    cells = pd.read_csv(path).query("test == 0")
    coords, began = cells[["lon", "lat"]].to_numpy(), time.perf_counter()
    matrix = sn.matern_basis(coords, rank=int(rank))(coords)
    posterior = sn.fit(0, sn.BasisSGLMM("gamma"), np.ones((len(cells), 1)), matrix, y=cells.temp.to_numpy())
    print(posterior, posterior.diagnostics)
    return time.perf_counter() - began


if __name__ == "__main__":
    tasks = {"predict": predict, "high-rank": high_rank}
    if len(sys.argv) < 2 or sys.argv[1] not in tasks:
        sys.exit(__doc__)
    seconds = tasks[sys.argv[1]](*sys.argv[2:])
    print(f"{seconds:.0f} s, peak memory {peak_gb():.1f} GB")
