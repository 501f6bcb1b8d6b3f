"""Run experiments of the paper, then write their tables and figures: python -m paper_repro simulation"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import joblib

from paper_repro import report
from paper_repro.experiments import EXPERIMENTS, METHOD_NAMES, PROFILES
from paper_repro.runner import run_all


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m paper_repro", description=__doc__)
    add = parser.add_argument
    add("experiments", nargs="+", choices=[*EXPERIMENTS, "all", "report"], help="'report' runs nothing new")
    add("--profile", choices=PROFILES, default="quick", help="the size of the experiments (default: quick)")
    add("--methods", nargs="+", choices=METHOD_NAMES, default=METHOD_NAMES, help="run only these methods")
    add("--replicates", type=_count, help="run at most this many replicates, or seeds")
    add("--workers", type=_count, default=1, help="fits to run at once (default: 1)")
    add("--backend", default="loky", help="a joblib back end (default: loky, local processes)")
    add("--data", type=Path, help="a folder with the published data files, in place of downloading them")
    add("--runs", type=Path, default=report.HERE / "runs", help="where single runs and the report are saved")
    add("--publish", action="store_true", help="rewrite these experiments' committed results and figures")
    options = parser.parse_args(arguments)
    if options.publish and options.profile != "full":
        parser.error("--publish needs --profile full")

    profile = limited = PROFILES[options.profile]
    if options.replicates:
        limited = replace(profile, replicates=min(profile.replicates, options.replicates))
        limited = replace(limited, seeds=min(profile.seeds, options.replicates))
    names = EXPERIMENTS if "all" in options.experiments else [n for n in options.experiments if n != "report"]
    runs = [run for name in names for _, run in EXPERIMENTS[name](limited) if run.method in options.methods]
    with joblib.parallel_config(backend=options.backend):
        run_all(runs, options.runs, data=options.data, workers=options.workers)
    folder = report.write(options.profile, options.runs)
    print(f"Tables and figures are in {folder}")
    if options.publish:
        report.publish(folder, names or EXPERIMENTS)


if __name__ == "__main__":
    main()
