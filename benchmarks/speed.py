"""Time, peak memory and error beside other software, on the same simulated data.

    python -m benchmarks.speed                     # the main table
    python -m benchmarks.speed --rows 2000 10000000 --methods sivi --families negbinomial
    python -m benchmarks.speed --rows 40000 --methods sivi nuts --families bernoulli --limit 3600

Every method runs in a process of its own, one at a time: cold on one data set, then warm on a second of the
same shape. Results are kept in benchmarks/runs/speed, so a run resumes; `--fresh` repeats them. A fit that
reaches `--limit` is marked unfinished, and its time is a lower bound; a higher limit runs it again.
"""

import argparse
import json
import subprocess
import sys

import pandas as pd

from benchmarks import records
from benchmarks.contenders import CONTENDERS, missing_software
from benchmarks.truth import meets_bars

FAMILIES = ("negbinomial", "gamma", "bernoulli", "poisson")
# Larger data would take these hours.
MOST_ROWS = {"nuts": 40_000, "nuts_dense": 40_000, "gpboost": 40_000, "bam": 2_000_000}


def measure(method, family, rows, options):
    path = records.RUNS / "speed" / f"{method}-{family}-{rows}.json"
    kept = json.loads(path.read_text()) if path.exists() and not options.fresh else None
    if kept is None or (kept.get("unfinished") and kept["cold"] < options.limit):
        arguments = map(str, (method, family, rows, options.limit, path))
        subprocess.run([sys.executable, "-m", "benchmarks.contenders", *arguments], check=True)
    return json.loads(path.read_text())


def table(runs):
    frame = pd.DataFrame(runs).set_index(["rows", "family", "method"]).sort_index()
    if "ks" in frame:
        frame["meets_bars"] = [
            meets_bars(row) if pd.notna(row["ks"]) else None for _, row in frame.iterrows()
        ]
    if "sivi" in frame.index.get_level_values("method"):
        ours = frame.xs("sivi", level="method").reindex(frame.index.droplevel("method"))
        for phase in ("cold", "warm"):
            # A peer that was not run twice has nothing to warm up, or too little to matter.
            frame[f"ours_{phase}/theirs"] = ours[phase].to_numpy() / frame[phase].fillna(frame["cold"])
    return frame


def plot(frame, path):
    import matplotlib.pyplot as plt

    times = frame.xs(FAMILIES[0], level="family")
    lines = [
        ("bam", "cold", "mgcv bam", "#E69F00", "-"),
        ("sivi", "cold", "sivi_numpyro, cold", "#0072B2", "-"),
        ("sivi", "warm", "sivi_numpyro, warm", "#0072B2", "--"),
        ("sivi", "one_pass", "one pass over the data", "#666666", ":"),
    ]
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for method, column, label, colour, style in lines:
        if method in times.index.get_level_values("method"):
            series = times.xs(method, level="method")[column]
            axes.loglog(series.index, series, style, marker="o", color=colour, label=label)
    axes.set(xlabel="Rows", ylabel="Seconds", title="Negative binomial, rank 50")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", nargs="+", type=int, default=[40_000, 400_000])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--methods", nargs="+", choices=list(CONTENDERS), default=list(CONTENDERS))
    parser.add_argument("--limit", type=float, default=60, help="seconds after which a fit is given up")
    parser.add_argument("--fresh", action="store_true")
    parser.add_argument("--plot", metavar="PNG", help="also plot time against rows")
    options = parser.parse_args()
    runs = []
    for method in options.methods:
        if reason := missing_software(method):
            print(f"Skipping {method}: {reason}.")
            continue
        for rows in options.rows:
            if rows <= MOST_ROWS.get(method, rows):
                runs += [measure(method, family, rows, options) for family in options.families]
    frame = table(runs)
    print(frame.to_string(float_format="{:.3f}".format, na_rep=""))
    if options.plot:
        plot(frame, options.plot)


if __name__ == "__main__":
    main()
