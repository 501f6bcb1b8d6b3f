"""Gather finished runs into one table per experiment, with a row per run."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from paper_repro.experiments import EXPERIMENTS, Profile
from paper_repro.runner import load, path_of

_DESIGN = [
    "setting",
    "family",
    "smoothness",
    "length_scale",
    "num_train",
    "rank",
    "replicate",
    "method",
    "seed",
]
_MEASURED = ["score", "cpu_seconds", "wall_seconds", "compiled", "steps", "converged", "min_ess", "max_rhat"]
_POSTERIOR = ["coverage", "mean_error", "width", "narrowest", "widest", "final_loss", "error"]


def collect(name: str, profile: Profile, folder: Path) -> pd.DataFrame:
    """The finished runs of an experiment.

    Where HMC was run on the same data, `mean_error` is the largest error of a posterior mean in HMC's sds,
    and `width`, `narrowest` and `widest` the median, least and greatest ratio of 95% interval widths.
    """
    finished = [(label, run) for label, run in EXPERIMENTS[name](profile) if path_of(run, folder).exists()]
    references = {run.design: run for _, run in finished if run.method == "hmc"}
    rows = []
    for label, run in finished:
        record, arrays = load(run, folder)
        reference = load(references[run.design], folder)[1] if run.design in references else None
        if arrays and reference and run.method != "hmc":
            ratios = arrays["width"] / reference["width"]
            record["mean_error"] = np.max(np.abs(arrays["mean"] - reference["mean"]) / reference["sd"])
            record |= {"width": np.median(ratios), "narrowest": ratios.min(), "widest": ratios.max()}
        if len(arrays.get("losses", ())):
            record["final_loss"] = arrays["losses"][-50:].mean()
        rows.append(
            {"setting": label, **asdict(run.design), "method": run.method, "seed": run.seed, **record}
        )
    return pd.DataFrame(rows).reindex(columns=_DESIGN + _MEASURED + _POSTERIOR)


def save(results: dict[str, pd.DataFrame], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in results.items():
        if len(table):
            table.to_csv(folder / f"{name}.csv", index=False, float_format="%.7g")


def read(folder: Path) -> dict[str, pd.DataFrame]:
    """The tables that `save` wrote. Experiments with no finished run are absent."""
    paths = {name: folder / f"{name}.csv" for name in EXPERIMENTS}
    return {name: pd.read_csv(path) for name, path in paths.items() if path.exists()}
