"""Simulated data sets: an exact Matérn field, two covariates and a response from any family."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from sivi_numpyro.families.table import get_family
from sivi_numpyro.families.values import COUNTS
from sivi_numpyro.spatial.checks import as_numbers, require
from sivi_numpyro.spatial.correlation import matern_correlation
from sivi_numpyro.validation import require_count, require_positive

# A quadrant of the torus then takes 300 MB.
_MAX_HALF_PERIOD = 6144
# About float32's precision, in which the field is fitted.
_COVARIANCE_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A simulated data set and the truth behind it. Rows are in random order, so any slice is a fair split.

    Attributes:
        coords: (n, 2) sites in the unit square.
        X: (n, p) covariates, uniform on (-1, 1). There is no intercept column.
        y: (n,) responses.
        field: (n,) values of the spatial field.
        mean: (n,) expected responses.
        beta: (p,) fixed effects.
        dispersion: The family's parameters by site name, such as `{"kappa": 2.0}`.
        trials: The trials of a binomial family.
    """

    coords: np.ndarray
    X: np.ndarray
    y: np.ndarray
    field: np.ndarray
    mean: np.ndarray
    beta: np.ndarray
    dispersion: dict[str, float]
    trials: Any

    def __repr__(self) -> str:
        return f"Simulation({len(self.y)} sites, beta={self.beta}, dispersion={self.dispersion})"


def simulate(
    seed: int,
    family: str,
    num_sites: int,
    *,
    smoothness: float = 0.5,
    length_scale: float = 0.1,
    variance: float = 1.0,
    beta: Sequence[float] = (1.0, 1.0),
    dispersion: Mapping[str, float] | None = None,
    trials: Any = 1,
) -> Simulation:
    """Simulate `link(E[y]) = X @ beta + field` at random sites of the unit square.

    The sites are nodes of a fine grid, on which the field is drawn exactly by circulant embedding.
    The grid has at most 1024 x 1024 nodes; more sites than that repeat.

    Args:
        seed: Seeds everything. Families share sites, covariates and field at the same seed.
        family: A family of `BasisSGLMM`.
        num_sites: The number of rows.
        smoothness: The Matérn nu.
        length_scale: The Matérn length scale, as in `matern_basis`.
        variance: The field's marginal variance.
        beta: The fixed effects, one for each covariate.
        dispersion: True values of the family's parameters, by site name.
        trials: A scalar or (num_sites,), for the binomial families.
    """
    row, num_sites = get_family(family), require_count("num_sites", num_sites)
    smoothness = require_positive("smoothness", smoothness, allow_infinite=True)
    length_scale = require_positive("length_scale", length_scale)
    sd = 0.0 if variance == 0 else np.sqrt(require_positive("variance", variance))
    effects = np.atleast_1d(np.asarray(as_numbers("beta", beta), np.float64))
    require("beta", effects, "finite", np.isfinite)
    require("trials", np.asarray(as_numbers("trials", trials)), COUNTS.wording, COUNTS.allows)
    if unknown := set(dispersion or ()) - set(row.parameters):
        raise ValueError(f"dispersion names {sorted(unknown)}, but {family} has only {list(row.parameters)}.")
    truth = {name: parameter.typical for name, parameter in row.parameters.items()} | dict(dispersion or {})
    for name, value in truth.items():
        low, high = row.parameters[name].bounds
        if not low < value < high:
            raise ValueError(f"dispersion[{name!r}] must be between {low} and {high}, not {value!r}.")

    random = np.random.default_rng(seed)
    side = int(np.clip(2 * np.sqrt(num_sites), 128, 1024))
    nodes = random.choice(side**2, num_sites, replace=num_sites > side**2)
    coords = (np.column_stack(np.divmod(nodes, side)) + 0.5) / side
    field = sd * _field_on_grid(random, side, smoothness, length_scale).ravel()[nodes]
    X = random.uniform(-1, 1, (num_sites, len(effects)))
    eta = X @ effects + field
    y, mean = row.draw(random, eta, truth, trials), row.mean(eta, truth, trials)
    return Simulation(coords, X, y, field, mean, effects, truth, trials)


def _field_on_grid(
    random: np.random.Generator, side: int, smoothness: float, length_scale: float
) -> np.ndarray:
    """A unit-variance field on a (side, side) grid: one corner of a periodic field on a larger torus."""
    amplitude = np.sqrt(_torus_spectrum(side, smoothness, length_scale))
    period = 2 * (len(amplitude) - 1)
    folded = np.minimum(np.arange(period), period - np.arange(period))
    strips = []
    # Transform strip by strip and keep only the corner, so that the torus is never in memory.
    for rows in np.array_split(folded, -(-period // 128)):
        noise = random.standard_normal((len(rows), 2 * period)).view(np.complex128)
        strips.append(fft.fft(noise * amplitude[rows][:, folded], axis=1)[:, :side].copy())
    return fft.fft(np.concatenate(strips), axis=0, overwrite_x=True)[:side].real


def _torus_spectrum(side: int, smoothness: float, length_scale: float) -> np.ndarray:
    """One quadrant of the spectrum (summing to 1) on the least torus where the correlation is valid."""
    # A torus only a length scale or two across is never valid, so do not try one.
    half = fft.next_fast_len(int(side * min(max(1, 2 * length_scale), _MAX_HALF_PERIOD)))
    while half <= _MAX_HALF_PERIOD:
        lags = np.arange(half + 1) / (side * length_scale)
        correlation = np.array([matern_correlation(np.sqrt(lag**2 + lags**2), smoothness) for lag in lags])
        spectrum = fft.dctn(correlation, type=1, overwrite_x=True) / (2 * half) ** 2
        # Dropping negative terms moves no covariance by more than their sum.
        if -4 * spectrum[spectrum < 0].sum() <= _COVARIANCE_TOLERANCE:
            return spectrum.clip(min=0)
        half = fft.next_fast_len(half * 7 // 5)
    raise ValueError(
        f"length_scale {length_scale} is too long to simulate exactly at smoothness {smoothness} "
        "and this many sites. Shorten it, or ask for fewer sites."
    )
