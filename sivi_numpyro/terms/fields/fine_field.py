"""`field(...)` where the data have detail finer than the basis: that and a sparse field on one lattice."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from sivi_numpyro.spatial.coast import from_map
from sivi_numpyro.spatial.lattice import Lattice
from sivi_numpyro.spatial.lattice_field import LatticeField
from sivi_numpyro.terms.base import Prior, Term, Training
from sivi_numpyro.terms.effect import Effect
from sivi_numpyro.terms.fields.detail import Detail
from sivi_numpyro.terms.matrices import BySite, Lookup, Matrix, dot


class FineField(Term):
    """The `smooth` field plus a sparse one of short range. The coefficients are their sum at the nodes.

    Each level and time has its own nodes, which follow the dynamics of the smooth field.

    Args:
        smooth: The `Field` that this stands in for.
        typical_range: The median of the short range's prior.
        rough: Whether the sparse field is of the first order, or else has a smoothness of 1.
    """

    def __init__(
        self,
        smooth: Any,
        lattice: Lattice,
        typical_range: float,
        rough: bool,
        training: Training,
    ) -> None:
        self.smooth, self.lattice, self.rough, sites = smooth, lattice, rough, smooth.surface.sites
        surface, self.count = smooth.surface, math.prod(smooth.copies)
        self.site, self.shape = f"field_nodes{surface.tag}", (self.count * len(lattice),)
        self.fine = LatticeField(lattice, typical_range)
        indices, weights = (array[sites.of_row] for array in lattice.interpolation(sites.flat)[0])
        self.design: Lookup = Lookup(
            indices + len(lattice) * smooth.copy[:, None], weights * surface.multiplier
        )
        self.nodes = from_map(lattice.points, sites.centre, sites.extent, sites.coast)
        self.basis = surface.at(self.nodes)
        suffix = f"({smooth.label})" if smooth.label else ""
        surface.call_broad(training)
        self.range = training.hyperparameter(
            f"fine_range{suffix}", f"fine_range{surface.tag}", "log", (0.0, 1.0), typical_range
        )
        self.sd = training.sd(f"fine_sd{suffix}", f"fine_sd{surface.tag}", training.unit / surface.unit)
        self.spacing = f"{lattice.spacing:.3g}" + (" km" if len(sites.centre) == 3 else "")
        form = "a first-order autoregression" if rough else "of smoothness 1"
        self.notes = [
            *smooth.notes,
            f"{smooth.name} has two scales. Its broad part (broad_range, broad_sd) has a basis of rank "
            f"{surface.basis.rank} and a smoothness of {surface.basis.smoothness:g}. To that it adds an "
            f"isotropic fine-scale part of {self.shape[0]:,} nodes, {self.spacing} apart (fine_range, "
            f"fine_sd), which is {form}. Its option resolution sets that distance, and resolution=False "
            "keeps the field to one scale.",
        ]

    @property
    def latents(self) -> dict[str, tuple[int, ...]]:
        fine = (*self.smooth.shape[:-1], len(self.lattice))
        return {self.smooth.site: self.smooth.shape, f"fine{self.smooth.surface.tag}": fine}

    def prior(self) -> list[Prior | Array]:
        spectrum = self.fine.spectrum(self.range.unit * self.range.sample(), self.rough)
        sd = self.sd.sample()
        broad, (whiten, precision) = (
            self.smooth.basis_prior(*self.smooth.sample()),
            self.fine.operator(spectrum),
        )
        return [
            broad,
            Prior(sd / jnp.sqrt(spectrum.variance), whiten, broad.chain, precision, not self.rough),
        ]

    def combine(self, latents: list[Array]) -> list[Array]:
        return [numpyro.deterministic(self.site, (dot(latents[0], self.basis.T) + latents[1]).ravel())]

    def linearised(self, designs: list[Any], latents: list[np.ndarray]) -> list[Matrix]:
        return [BySite(self.basis, self.design).expanded(designs[0]), designs[0]]

    def effect(self, draws: Mapping[str, np.ndarray]) -> Effect:
        smooth = self.smooth.without_remainder(self.smooth.on_basis(draws))
        sd, range_ = self.sd.reported(draws), self.range.reported(draws)
        area = float(self.fine.spectrum(np.median(range_.values), self.rough).area)
        features, unit = smooth.surface.features(self.nodes), self.smooth.surface.unit * self.smooth.walk
        weights = smooth.weights.values.reshape(-1, features.shape[1]) / -unit
        nodes = (weights.astype(np.float32) @ features.astype(np.float32).T).reshape(len(sd.values), -1)
        nodes += draws[self.site]
        nodes *= unit
        own = self.site, list(self.latents)[1]
        others = [values for site, values in draws.items() if site not in own and len(values) == len(nodes)]
        detail = Detail.of(
            nodes, others, lattice=self.lattice, range=range_, sd=sd, area=area, rough=self.rough
        )
        return replace(smooth, detail=detail)

    def problems(self, residuals: np.ndarray) -> list[str]:
        advice = (
            f"Try resolution={self.lattice.spacing / 2:.2g} in the term, which takes four times the nodes."
        )
        of_term = f" of {self.smooth.name}" if self.smooth.label else ""
        return self.smooth.too_coarse(
            residuals, f"The resolution{of_term}, {self.spacing}, is too coarse", advice
        )
