"""How often `posterior.trusted` is right, on generated problems whose posteriors are known.

    python -m benchmarks.trust [--seed N] [--fresh] [PREFIX ...]

It exits with 1 if a trusted fit is beyond a KS distance of 0.05, or if over a tenth of the fits within 0.03
warn. Results are kept in benchmarks/runs/trust, so a run resumes; `--fresh` repeats them.
"""

import argparse
import json
import sys
import time
import warnings
import zlib

import numpy as np
import pandas as pd
from scipy import stats

import sivi_numpyro as sn
from benchmarks import records
from benchmarks.solvable import PROBLEMS

WRONG, RIGHT, FALSE_ALARMS = 0.05, 0.03, 0.1


def measure(name, seed):
    kind, generate = PROBLEMS[name]
    model, args, truths = generate(np.random.default_rng([seed, zlib.crc32(name.encode())]))
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=sn.FitWarning):
        posterior = sn.fit(seed, model, *args, progress_bar=False)
    seconds = time.process_time() - began
    firsts = {site: posterior.draws[site].reshape(len(posterior.draws[site]), -1)[:, 0] for site in truths}
    ks = max(stats.kstest(firsts[site].astype(float), cdf).statistic for site, cdf in truths.items())
    figures = {key: round(float(value), 2) for key, value in posterior.diagnostics.items()}
    return {"kind": kind, "ks": ks, "trusted": posterior.trusted, "cpu_seconds": seconds, **figures}


def cached(name, seed, fresh):
    path = records.RUNS / "trust" / f"{name}-{seed}.json"
    if fresh or not path.exists():
        records.save_json(measure(name, seed), path)
    return json.loads(path.read_text())


def table(fits):
    frame = pd.DataFrame(fits)
    frame = pd.concat([frame, frame.assign(kind="All")], ignore_index=True)
    columns = {
        "problems": frame.ks.notna(),
        "trusted": frame.trusted,
        "trusted, but wrong": frame.trusted & (frame.ks > WRONG),
        "right": frame.ks <= RIGHT,
        "right, but warned": ~frame.trusted & (frame.ks <= RIGHT),
    }
    counts = pd.DataFrame(columns).groupby(frame.kind, sort=False).sum()
    return counts.assign(**{"worst trusted KS": frame.ks.where(frame.trusted).groupby(frame.kind).max()})


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("prefixes", nargs="*", default=[""], help="run only the problems that begin so")
    parser.add_argument("--seed", type=int, default=0, help="seeds both the data and the fits")
    parser.add_argument("--fresh", action="store_true")
    options = parser.parse_args()
    names = [name for name in PROBLEMS if name.startswith(tuple(options.prefixes))]
    if not names:
        parser.error(f"no problem begins with {options.prefixes}")
    fits = []
    for name in names:
        fits.append(record := cached(name, options.seed, options.fresh))
        print(f"{name:34} KS {record['ks']:.3f}", "trusted" if record["trusted"] else "warned", flush=True)
    counts = table(fits)
    print(counts.to_string(float_format="{:.3f}".format))
    total = counts.loc["All"]
    sys.exit(bool(total["trusted, but wrong"] or total["right, but warned"] > FALSE_ALARMS * total["right"]))


if __name__ == "__main__":
    main()
