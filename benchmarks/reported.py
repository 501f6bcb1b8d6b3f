"""The bias and 95% coverage of the figures that people report, over simulated surveys.

    python -m benchmarks.reported [--surveys 10] [--effort 1] [GROUP ...]

A survey visits 70 cells in each of four years: the same ones, or new ones each year. The fifth year is
forecast. Ranges run from a twentieth of the region's width to twice it.
Half of the worlds are rough and half smooth, and fits know which. Half of the fits have the
default rank, and half a rank of 40, which leaves much of a field out. Exits with 1 if a coverage is not
between 92% and 98%, or the bias of a total, change, mean or forecast is over 3%.
"""

import argparse
import sys
import warnings
import zlib
from functools import partial

import jax
import numpy as np
import pandas as pd

import sivi_numpyro as sn
from benchmarks import records, worlds
from benchmarks.prediction import cached
from sivi_numpyro.regression.fitted import FittedGLMM

GROUPS = {"fields": worlds.FIELDS, "joint": worlds.JOINT, "terms": worlds.TERMS}
STATIONS, LAST, SITES_JUDGED = 70, worlds.YEARS - 1, 20
COVERAGE, MOST_BIAS = (0.92, 0.98), 0.03


def survey(name: str, kind: worlds.Kind, number: int, **options: object) -> pd.DataFrame:
    """The truth, median and interval of each figure from one survey."""
    # Surveys of one kind and smoothness share their design, and so their compiled code.
    code, is_smooth = zlib.crc32(name.encode()), number % 2
    world, design = worlds.World([code, number], 0.5 + is_smooth), np.random.default_rng([code, is_smooth])
    table, (is_fixed, is_low) = kind.table(world), design.random(2) < 0.5
    cells = np.array([design.permutation(len(worlds.CELLS))[:STATIONS] for _ in range(worlds.YEARS)])
    is_seen = (cells[table.year * (not is_fixed)] == table.cell.to_numpy()[:, None]).any(axis=1)
    spec = kind.spec(smoothness=world.smoothness, rank=40 if is_low else None)
    fitted = spec.fit(table[is_seen & (table.year < LAST)], seed=number, progress_bar=False, **options)

    judged = np.r_[cells[0, : SITES_JUDGED // 2], design.permutation(len(worlds.CELLS))[: SITES_JUDGED // 2]]
    at_sites = table[table.cell.isin(judged) & (table.year < LAST)]
    (totals, true_totals), sites = (
        (fitted.total_draws(rows, by=by), rows.groupby(by).truth.sum())
        for rows, by in ((table, "year"), (at_sites, "cell"))
    )
    years, pairs = list(range(LAST)), [(year, year - 1) for year in range(1, LAST)] + [(LAST - 1, 0)]
    later, earlier = map(list, zip(*pairs, strict=True))
    figures = {
        "Total": (totals[years], true_totals[years]),
        "Change": tuple(one[later].to_numpy() / one[earlier].to_numpy() for one in (totals, true_totals)),
        "Site mean": sites,
        "Forecast": (totals[[LAST]], true_totals[[LAST]]),
    }
    found = []
    for figure, (draws, truth) in figures.items():
        lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
        columns = {"truth": np.asarray(truth), "lower": lower, "median": median, "upper": upper}
        found.append(pd.DataFrame(columns).assign(figure=figure))
    if name in worlds.FIELDS:
        found.append(parameters(fitted, world))
    return pd.concat(found, ignore_index=True).assign(kind=name, survey=number, warned=bool(fitted.check()))


def parameters(fitted: FittedGLMM, world: worlds.World) -> pd.DataFrame:
    """The truth and interval of the range and sd of each field. A fit of two scales has no such rows."""
    summary, rows = fitted.summary(), []
    suffixes = ["", "(u)" if "u" in summary.index else "(year)"]
    for suffix, truths in zip(suffixes, world.parameters, strict=False):
        for figure, row, truth in zip(("Range", "Field's sd"), ("range", "field_sd"), truths, strict=True):
            if row + suffix in summary.index:
                rows.append(
                    {"figure": figure, "truth": truth, **summary.loc[row + suffix, ["lower", "upper"]]}
                )
    return pd.DataFrame(rows)


def judged(rows: pd.DataFrame) -> pd.DataFrame:
    """Bias is the mean log of the median over the truth. Errors count surveys, whose figures are related."""
    rows = rows.assign(
        coverage=rows.truth.between(rows.lower, rows.upper), bias=np.log(rows["median"] / rows.truth)
    )
    by_survey = rows.groupby(["figure", "kind", "survey"], sort=False)[["bias", "coverage"]].mean()
    return by_survey.groupby("figure", sort=False).agg(["mean", "sem"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("groups", nargs="*", default=list(GROUPS), help=", ".join(GROUPS))
    parser.add_argument("--surveys", type=int, default=10, help="of each kind")
    parser.add_argument(
        "--effort", type=float, default=1.0, help="of each fit; less stops slow chains sooner"
    )
    options, is_short = parser.parse_args(), False
    warnings.simplefilter("ignore", sn.FitWarning)
    for group in options.groups:
        found = []
        for name, kind in GROUPS[group].items():
            for number in sorted(range(options.surveys), key=lambda number: number % 2):
                path = records.RUNS / "reported" / f"{name} {number}.csv"
                found.append(
                    cached(path, partial(survey, name, kind, number, method=sn.SIVI(effort=options.effort)))
                )
            jax.clear_caches()
        table = judged(pd.concat(found))
        print(f"{group}: {len(found)} surveys, of which {sum(one.warned.all() for one in found)} warned")
        print((100 * table).round(1), flush=True)
        is_short |= not table["coverage", "mean"].between(*COVERAGE).all()
        is_short |= (table["bias", "mean"].abs() > MOST_BIAS).any()
    return int(is_short)


if __name__ == "__main__":
    sys.exit(main())
