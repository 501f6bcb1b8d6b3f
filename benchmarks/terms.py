"""Each kind of term on a small simulated table: the default method against NUTS on the same model.

    python -m benchmarks.terms [NAME ...]

Compares every row of the summary, and the link at 20 rows. Exits with 1 if a fit warns or differs.
"""

import argparse
import sys

import numpy as np
import pandas as pd
import shapely
from scipy import special, stats

import sivi_numpyro as sn

ROWS, DRAWS = 180, 12_000
# Two samples worth 3,000 draws each pass this by chance at one quantity in a thousand.
MAX_KS = 0.05

_XY = {"coords": ("x", "y")}
_BAYS = shapely.box(0, 0, 1, 1) - shapely.box(0.3, 0.499, 1.1, 0.501)
_CELLS = np.arange(30).reshape(5, 6)
_EDGES = [pair for grid in (_CELLS, _CELLS.T) for pair in zip(grid[1:].flat, grid[:-1].flat, strict=True)]
CASES = {
    "smooth": sn.SpatialGLMM("count ~ s(x, k=10) + s(y, k=8, cyclic=True)", "poisson"),
    "surface": sn.SpatialGLMM("count ~ s(x, I(x + y), k=7)", "poisson"),
    "series": sn.SpatialGLMM("level ~ u + series(step) + series(year, by=u, dynamics='rw')"),
    "series_by_level": sn.SpatialGLMM("count ~ series(step, by=C(u > 0))", "poisson"),
    "areas_in_time": sn.SpatialGLMM(
        "count ~ areas(cell) + areas(cell, time=year, dynamics='ar1')", "poisson", neighbours=_EDGES
    ),
    "areas_walk": sn.SpatialGLMM("level ~ areas(cell, time=year, dynamics='rw')", neighbours=_EDGES),
    "lattice": sn.SpatialGLMM("count ~ field(resolution=0.12)", "poisson", rank=10, **_XY),
    "complexity": sn.SpatialGLMM(
        "count ~ u", "poisson", rank=30, priors={"range": "PC(0.1, 0.05)", "field_sd": "PC(1, 0.05)"}, **_XY
    ),
    "slopes": sn.SpatialGLMM("level ~ u + (1 + u | cell) + (1 | year)"),
    "areas": sn.SpatialGLMM("count ~ u + areas(cell)", "poisson", neighbours=_EDGES),
    "iid": sn.SpatialGLMM("count ~ field(time=year)", "poisson", rank=30, **_XY),
    "ar1": sn.SpatialGLMM("level ~ field(time=year, dynamics='ar1')", rank=30, **_XY),
    "rw": sn.SpatialGLMM("seen ~ field(time=year, dynamics='rw')", "bernoulli", rank=12, **_XY),
    "varying": sn.SpatialGLMM("level ~ u + field(by=u)", rank=20, **_XY),
    "anisotropic": sn.SpatialGLMM("level ~ field(anisotropic=True)", rank=30, **_XY),
    "two_parts": sn.SpatialGLMM(
        "amount ~ u", "delta_gamma", formulas={"positive": "~ s(x, k=6) - field()"}, rank=12, **_XY
    ),
    "coast": sn.SpatialGLMM("count ~ u", "poisson", rank=30, domain=_BAYS, **_XY),
    "noise": sn.SpatialGLMM("level ~ u", formulas={"residual_sd": "~ s(y, k=6)"}),
    "occupancy": sn.SpatialGLMM(
        "detected ~ areas(cell)", "occupancy", site="cell", formulas={"detection": "~ u"}, neighbours=_EDGES
    ),
    "sources": sn.SpatialGLMM(
        "catch ~ kind", {"a": "poisson", "b": "bernoulli", "c": "tweedie"}, source="kind", rank=12, **_XY
    ),
    "species": sn.SpatialGLMM("level ~ kind + field(by=kind, factors=2) - field()", rank=12, **_XY),
    "poisson_link": sn.SpatialGLMM("amount ~ u + s(x, k=6)", "delta_poisson_link_gamma"),
    "cloglog": sn.SpatialGLMM("seen ~ u + (1 | cell)", "bernoulli", link="cloglog"),
    "betabinomial": sn.SpatialGLMM("count ~ u + (1 | cell)", "betabinomial", trials="most", link="probit"),
    "negbinomial1": sn.SpatialGLMM("count ~ u + (1 | cell)", "negbinomial1"),
}


def simulated() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    (x, y), u, year = rng.random((2, ROWS)), rng.normal(size=ROWS), rng.choice([1, 2, 3, 5], ROWS)
    eta = np.sin(5 * x) + 0.5 * np.cos(4 * y + year) + 0.5 * u * np.cos(3 * y)
    seen = rng.random(ROWS) < special.expit(1.5 * eta)
    columns = {"x": x, "y": y, "u": u, "year": year, "cell": (5 * x).astype(int) * 6 + (6 * y).astype(int)}
    table = pd.DataFrame(columns).assign(
        step=(20 * x).astype(int),
        count=rng.poisson(np.exp(0.5 + eta)),
        level=rng.normal(eta, 0.5),
        seen=seen,
        amount=seen * rng.gamma(4, np.exp(eta) / 4),
        kind=rng.choice(list("abc"), ROWS),
        most=40,
    )
    catch = np.select(
        [table.kind == "a", table.kind == "b"], [table["count"], table["count"] > 0], table.amount
    )
    return table.assign(catch=catch, detected=seen & (table.cell % 6 < 4))


def quantities(fitted, table: pd.DataFrame) -> np.ndarray:
    """Draws (S, k) of the summary's rows, and then of the linear predictor."""
    named = [one.values for part in fitted.predictors for one in part.quantities() if one.rows]
    return np.column_stack([*named, fitted.predict_draws(table[:20], scale="link")])


def compare(name: str) -> dict:
    table, spec = simulated(), CASES[name]
    ours, nuts = (
        spec.fit(table, method=one, num_draws=DRAWS, progress_bar=False) for one in ("sivi", "nuts")
    )
    ks = stats.ks_2samp(quantities(ours, table), quantities(nuts, table), method="asymp").statistic
    names = [*ours.summary().index, *["linear predictor"] * 20]
    return {
        "term": name,
        "worst KS": round(float(ks.max()), 3),
        "at": names[ks.argmax()],
        "ours warns": bool(ours.check()),
        "NUTS warns": bool(nuts.check()),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    results = []
    for name in parser.parse_args().names:
        results.append(compare(name))
        print(results[-1], flush=True)
    return int(any(one["worst KS"] > MAX_KS or one["ours warns"] for one in results))


if __name__ == "__main__":
    sys.exit(main())
