"""How often 95% intervals for yearly totals hold the truth, over simulated space-time surveys.

    python -m benchmarks.totals [--surveys 100]

Each survey counts at 40 random cells of a 20 by 20 grid in each of four years. The truth is an exact Matérn
field that lasts plus one for each year, and the fit has every default. Exits with 1 below 90%.
"""

import argparse
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import sivi_numpyro as sn
from benchmarks import records
from benchmarks.prediction import cached

SIDE, STATIONS, YEARS = 20, 40, 4
SPEC = sn.SpatialGLMM("count ~ 0 + C(year) + field(time=year)", "poisson", coords=("x", "y"))


def simulated(seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The survey, and the grid with each cell's true `density` in each year."""
    rng, cells = np.random.default_rng(seed), np.indices((SIDE, SIDE)).reshape(2, -1).T

    def fields(count: int, sd: float) -> np.ndarray:
        correlation = np.exp(-2 * cdist(cells, cells) / rng.uniform(5, 12))
        return sd * rng.normal(size=(count, len(cells))) @ np.linalg.cholesky(correlation).T

    eta = rng.normal(1.5, 0.4, (YEARS, 1)) + fields(1, 0.8) + fields(YEARS, 0.5)
    grid = pd.DataFrame(np.tile(cells, (YEARS, 1)), columns=["x", "y"])
    grid = grid.assign(year=grid.index // len(cells), density=np.exp(eta).ravel())
    survey = grid[np.isin(grid.index % len(cells), rng.permutation(len(cells))[:STATIONS])]
    return survey.assign(count=rng.poisson(survey.density)), grid


def totals(seed: int) -> pd.DataFrame:
    survey, grid = simulated(seed)
    fitted = SPEC.fit(survey, seed=seed, num_draws=1000, progress_bar=False)
    truth = grid.groupby("year").density.sum()
    return fitted.total(grid, by="year").assign(truth=truth, warned=bool(fitted.check()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--surveys", type=int, default=100)
    warnings.simplefilter("ignore", sn.FitWarning)
    seeds = range(parser.parse_args().surveys)
    rows = pd.concat({k: cached(records.RUNS / "totals" / f"{k}.csv", partial(totals, k)) for k in seeds})
    covered = rows.truth.between(rows.lower, rows.upper).groupby(level=0).mean()
    bias = (rows["mean"] / rows.truth).mean()
    print(
        f"Covered {covered.mean():.1%} ± {covered.sem():.1%} of {len(rows)} totals; the truth was above "
        f"{(rows.truth > rows.upper).mean():.1%}. Estimates over truths: {bias:.3f}. "
        f"{rows.warned.sum() // YEARS} fits warned."
    )
    return int(covered.mean() < 0.9)


if __name__ == "__main__":
    sys.exit(main())
