"""Processor time of `fit` over that of NumPyro's NUTS, on fifteen everyday models that are not spatial.

    python -m benchmarks.everyday [--seed N] [--fresh] [MODEL ...]

Each is timed cold, on one core in a new process, with compilation and without imports. NUTS runs one chain
from the prior's medians, with 1,000 warm-up steps and NumPyro's other defaults. It draws until it would
match our least effective size, which a long run predicts. A second long run, with smaller steps, is the
truth. It exits with 1 if a trusted fit is wrong, if a ratio is over 1, or if their median is over 0.4.
Results are kept in benchmarks/runs/everyday; `--fresh` repeats the timings.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS, init_to_median

from benchmarks import records, truth
from benchmarks.everyday_models import JUDGED, MODELS
from sivi_numpyro import FitWarning, fit
from sivi_numpyro.diagnostics.chains import effective_size, split_by_chain

FOLDER = records.RUNS / "everyday"
# The long run's draws, and the most that a timed one takes. Beyond that its time is a lower bound.
LONG_RUN, MOST_DRAWS = 20_000, 100_000
# The effective size that the truth aims at.
TRUE_SIZE = 3000
# On several cores XLA's idle threads spin, which would double the processor time of NUTS.
_PINNED = "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])" if sys.platform == "linux" else "pass"


def load(name):
    model, kwargs = MODELS[name]()
    return model, {key: jnp.asarray(value) for key, value in kwargs.items()}


def judged(name, draws):
    return {site: np.asarray(draws[site]) for site in JUDGED.get(name, draws)}


def least_size(draws, num_chains=1):
    table = truth.columns(draws, sorted(draws))
    return float(effective_size(split_by_chain(table[:, table.std(0) > 0], num_chains)).min())


def run_nuts(name, seed, count, **options):
    model, kwargs = load(name)
    began = time.process_time()
    mcmc = MCMC(
        NUTS(model, init_strategy=init_to_median, **options),
        num_warmup=1000,
        num_samples=count,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(seed), **kwargs)
    draws = judged(name, mcmc.get_samples())
    return draws, time.process_time() - began


def reference(name):
    """A long run at NumPyro's defaults gives its rate of effective draws, and a careful one the truth."""
    draws, _ = run_nuts(name, 100, LONG_RUN)
    rate, run = least_size(draws) / LONG_RUN, partial(run_nuts, name, 101, target_accept_prob=0.95)
    careful, _ = run(LONG_RUN)
    if (size := least_size(careful)) < TRUE_SIZE:
        careful, _ = run(min(MOST_DRAWS, round(1.2 * LONG_RUN * TRUE_SIZE / size)))
    record = truth.describe(careful) | {"rate": rate, "ess": least_size(careful)}
    return {key: np.asarray(value).tolist() for key, value in record.items()}


def ours(name, seed):
    model, kwargs = load(name)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        posterior = fit(seed, model, progress_bar=False, **kwargs)
    seconds, draws = time.process_time() - began, judged(name, posterior.draws)
    known = {key: np.asarray(value) for key, value in measured(reference, name).items()}
    return {
        "stages": ", ".join(posterior.stages),
        "trusted": posterior.trusted,
        "ks": truth.errors(draws, known)["ks"],
        "ess": least_size(draws, posterior.num_chains),
        "seconds": seconds,
    }


def theirs(name, seed):
    count = min(MOST_DRAWS, round(measured(ours, name, seed)["ess"] / measured(reference, name)["rate"]))
    draws, seconds = run_nuts(name, seed, count)
    return {"nuts_draws": count, "nuts_ess": least_size(draws), "nuts_seconds": seconds}


def measured(job, *arguments, fresh=False):
    """What `job(*arguments)` returns in a new process, kept on disk."""
    path = FOLDER / ("-".join(map(str, (job.__name__, *arguments))) + ".json")
    if fresh or not path.exists():
        call = f"b.records.save_json(b.{job.__name__}(*{arguments!r}), b.FOLDER / {path.name!r})"
        code = f"import os; {_PINNED}; import benchmarks.everyday as b; {call}"
        subprocess.run([sys.executable, "-c", code], check=True)
    return json.loads(path.read_text())


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fresh", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.names) - set(MODELS):
        parser.error(f"there is no model {sorted(unknown)}")
    rows = {}
    for name in options.names or MODELS:
        measured(reference, name)
        first, second = (measured(job, name, options.seed, fresh=options.fresh) for job in (ours, theirs))
        rows[name] = first | second | {"ratio": first["seconds"] / second["nuts_seconds"]}
        print(f"{name}: {rows[name]['ratio']:.2f}", flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(
        table.to_string(float_format="{:.3f}".format), f"Median ratio: {table.ratio.median():.2f}", sep="\n"
    )
    wrong = table.trusted & (table.ks > truth.BARS["ks"])
    sys.exit(bool(wrong.any() or table.ratio.max() > 1 or table.ratio.median() > 0.4))


if __name__ == "__main__":
    main()
