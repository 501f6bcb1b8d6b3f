"""How often the Kolmogorov-Smirnov test of `fitted.residuals` rejects a right model, for each family.

    python -m benchmarks.residuals [--surveys 100] [FAMILY ...]

A survey has 90 rows at 10 sites, with a covariate and a Matérn field. The last line is a wrong model:
Poisson for negative binomial counts. Exits with 1 unless right models are rejected 1% to 11% of the time.
"""

import argparse
import sys
import warnings
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
from scipy import stats

import sivi_numpyro as sn
from benchmarks import records
from benchmarks.prediction import cached
from sivi_numpyro.families.table import FAMILIES, LIKELIHOODS

WRONG = "poisson for negbinomial"
_OPTIONS = {"binomial": {"trials": "n"}, "betabinomial": {"trials": "n"}, "occupancy": {"site": "plot"}}
_OPTIONS |= {"ordinal": {"classes": range(4)}}
# In these, each row has a limit of its own.
CENSORED = {"left-censored lognormal": "left_censored", "right-censored weibull": "right_censored"}
_TERMS = {"Intercept": 0.7, "u": 0.4, "field_sd": 0.6}


def tests(family: str, count: int) -> pd.DataFrame:
    """The p-value and the sd of the residuals in each survey."""
    rng, plot = np.random.default_rng(0), np.arange(90) // 3
    x, y = rng.random((2, 10))[:, plot % 10]
    table = pd.DataFrame({"x": x, "y": y, "plot": plot, "u": rng.normal(size=30)[plot], "n": 8})
    true_family = "negbinomial" if family == WRONG else family.split()[-1]
    spec = sn.SpatialGLMM("z ~ u", true_family, coords=("x", "y"), range=0.5, **_OPTIONS.get(family, {}))
    values = {
        f"{part}: {name}".removeprefix(": "): value
        for part, side in spec.sides.items()
        for name, value in (_TERMS.items() if side.calls else [("Intercept", 0.0)])
    }
    for role in spec.likelihood.roles.values():
        if role.parameter and role.name not in spec.sides:
            name = f"{role.component.name}: {role.name}".removeprefix(": ")
            values[name] = float(role.parameter.to_label(np.array(role.parameter.typical, float)))
    if family == WRONG:
        values |= {"Intercept": 2.0}
    found, model = [], replace(spec, family="poisson") if family == WRONG else spec
    for seed, z in enumerate(spec.simulate(table, values=values, num_draws=count)):
        survey = table.assign(z=z)
        if option := CENSORED.get(family):
            limit = rng.uniform(0.5, 4, 90)
            is_beyond = z <= limit if option == "left_censored" else z > limit
            survey = table.assign(z=np.where(is_beyond, limit, z), beyond=is_beyond)
            model = replace(spec, **{option: "beyond"})
        fitted = model.fit(survey, seed=seed, num_draws=200, progress_bar=False)
        residuals = fitted.residuals(survey, seed=seed)
        found.append({"p": stats.kstest(residuals, "norm").pvalue, "sd": residuals.std()})
    jax.clear_caches()
    return pd.DataFrame(found)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("families", nargs="*", default=[*FAMILIES, *LIKELIHOODS, *CENSORED, WRONG])
    parser.add_argument("--surveys", type=int, default=100)
    options, is_short = parser.parse_args(), False
    warnings.simplefilter("ignore", sn.FitWarning)
    for family in options.families:
        path = records.RUNS / "residuals" / f"{family} {options.surveys}.csv"
        found = cached(path, partial(tests, family, options.surveys))
        rejected = (found.p < 0.05).sum()
        print(f"{family:28}{rejected:4} of {len(found)} rejected; mean sd {found.sd.mean():.3f}", flush=True)
        is_short |= family != WRONG and not 0.01 <= rejected / len(found) <= 0.11
    return int(is_short)


if __name__ == "__main__":
    sys.exit(main())
