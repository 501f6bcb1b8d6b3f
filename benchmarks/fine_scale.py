"""Temperature under clouds (Heaton and others, 2019): scores, time and memory beside GPBoost.

    python -m benchmarks.fine_scale FOLDER [RUN ...]  # holds modis_lst.csv.gz; runs: tenth, all, gpboost

Each run is a new process, and is timed from the fit to the last prediction. "tenth" keeps the western tenth
of the cells. "all" also redraws docs/clouds.png.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import records

PICTURE = Path(__file__).parents[1] / "docs" / "clouds.png"


def ours(seen, held):
    import sivi_numpyro as sn

    spec = sn.SpatialGLMM("temp ~ x + y", coords=("x", "y"))
    began, used = time.perf_counter(), time.process_time()
    fitted = spec.fit(seen, progress_bar=False)
    predicted = fitted.predict(held, scale="observation")
    record = {"seconds": time.perf_counter() - began, "gb": records.peak_gb()}
    record["cpu_seconds"] = time.process_time() - used
    with tempfile.TemporaryDirectory() as folder:
        fitted.save(path := Path(folder) / "fit.nc")
        record["saved_mb"] = path.stat().st_size / 1e6
    return predicted, record | {
        "nodes": fitted.posterior.draws["field_nodes"].shape[1],
        "warns": fitted.check(),
    }


def gpboost(seen, held):
    from gpboost import GPModel

    sites, new = (table[["x", "y"]].to_numpy() for table in (seen, held))
    trend, new_trend = (np.column_stack([np.ones(len(x)), x - sites.mean(axis=0)]) for x in (sites, new))
    began = time.perf_counter()
    model = GPModel(gp_coords=sites, cov_function="exponential", gp_approx="vecchia", num_neighbors=20)
    model.fit(y=seen["temp"].to_numpy(), X=trend)
    found = model.predict(gp_coords_pred=new, X_pred=new_trend, predict_var=True)
    record = {"seconds": time.perf_counter() - began, "gb": records.peak_gb()}
    mean, sd = found["mu"], np.sqrt(found["var"])
    columns = {"mean": mean, "sd": sd, "lower": mean - 1.96 * sd, "upper": mean + 1.96 * sd}
    return pd.DataFrame(columns, held.index), record


def scores(truth, predicted):
    errors = truth - predicted["mean"]
    z = errors / predicted["sd"]
    crps = predicted["sd"] * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    covered = truth.between(predicted["lower"], predicted["upper"])
    return {"rmse": np.sqrt(np.mean(errors**2)), "crps": crps.mean(), "coverage": covered.mean()}


def draw(table, predicted):
    from matplotlib.figure import Figure

    panels = {
        "Seen, °C": table["temp"].where(table["test"] == 0),
        "With the gaps predicted, °C": predicted["mean"].combine_first(table["temp"]),
        "Predictive sd, °C": predicted["sd"],
    }
    figure = Figure(figsize=(13, 2.9), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
        grid = table.assign(value=values).pivot(index="y", columns="x", values="value")
        colours = {"cmap": "viridis"} if "sd" in title else {"cmap": "inferno", "vmin": 34, "vmax": 54}
        figure.colorbar(axes.pcolormesh(grid.columns, grid.index, grid, **colours), shrink=0.85)
        axes.set(title=title, aspect=1 / np.cos(np.radians(table["y"].mean())))
    with records.writing(PICTURE) as temporary:
        figure.savefig(temporary, format="png", dpi=90)


def run(folder, name):
    # Degrees are taken as they are, as the published entries took them.
    table = pd.read_csv(Path(folder) / "modis_lst.csv.gz").rename(columns={"lon": "x", "lat": "y"})
    if name == "tenth":
        table = table[table["x"] <= table["x"].quantile(0.1)]
    seen, held = table[table["test"] == 0], table[table["test"] == 1]
    predicted, record = (gpboost if name == "gpboost" else ours)(seen, held)
    if name == "all":
        draw(table, predicted)
    return {"run": name, "cells": len(seen)} | scores(held["temp"], predicted) | record


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    folder, *names = sys.argv[1:]
    if len(names) == 1:
        print(json.dumps(run(folder, names[0]), default=float), flush=True)
    else:
        for name in names or ("tenth", "all", "gpboost"):
            subprocess.run([sys.executable, "-m", "benchmarks.fine_scale", folder, name], check=True)
