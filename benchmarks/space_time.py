"""Held-out log scores of a field for each year, beside the static field's and mgcv's nearest equivalents.

    python -m benchmarks.space_time DATA_FOLDER [--only NAME ...]

A random fifth of the rows is held out. Needs Rscript with mgcv. Exits with 1 if mgcv scores better by more
than a standard error. Seconds are those of the process and its children, on all cores.
"""

import argparse
import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

import sivi_numpyro as sn
from benchmarks import records
from benchmarks.prediction import FOLDS, Case, cached, mgcv, ours, sites
from sivi_numpyro.regression.checking.folds import assign_folds

# Each case has the static model and the term that it gains. In mgcv the yearly smooths share a penalty.
_YEARLY = 's(east, north, bs="gp", k=40, by=period, id=1)'
CASES = {
    "pcod": (
        Case(
            "pcod.csv",
            sn.SpatialGLMM("density ~ C(year) + poly(log(depth), 2)", "tweedie", coords=("X", "Y")),
            "density ~ period + poly(log(depth), 2)",
        ),
        "field(time=year)",
    ),
    "bluejay": (
        Case(
            "bluejay_2003_2009.csv.gz",
            sn.SpatialGLMM("count ~ C(year)", "negbinomial", coords=("lon", "lat")),
            "count ~ period",
        ),
        "field(time=year)",
    ),
}


def timed(work: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    began = sum(os.times()[:4])
    return work().assign(seconds=sum(os.times()[:4]) - began)


def compare(name: str, data: Path) -> pd.DataFrame:
    static, term = CASES[name]
    spec = replace(static.spec, formula=f"{static.spec.formula} + {term}")
    table = pd.read_csv(data / static.file)
    table = table[spec.columns(table.columns)].dropna().assign(period=lambda t: "y" + t.year.astype(str))
    held_out = assign_folds(sites(spec, table), FOLDS, blocked=False, seed=0)[0] == 0
    yearly = replace(static, mgcv_formula=f"{static.mgcv_formula} + {_YEARLY}")
    fits = {
        "space-time": partial(ours, spec, table, held_out),
        "static": partial(ours, static.spec, table, held_out),
        "mgcv space-time": partial(mgcv, yearly, table, held_out, 200),
        "mgcv static": partial(mgcv, static, table, held_out, 200),
    }
    scores, seconds = {}, {}
    for model, work in fits.items():
        fit = cached(records.RUNS / "space_time" / f"{name} {model}.csv", partial(timed, work))
        # mgcv gets the better of its two log scores, with or without the uncertainty of its predictor.
        scores[model] = fit[fit.filter(["log_score", "plug_in", "averaged"]).mean(skipna=False).idxmin()]
        seconds[model] = fit["seconds"][0]
    gaps = pd.DataFrame(scores).sub(scores["space-time"], axis=0)
    columns = {"log score": pd.DataFrame(scores).mean(), "gap": gaps.mean(), "se": gaps.sem()}
    return pd.DataFrame(columns | {"CPU seconds": seconds, "rows": held_out.sum()})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of data sets")
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    options = parser.parse_args()
    results = pd.concat({name: compare(name, options.data) for name in options.only})
    print(results.to_string(float_format="{:.4f}".format))
    return int(results.query("gap < -se").index.get_level_values(1).str.startswith("mgcv").any())


if __name__ == "__main__":
    sys.exit(main())
