"""The simulated and real problems, each rebuilt exactly from a small description."""

import zlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist

import sivi_numpyro as sn
from paper_repro import sources

# The paper gives none of these. They make the prediction errors about as large as its own.
DISPERSION: dict[str, dict[str, float]] = {
    "negbinomial": {"kappa": 2.0},
    "gamma": {"log_alpha": 0.0},
    "bernoulli": {},
    "poisson": {},
    "gaussian": {"log_tau2": 0.0},
}


@dataclass(frozen=True)
class Design:
    """Describes a problem.

    `source` is "basis" (simulated from the fitted model), "field" (simulated from a full Matérn field),
    "temperature" or "bluejay".
    """

    source: str
    family: str
    num_train: int
    num_test: int
    rank: int
    smoothness: float = 0.5
    length_scale: float = 0.1
    replicate: int = 0


@dataclass(frozen=True, eq=False)
class Problem:
    """A model and its rows, the training rows first. `truth` is by site, and empty where unknown."""

    model: Any
    coords: np.ndarray
    X: np.ndarray
    basis: np.ndarray
    y: np.ndarray
    truth: dict[str, Any]


@lru_cache(maxsize=1)
def build(design: Design, folder: Path | None = None) -> Problem:
    """Simulate or load a problem. `folder` holds the real data; without it they are downloaded."""
    # The rank is left out, so that bases of several ranks meet the same data.
    identity = (design.source, design.family, design.smoothness, design.length_scale, design.replicate)
    seed = zlib.crc32(repr(identity).encode())
    if design.source in ("basis", "field"):
        return _simulated(design, seed)
    table = sources.temperature(folder) if design.source == "temperature" else sources.blue_jays(folder)
    rows = np.random.default_rng(seed).permutation(len(table))[: design.num_train + design.num_test]
    coords, y = table[["lon", "lat"]].to_numpy()[rows], table["y"].to_numpy()[rows]
    return (_temperature if design.source == "temperature" else _blue_jays)(design, coords, y)


def _simulated(design: Design, seed: int) -> Problem:
    model, size = sn.BasisSGLMM(design.family), design.num_train + design.num_test
    matern = {"smoothness": design.smoothness, "length_scale": design.length_scale}
    dispersion = DISPERSION[design.family]

    def basis_at(coords: np.ndarray) -> np.ndarray:
        return sn.matern_basis(coords[: design.num_train], design.rank, **matern)(coords)

    if design.source == "field":
        data = sn.simulate(seed, design.family, size, dispersion=dispersion, **matern)
        return Problem(model, data.coords, data.X, basis_at(data.coords), data.y, {})
    random = np.random.default_rng(seed)
    coords, X = random.random((size, 2)), random.uniform(-1, 1, (size, 2))
    truth = {
        "beta": np.ones(2),
        "delta": random.standard_normal(design.rank),
        "log_sigma2": 0.0,
        **dispersion,
    }
    basis, as_one_draw = basis_at(coords), {site: np.array([value]) for site, value in truth.items()}
    y = model.predict(as_one_draw, X, basis, scale="observation", seed=seed + 1)["mean"].to_numpy()
    return Problem(model, coords, X, basis, y, truth)


def _temperature(design: Design, coords: np.ndarray, y: np.ndarray) -> Problem:
    priors = sn.Priors(log_sigma2=dist.Normal(-8.84, 1.1**0.5), log_alpha=dist.Normal(1.27, 4.934**0.5))
    X = np.column_stack([np.ones(len(y)), (coords - coords.mean(axis=0)) / coords.std(axis=0)])
    basis = sn.moran_basis(coords[: design.num_train], design.rank)(coords)
    return Problem(sn.BasisSGLMM(design.family, priors), coords, X, basis, y, {})


def _blue_jays(design: Design, coords: np.ndarray, y: np.ndarray) -> Problem:
    length_scale = design.length_scale * np.ptp(coords, axis=0).max()
    basis = sn.matern_basis(coords, design.rank, smoothness=design.smoothness, length_scale=length_scale)
    X = np.column_stack([np.ones(len(y)), coords])
    return Problem(sn.BasisSGLMM(design.family), coords, X, basis(coords), y, {})
