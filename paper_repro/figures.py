"""The paper's figures, drawn from whichever runs have finished."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import sivi_numpyro as sn
from paper_repro.experiments import EXPERIMENTS, METHOD_NAMES, Profile, Run
from paper_repro.runner import load, path_of

# The (smoothness, range) at which the paper plots each family's posteriors.
_SHOWN = {
    "negbinomial": (0.5, 0.1),
    "gamma": (0.5, 0.3),
    "bernoulli": (1.5, 0.1),
    "poisson": (0.5, 0.1),
    "gaussian": (0.5, 0.1),
}
Finished = list[tuple[Run, dict[str, Any], dict[str, np.ndarray]]]


def draw_all(profile: Profile, runs: Path, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    for name, figure in _figures(profile, runs):
        figure.savefig(out / f"{name}.png", dpi=80, bbox_inches="tight")
        plt.close(figure)


def _figures(profile: Profile, folder: Path) -> Iterator[tuple[str, Figure]]:
    def finished(name: str, **design: Any) -> Finished:
        runs = (run for _, run in EXPERIMENTS[name](profile) if design.items() <= vars(run.design).items())
        loaded = [(run, *load(run, folder)) for run in runs if path_of(run, folder).exists()]
        return [entry for entry in loaded if "error" not in entry[1]]

    for family, (nu, phi) in _SHOWN.items():
        if fits := finished("simulation", family=family, smoothness=nu, length_scale=phi, replicate=0):
            yield f"densities-{family}", _densities(fits)
    if fits := finished("bluejay"):
        yield "bluejay", _maps(fits, "Blue Jays")
    for size in sorted({run.design.num_train for run, *_ in finished("temperature")}):
        yield f"temperature-{size}", _maps(finished("temperature", num_train=size), "°C")
    fits = finished("stability")
    if variational := [entry for entry in fits if entry[0].method != "hmc"]:
        yield "stability", _stability(variational, fits)


def _densities(fits: Finished) -> Figure:
    truth, design = fits[0][1]["truth"], fits[0][0].design
    # The plot takes sites, so give each scalar a name with no index in it.
    labels = {name: name.replace("[", " ").rstrip("]") for name in truth}
    labels |= {"beta[0]": "β1", "beta[1]": "β2", "delta[4]": "δ5", "delta[6]": "δ7"}
    draws = {
        METHOD_NAMES[run.method]: {labels[name]: arrays[f"draws {name}"] for name in truth}
        for run, _, arrays in fits
    }
    axes = sn.plots.densities(draws, parameters=[labels[name] for name in truth])
    for ax, name in zip(axes, truth, strict=True):
        ax.axvline(truth[name], color="0.4", linestyle=":")
        # A fit that has collapsed to a spike would flatten all the others.
        ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * np.max(ax.lines[0].get_ydata())))
    figure = axes[0].figure
    figure.supxlabel(
        f"{design.family}, ν = {design.smoothness}, φ = {design.length_scale}; the truth is dotted"
    )
    return figure


def _maps(fits: Finished, unit: str) -> Figure:
    """The held-out observations, and each method's predictions of them, on one colour scale."""
    coords, observed = fits[0][2]["coords"], fits[0][2]["observed"]
    panels = {"Observed": observed} | {
        METHOD_NAMES[run.method]: arrays["predicted"] for run, _, arrays in fits
    }
    low, high = np.quantile(observed, [0.02, 0.98])
    style = {"vmin": low, "vmax": high, "s": np.clip(30_000 / len(observed), 1, 14), "linewidths": 0}
    figure = plt.figure(figsize=(12, 2.6 * -(-len(panels) // 3)), layout="constrained")
    for position, (title, values) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(-(-len(panels) // 3), 3, position)
        points = ax.scatter(*coords.T, c=values, **style)
        ax.set(title=title, aspect="equal")
    figure.colorbar(points, ax=figure.axes, label=unit, extend="both")
    figure.supxlabel("Longitude")
    figure.supylabel("Latitude")
    return figure


def _stability(variational: Finished, everything: Finished) -> Figure:
    figure, (scores, traces) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    colours = {"paper": "C2", "default": "C3"}
    best = min(arrays["losses"].min() for *_, arrays in variational)
    for run, record, arrays in variational:
        scores.plot(METHOD_NAMES[run.method], record["score"], "o", color=colours[run.method], alpha=0.5)
        traces.plot(arrays["losses"] - best + 1, color=colours[run.method], linewidth=0.5, alpha=0.6)
    for run, record, _ in everything:
        if run.method == "hmc":
            scores.axhline(record["score"], color="0.3", linestyle="--", label="HMC")
            scores.legend()
    scores.set(ylabel="RMSPE, one point per seed", xmargin=0.5)
    scores.ticklabel_format(axis="y", useOffset=False)
    traces.set(xlabel="Step", ylabel="1 + loss above the lowest seen", yscale="log")
    return figure
