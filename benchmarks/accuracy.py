"""Accuracy and time beside NumPyro's autoguides, against true posteriors.

    python -m benchmarks.accuracy --cases FOLDER     # a folder with cases.py and reference/<name>.npz
    python -m benchmarks.accuracy                    # benchmarks/models.py, against long NUTS runs

Each cell is the worst KS distance over the latents, then the seconds for the fit and 20,000 draws,
compilation included. A star marks a fit that misses one of the bars in benchmarks/truth.py. Results are
kept in benchmarks/runs/accuracy, so a run resumes.
"""

import argparse
import importlib
import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import optax
from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_feasible

import sivi_numpyro as sn
from benchmarks import records, truth
from benchmarks.models import MODELS

DRAWS, STEPS = 20_000, 5000
KEY = jax.random.key(0)


def by_fit(model, kwargs, **options):
    return sn.fit(KEY, model, method=sn.SIVI(**options), num_draws=DRAWS, progress_bar=False, **kwargs).draws


def by_autoguide(guide_class, model, kwargs, rate=0.02, particles=4, **options):
    """A decaying step size, clipping and a feasible start: what a careful user would try first."""
    guide = guide_class(model, init_loc_fn=init_to_feasible, **options)
    optimiser = optax.chain(
        optax.clip_by_global_norm(100), optax.adam(optax.cosine_decay_schedule(rate, STEPS))
    )
    svi = SVI(model, guide, optimiser, Trace_ELBO(particles))
    params = svi.run(KEY, STEPS, progress_bar=False, stable_update=True, **kwargs).params
    return guide.sample_posterior(KEY, params, sample_shape=(DRAWS,))


def by_swapped_guide(model, kwargs):
    guide = sn.SemiImplicitGuide(model)
    params = (
        SVI(model, guide, optax.adam(1e-3), sn.SurrogateELBO())
        .run(KEY, STEPS, progress_bar=False, **kwargs)
        .params
    )
    return guide.sample_posterior(KEY, params, sample_shape=(DRAWS,))


METHODS = {
    "fit": by_fit,
    "guide alone": partial(by_fit, correct=False),
    "start alone": partial(by_fit, correct=False, max_steps=0),
    "stock SVI": by_swapped_guide,
    "AutoNormal": partial(by_autoguide, autoguide.AutoNormal),
    "AutoMultivariateNormal": partial(by_autoguide, autoguide.AutoMultivariateNormal),
    "AutoLowRankMultivariateNormal": partial(by_autoguide, autoguide.AutoLowRankMultivariateNormal, rank=20),
    "AutoLaplaceApproximation": partial(by_autoguide, autoguide.AutoLaplaceApproximation, particles=1),
    "AutoIAFNormal": partial(by_autoguide, autoguide.AutoIAFNormal, rate=0.003),
}


def measure(name, method, load):
    path = records.RUNS / "accuracy" / f"{name}-{method}.json"
    if not path.exists():
        model, kwargs, reference = load(name)
        jax.clear_caches()
        began = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sn.FitWarning)
            draws = jax.device_get(METHODS[method](model, kwargs))
        record = {"seconds": time.perf_counter() - began} | truth.errors(draws, reference)
        record["warned"] = any(warning.category is sn.FitWarning for warning in caught)
        records.save_json(record, path)
    return json.loads(path.read_text())


def cell(record):
    marks = ("" if truth.meets_bars(record) else r"\*") + (" (warns)" if record["warned"] else "")
    return f"{record['ks']:.3f}{marks}, {record['seconds']:.0f} s"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="the problems to run; by default all")
    parser.add_argument("--cases", type=Path)
    parser.add_argument("--module", default="cases", help="the file of problems in that folder")
    parser.add_argument("--methods", nargs="+", choices=list(METHODS))
    options = parser.parse_args()
    if options.cases:
        sys.path.insert(0, str(options.cases))
        module, methods = importlib.import_module(options.module), options.methods or list(METHODS)
        builders = {name: partial(module.load, name) for name in module.CASES}
    else:
        builders, methods = MODELS, options.methods or ["fit"]

    def load(name):
        reference = (
            np.load(options.cases / "reference" / f"{name}.npz") if options.cases else truth.reference(name)
        )
        return *builders[name](), reference

    print("| Problem |", " | ".join(methods), "|\n|" + "---|" * (len(methods) + 1))
    for name in options.names or builders:
        print(
            f"| {name} |",
            " | ".join(cell(measure(name, method, load)) for method in methods),
            "|",
            flush=True,
        )


if __name__ == "__main__":
    main()
