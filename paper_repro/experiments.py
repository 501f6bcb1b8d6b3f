"""Which fits each experiment consists of, at each profile's size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from paper_repro.datasets import DISPERSION, Design

METHOD_NAMES = {
    "mh": "MH",
    "hmc": "HMC",
    "paper": "Paper SIVI",
    "tuned": "Tuned paper SIVI",
    "default": "Default SIVI",
    "hmfvb": "HMFVB",
}
_COMPARED = ("mh", "hmc", "paper", "default")


@dataclass(frozen=True)
class Profile:
    """How large the experiments are. `shrink` divides the numbers of sites."""

    shrink: int
    rank: int
    replicates: int
    seeds: int
    num_draws: int
    mh_steps: int
    max_steps: int
    families: tuple[str, ...] = tuple(DISPERSION)


PROFILES = {
    "tiny": Profile(100, 8, 1, 2, num_draws=100, mh_steps=2000, max_steps=100, families=("poisson",)),
    "quick": Profile(20, 50, 2, 5, num_draws=1000, mh_steps=20_000, max_steps=5000),
    "full": Profile(1, 50, 50, 20, num_draws=2000, mh_steps=100_000, max_steps=5000),
}


@dataclass(frozen=True)
class Run:
    """One fit. Experiments that need the same fit share it. `options` are the method's, sorted by name."""

    design: Design
    method: str
    options: tuple[tuple[str, Any], ...]
    num_draws: int
    seed: int = 0


# A run, and the label of the setting that it stands for in its experiment.
Runs = Iterator[tuple[str, Run]]


def _run(profile: Profile, design: Design, method: str, seed: int = 0, **changes: Any) -> Run:
    options: dict[str, Any] = {}
    if method == "mh":
        thinning = profile.mh_steps // profile.num_draws
        options = {"num_chains": 1, "num_warmup": profile.mh_steps // 20, "thinning": thinning}
    elif method == "hmc":
        options = {"num_chains": 1, "num_warmup": max(100, profile.num_draws // 4)}
    elif method == "paper":
        options = {
            "tolerance": 1e-2 if design.source in ("basis", "field") else 1e-3,
            "max_steps": profile.max_steps,
            "activation": "tanh" if design.family == "gamma" else "relu",
        }
    elif method == "tuned":
        options = {"steps": profile.max_steps, "sd_quantile": 0.5}
    return Run(design, method, tuple(sorted((options | changes).items())), profile.num_draws, seed)


def _scenario(profile: Profile, family: str = "negbinomial", **changes: Any) -> Design:
    design = Design("basis", family, 40_000 // profile.shrink, 10_000 // profile.shrink, profile.rank)
    return replace(design, **changes)


def _scenarios(profile: Profile) -> Iterator[Design]:
    for replicate, family, nu, phi in product(
        range(profile.replicates), profile.families, (0.5, 1.5), (0.1, 0.3)
    ):
        yield _scenario(profile, family, smoothness=nu, length_scale=phi, replicate=replicate)


def _with_each_method(profile: Profile, design: Design, label: str = "") -> Runs:
    return ((label, _run(profile, design, method)) for method in _COMPARED)


def simulation(profile: Profile) -> Runs:
    """The 20 scenarios with every method, and HMFVB where it applies."""
    for design in _scenarios(profile):
        yield from _with_each_method(profile, design)
        if design.family in ("bernoulli", "poisson"):
            yield "", _run(profile, design, "hmfvb")


def _coverage_scenario(profile: Profile, replicate: int) -> Design:
    return _scenario(profile, smoothness=1.5, length_scale=0.3, replicate=replicate)


def coverage(profile: Profile) -> Runs:
    """Replicates of the scenario in which the paper measures coverage. MH takes 40% of its usual steps."""
    thinning = 2 * profile.mh_steps // (5 * profile.num_draws)
    for replicate in range(profile.replicates):
        design = _coverage_scenario(profile, replicate)
        yield "", _run(profile, design, "mh", thinning=thinning)
        yield from (("", _run(profile, design, method)) for method in ("hmc", "paper", "tuned", "default"))


def coverage_small(profile: Profile) -> Runs:
    """The same at the fewest sites that the paper tries, a fifth as many, where replicates cost far less."""
    return coverage(replace(profile, shrink=5 * profile.shrink))


def pilot_scales(profile: Profile) -> Runs:
    """The paper's algorithm at its step limit, with two ways to take a block's scale from a pilot fit."""
    design = _coverage_scenario(profile, 0)
    yield "reference", _run(profile, design, "hmc")
    for label, quantile in {"least sd": 0.0, "median sd": 0.5}.items():
        yield label, _run(profile, design, "tuned", sd_quantile=quantile)


def sensitivity(profile: Profile) -> Runs:
    """The paper's algorithm with one setting changed at a time."""
    design = _scenario(profile)
    yield "baseline", _run(profile, design, "hmc")
    yield "baseline", _run(profile, design, "paper")
    changes: dict[str, dict[str, Any]] = {
        **{f"threshold {value:g}": {"tolerance": value} for value in (1e-1, 1e-3, 1e-4)},
        **{f"K {value}": {"num_mixing": value} for value in (500, 2000)},
        "cap halved": {"max_steps": profile.max_steps // 2},
        "cap doubled": {"max_steps": profile.max_steps * 2},
        "tanh": {"activation": "tanh"},
        **{f"{3 * repeats} layers": {"hidden": (40, 60, 40) * repeats} for repeats in (2, 3)},
        **{f"scale {value:g}": {"scale": value} for value in (0.03, 0.1)},
        **{f"batches of 1/{parts}": {"batch_size": design.num_train // parts} for parts in (10, 40)},
    }
    for label, change in changes.items():
        yield label, _run(profile, design, "paper", **change)


def sizes(profile: Profile) -> Runs:
    """Every method at other numbers of sites and ranks. Ranks meet a full field, which none of them spans."""
    for size in (10_000, 25_000, 50_000):
        test = size // profile.shrink // 5
        design = _scenario(profile, num_train=4 * test, num_test=test)
        yield from _with_each_method(profile, design, f"N {5 * test}")
    for rank in (profile.rank * 2 // 5, profile.rank, profile.rank * 2):
        yield from _with_each_method(profile, _scenario(profile, source="field", rank=rank), f"rank {rank}")


def thresholds(profile: Profile) -> Runs:
    """The simulation study under other stopping thresholds."""
    for design, value in product(_scenarios(profile), (1e-1, 1e-2, 1e-3, 1e-4)):
        yield f"threshold {value:g}", _run(profile, design, "paper", tolerance=value)


def stability(profile: Profile) -> Runs:
    """One data set, fitted from many seeds."""
    design = _scenario(profile)
    yield "", _run(profile, design, "hmc")
    for seed, method in product(range(profile.seeds), ("paper", "default")):
        yield "", _run(profile, design, method, seed)


def bluejay(profile: Profile) -> Runs:
    """Blue Jay counts. They are few, so every profile uses them all."""
    return _with_each_method(profile, Design("bluejay", "negbinomial", 1000, 593, 10, 0.5, 0.5), "Blue Jay")


def temperature(profile: Profile) -> Runs:
    """Land surface temperature at two sizes."""
    for size in (50_000 // profile.shrink, 100_000 // profile.shrink):
        design = Design("temperature", "gamma", size, size // 5, 2 * profile.rank)
        yield from _with_each_method(profile, design, f"temperature {size}")


EXPERIMENTS: dict[str, Callable[[Profile], Runs]] = {
    plan.__name__: plan
    for plan in (
        simulation,
        bluejay,
        temperature,
        coverage,
        coverage_small,
        pilot_scales,
        sensitivity,
        sizes,
        stability,
        thresholds,
    )
}
