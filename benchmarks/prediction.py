"""Held-out prediction on public data, against mgcv's Gaussian-process smooth at the same rank.

    python -m benchmarks.prediction DATA_FOLDER [--cache FOLDER] [--only NAME ...]

Needs Rscript with mgcv. Each fit's held-out predictions are cached, so an interrupted run resumes.
Exits with 1 if a data set misses a bar.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import sivi_numpyro as sn
from benchmarks import records
from sivi_numpyro.formula.coordinates import Coords
from sivi_numpyro.formula.design import Design
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.checking.cross_validation import log_scores
from sivi_numpyro.regression.checking.folds import assign_folds
from sivi_numpyro.spatial.bases.eigenbasis import default_rank

FOLDS = 5
MIN_COVERAGE = 0.92


@dataclass(frozen=True)
class Case:
    """One data set, with the same model in both packages. Large ones score only their first folds."""

    file: str
    spec: sn.SpatialGLMM
    mgcv_formula: str
    scored_folds: int = FOLDS


def _case(
    file: str, formula: str, family: str, coords: str, mgcv: str, folds: int = FOLDS, **more: object
) -> Case:
    return Case(file, sn.SpatialGLMM(formula, family, coords=tuple(coords.split()), **more), mgcv, folds)


_CLIMATE = "TSCA ~ MIN + MAX + SUP + WIP + AET + DEF"
_CHILD = "pos ~ age + netuse + treated + green + phc"
# fmt: off
CASES = {
    "meuse": _case("meuse.csv", "log(zinc) ~ sqrt(dist) + C(ffreq)", "gaussian", "x y",
                   "log(zinc) ~ sqrt(dist) + factor(ffreq)"),
    "rongelap": _case("rongelap.csv", "count ~ 1", "poisson", "x y",
                      "count ~ offset(log(seconds))", offset="log(seconds)"),
    "rongelap_nugget": _case("rongelap.csv", "count ~ 1", "poisson", "x y",
                             "count ~ offset(log(seconds))", offset="log(seconds)", nugget=True),
    "rongelap_negbinomial": _case("rongelap.csv", "count ~ 1", "negbinomial", "x y",
                                  "count ~ offset(log(seconds))", offset="log(seconds)"),
    "loaloa": _case("loaloa.csv", "NO_INF ~ ELEVATION + MAX9901", "binomial", "LONGITUDE LATITUDE",
                    "cbind(NO_INF, NO_EXAM - NO_INF) ~ ELEVATION + MAX9901", trials="NO_EXAM"),
    "gambia": _case("gambia.csv", _CHILD, "bernoulli", "x y", _CHILD, 2),
    "bluejay_2009": _case("bluejay_2009.csv", "count ~ forest + flyway", "negbinomial", "lon lat",
                          "count ~ forest + flyway"),
    "pcod": _case("pcod.csv", "density ~ poly(log(depth), 2) + C(year)", "tweedie", "X Y",
                  "density ~ poly(log(depth), 2) + factor(year)", 1),
    "hemlock": _case("hemlock.csv.gz", _CLIMATE, "bernoulli", "long lat", _CLIMATE, 1),
}
# fmt: on


def cached(path: Path, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    if not path.exists():
        print(f"computing {path.stem}", file=sys.stderr, flush=True)
        with records.writing(path) as temporary:
            compute().to_csv(temporary, index=False)
    return pd.read_csv(path)


def sites(spec: sn.SpatialGLMM, table: pd.DataFrame) -> np.ndarray:
    return Coords.learn(spec.coords, spec.coord_kind, table)(table)


def ours(spec: sn.SpatialGLMM, table: pd.DataFrame, held_out: np.ndarray) -> pd.DataFrame:
    fitted = spec.fit(table[~held_out], progress_bar=False)
    test = table[held_out]
    y = Observations.of(spec, test).y
    scores = {
        "observed": y,
        "log_score": log_scores(fitted, test, y),
        "rank": fitted.rank,
        "warned": bool(fitted.check()),
    }
    return fitted.predict(test, scale="observation").assign(**scores)


def mgcv(case: Case, table: pd.DataFrame, held_out: np.ndarray, rank: int) -> pd.DataFrame:
    points, rows = sites(case.spec, table), Observations.of(case.spec, table)
    # The best-fitting plane gives mgcv nearly true distances where the coordinates are degrees.
    centred = points - points.mean(axis=0)
    east, north = (centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T / centred.std()).T
    table = table.assign(east=east, north=north, observed=rows.y, trials=rows.trials, held_out=held_out * 1)
    formula = f'{case.mgcv_formula} + s(east, north, bs="gp", k={rank})'
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "table.csv"), Path(folder, "result.csv")
        table.to_csv(source, index=False)
        script = Path(__file__).with_name("prediction_mgcv.R")
        subprocess.run(["Rscript", script, source, formula, case.spec.family, result], check=True)
        return pd.read_csv(result)


def compare(name: str, data: Path, cache: Path) -> dict:
    case = CASES[name]
    table = pd.read_csv(data / case.file)
    table = table[case.spec.columns(table.columns)].dropna()
    points, width = sites(case.spec, table), len(Design.learn(case.spec.sides[""].products, table).names)
    fold_of_row = assign_folds(points, FOLDS, blocked=False, seed=0)[0]
    own, peer = [], []
    for fold in range(case.scored_folds):
        held_out = fold_of_row == fold
        train = points[~held_out]
        # mgcv refuses more coefficients than rows, which lowers its rank a little on small tables.
        rank = min(default_rank(len(np.unique(train, axis=0))), len(train) - width)
        own.append(cached(cache / f"{name}_{fold}.csv", partial(ours, case.spec, table, held_out)))
        peer.append(cached(cache / f"{name}_{fold}_mgcv.csv", partial(mgcv, case, table, held_out, rank)))
    return {
        "data": name,
        **paired_scores(pd.concat(own, ignore_index=True), pd.concat(peer, ignore_index=True)),
    }


def paired_scores(own: pd.DataFrame, peer: pd.DataFrame) -> dict:
    """Scores of both, and standard errors of their differences from the row-by-row differences."""
    squared, peer_squared = ((fit["mean"] - own["observed"]) ** 2 for fit in (own, peer))
    rmse, peer_rmse = np.sqrt(squared.mean()), np.sqrt(peer_squared.mean())
    rmse_error = (squared - peer_squared).sem() / (rmse + peer_rmse)
    # mgcv gets the better of its two log scores, with or without the uncertainty of its predictor.
    peer_score = peer[peer[["plug_in", "averaged"]].mean(skipna=False).idxmin()]
    gaps = own["log_score"] - peer_score
    coverage = sn.scores.coverage(own["observed"], own["lower"], own["upper"])
    return {
        "rows": len(own),
        "rank": own["rank"].min(),
        "log score": own["log_score"].mean(),
        "mgcv log score": peer_score.mean(),
        "log score se": gaps.sem(),
        "rmse": rmse,
        "mgcv rmse": peer_rmse,
        "rmse se": rmse_error,
        "coverage": coverage,
        "warned": own["warned"].any(),
        "passed": gaps.mean() <= gaps.sem() and rmse - peer_rmse <= rmse_error and coverage >= MIN_COVERAGE,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of data sets")
    parser.add_argument("--cache", type=Path, default=records.RUNS / "prediction")
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    options = parser.parse_args()

    results = pd.DataFrame([compare(name, options.data, options.cache) for name in options.only])
    print(results.to_string(index=False, float_format="{:.4f}".format))
    return int(not results["passed"].all())


if __name__ == "__main__":
    sys.exit(main())
