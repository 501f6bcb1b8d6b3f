"""`field()` where the data have detail finer than the basis: the basis and a sparse field on one lattice."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro

from sivi_numpyro.formula.coordinates import unflattened
from sivi_numpyro.spatial.lattice import Lattice
from sivi_numpyro.spatial.lattice_field import LatticeField
from sivi_numpyro.terms import fine_choice
from sivi_numpyro.terms.base import Levelled, Term, Training
from sivi_numpyro.terms.centring import draw_centred
from sivi_numpyro.terms.detail import Detail
from sivi_numpyro.terms.effect import Effect
from sivi_numpyro.terms.matrices import Sparse, dot


class FineField(Term):
    """The `smooth` field plus a sparse one of short range. The coefficients are their sum at the nodes.

    The data fix that sum, and so the basis's coefficients are free to move with their own prior.

    Args:
        smooth: The `Field` that this stands in for.
        points: Where each site lies in the plane of the lattice, shape (sites, 2).
        typical_range: The median of the short range's prior.
        rough: Whether the sparse field is of the first order, or else has a smoothness of 1.
    """

    site = "field_nodes"

    def __init__(
        self,
        smooth: Any,
        lattice: Lattice,
        points: np.ndarray,
        typical_range: float,
        rough: bool,
        training: Training,
    ) -> None:
        self.smooth, self.lattice, self.training, sites = smooth, lattice, training, training.sites
        self.fine, self.shape = LatticeField(lattice, typical_range), (len(lattice),)
        self.design = Sparse(*(array[sites.of_row] for array in lattice.interpolation(points)[0]))
        self.nodes = (unflattened(lattice.points, sites.centre) - sites.centre) / sites.extent
        self.basis = smooth.surface.at(self.nodes)
        at_rows, rest = smooth.surface.values, training.unexplained(training.working_response)
        # What an intercept can mimic of the basis stays out of the nodes' latents, and follows its prior.
        self.levels = self.basis.mean(axis=0) * np.allclose(
            training.unexplained(np.ones(len(rest))), 0, atol=1e-5
        )
        self.basis -= self.levels
        self.information = np.einsum("ij,ij->j", self.basis, self.basis)
        self.estimate = rest @ at_rows / np.maximum(np.einsum("ij,ij->j", at_rows, at_rows), 1e-12)
        self.range = training.hyperparameter("fine_range", "fine_range", "log", (0.0, 1.0), typical_range)
        self.sd = training.sd("fine_sd", "fine_sd")
        self.rough = rough
        self.spacing = f"{lattice.spacing:.3g}" + " km" * (len(sites.centre) == 3)
        self.notes = [
            f"{smooth.name} has a fine-scale part of {len(lattice):,} nodes, {self.spacing} apart, beside a "
            f"basis of rank {smooth.surface.basis.rank}. Its option resolution sets that distance, and "
            "resolution=False turns the part off."
        ]

    def prior(self) -> Levelled:
        spectrum = self.fine.spectrum(self.range.unit * self.range.sample(), self.rough)
        # The data fix the size of the finest detail far better than the sd, which grows with the range.
        sd = self.sd.sample(
            origin=(jnp.log(spectrum.variance) + spectrum.log_det / len(self.lattice)) / 2 - 1
        )
        # To a smooth function the fine field is noise, with one independent value in each such area.
        precision = self.information / (sd**2 * spectrum.area)
        weights = draw_centred(self.smooth.site, self.smooth.prior(), precision, self.estimate)
        nodes = numpyro.sample(
            f"{self.site}_latent", self.fine.normal(dot(self.basis, weights), sd, spectrum)
        )
        level = dot(self.levels, weights)
        return Levelled(nodes + level, level)

    def effect(self, draws: Mapping[str, np.ndarray]) -> Effect:
        smooth, training = self.smooth.effect(draws), self.training
        sd, range_ = self.sd.reported(draws), self.range.reported(draws)
        area = float(self.fine.spectrum(np.median(range_.values), self.rough).area)
        features = smooth.surface.features(self.nodes).astype(np.float32)
        nodes = (smooth.weights.values / -training.unit).astype(np.float32) @ features.T
        nodes += draws[self.site]
        nodes *= training.unit
        others = [values for site, values in draws.items() if site != self.site]
        detail = Detail.of(
            nodes, others, lattice=self.lattice, range=range_, sd=sd, area=area, rough=self.rough
        )
        return replace(smooth, detail=detail)

    def problems(self, residuals: np.ndarray) -> list[str]:
        advice = f"Try field(resolution={self.lattice.spacing / 2:.2g}), which takes four times the nodes."
        return fine_choice.too_coarse(
            residuals, self.training.sites, f"The resolution, {self.spacing}, is too coarse", advice
        )
