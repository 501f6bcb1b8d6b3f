"""Carry out runs and save them one by one, so that a killed job resumes where it stopped."""

import hashlib
import json
import time
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import joblib
import numpy as np

import sivi_numpyro as sn
from paper_repro import hmfvb, tuned
from paper_repro.datasets import Problem, build
from paper_repro.experiments import Run

# The scalars that the paper plots, counted from 0.
_PLOTTED = ("beta[0]", "beta[1]", "log_sigma2", "kappa", "log_alpha", "log_tau2", "delta[4]", "delta[6]")


def path_of(run: Run, folder: Path) -> Path:
    """A run's file. The name hashes every setting, so a changed run is never taken for a finished one."""
    digest = hashlib.sha256(repr(run).encode()).hexdigest()[:16]
    return folder / f"{run.design.source}-{run.design.family}-{run.method}-{digest}.npz"


def save(run: Run, record: dict[str, Any], arrays: dict[str, Any], folder: Path) -> Path:
    """Write a run's file whole or not at all."""
    partial = folder / f".{uuid.uuid4().hex}.npz"
    np.savez(partial, record=json.dumps(record), **arrays)
    return partial.replace(path_of(run, folder))


def load(run: Run, folder: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The record and the arrays of a finished run."""
    with np.load(path_of(run, folder)) as saved:
        arrays = dict(saved)
    return json.loads(arrays.pop("record").item()), arrays


def run_all(runs: Iterable[Run], folder: Path, *, data: Path | None = None, workers: int = 1) -> int:
    """Carry out the runs that `folder` lacks, on joblib's active back end. Returns how many there were."""
    folder.mkdir(parents=True, exist_ok=True)
    pending = [run for run in dict.fromkeys(runs) if not path_of(run, folder).exists()]
    # Workers hand results back, so they need not share a file system with this process.
    results = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)(
        joblib.delayed(execute)(run, data) for run in pending
    )
    for done, (run, record, arrays) in enumerate(results, 1):
        path = save(run, record, arrays, folder)
        outcome = record.get("error") or f"score {record['score']:.4f}"
        print(f"{done}/{len(pending)} {path.stem}: {outcome}, {record['cpu_seconds']:.1f} CPU s", flush=True)
    return len(pending)


def execute(run: Run, data: Path | None) -> tuple[Run, dict[str, Any], dict[str, Any]]:
    """Fit and score one run. Only the fit is timed. A fit that breaks down is recorded as such."""
    problem, test = build(run.design, data), slice(run.design.num_train, None)
    record: dict[str, Any] = {}
    try:
        with _timed(record):
            draws, losses, facts = _fit(run, problem)
    except FloatingPointError as error:
        return run, record | {"error": str(error)}, {}

    predicted = problem.model.predict(draws, problem.X[test], problem.basis[test])["mean"].to_numpy()
    score = sn.scores.auc if run.design.family == "bernoulli" else sn.scores.rmspe
    record |= facts | {"score": float(score(problem.y[test], predicted))}
    scalars = _scalars(draws)
    values = np.column_stack(list(scalars.values()))
    lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
    if problem.truth:
        truth = _scalars({site: np.array([value]) for site, value in problem.truth.items()})
        record["truth"] = {name: float(truth[name][0]) for name in _PLOTTED if name in truth}
        record["coverage"] = float(
            sn.scores.coverage(np.ravel([truth[name] for name in scalars]), lower, upper)
        )
    arrays = {"mean": values.mean(axis=0), "sd": values.std(axis=0), "width": upper - lower, "losses": losses}
    arrays |= {f"draws {name}": scalars[name] for name in _PLOTTED if name in scalars}
    if run.design.source in ("temperature", "bluejay"):
        arrays |= {"coords": problem.coords[test], "observed": problem.y[test], "predicted": predicted}
    return run, record, arrays


def _fit(run: Run, problem: Problem) -> tuple[dict[str, np.ndarray], np.ndarray, dict[str, Any]]:
    X, basis, y = (array[: run.design.num_train] for array in (problem.X, problem.basis, problem.y))
    if run.method == "hmfvb":
        fitted = hmfvb.fit(run.design.family, X, basis, y)
        draws = fitted.draws(np.random.default_rng(run.seed), run.num_draws)
        return draws, np.empty(0), {"converged": fitted.converged}
    key = jax.random.fold_in(jax.random.key(run.seed), run.design.replicate)
    if run.method == "tuned":
        draws, losses = tuned.fit(key, problem.model, (X, basis, y), run.num_draws, **dict(run.options))
        return draws, losses, {"steps": len(losses)}
    maker = {"mh": sn.MH, "hmc": sn.NUTS, "paper": sn.SIVI.paper, "default": sn.SIVI}[run.method]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sn.FitWarning)  # Recorded below.
        posterior = sn.fit(
            key,
            problem.model,
            X,
            basis,
            y=y,
            method=maker(**dict(run.options)),
            num_draws=run.num_draws,
            progress_bar=False,
        )
    facts = {name: float(value) for name, value in posterior.diagnostics.items()}
    facts |= {"converged": bool(posterior.converged), "trusted": bool(posterior.trusted)}
    return posterior.draws, np.empty(0) if posterior.losses is None else posterior.losses, facts


def _scalars(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Draws (S,) of each scalar, in one order for all methods."""
    scalars = {}
    for site, values in sorted(draws.items()):
        scalars |= {site: values} if values.ndim == 1 else {f"{site}[{i}]": v for i, v in enumerate(values.T)}
    return scalars


@contextmanager
def _timed(record: dict[str, Any]) -> Iterator[None]:
    """Record the block's wall time, the process's CPU time, and whether JAX compiled anything."""

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        record["compiled"] |= event.endswith("backend_compile_duration")

    record["compiled"] = False
    jax.monitoring.register_event_duration_secs_listener(listen)
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        yield
    finally:
        record |= {"wall_seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
        jax.monitoring.unregister_event_duration_listener(listen)
