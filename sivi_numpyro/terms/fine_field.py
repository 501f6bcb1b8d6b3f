"""`field(...)` where the data have detail finer than the basis: that and a sparse field on one lattice."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from sivi_numpyro.spatial.coast import from_map
from sivi_numpyro.spatial.correlated import Correlated
from sivi_numpyro.spatial.lattice import Lattice
from sivi_numpyro.spatial.lattice_field import LatticeField
from sivi_numpyro.terms.base import Levelled, Term, Training
from sivi_numpyro.terms.centring import draw_centred
from sivi_numpyro.terms.detail import Detail
from sivi_numpyro.terms.effect import Effect
from sivi_numpyro.terms.matrices import Sparse, dot


class FineField(Term):
    """The `smooth` field plus a sparse one of short range. The coefficients are their sum at the nodes.

    The data fix that sum, and so the basis's coefficients are free to move with their own prior. Each level
    and time has its own nodes, which follow the dynamics of the smooth field.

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
        self.design = Sparse(indices + len(lattice) * smooth.copy[:, None], weights * surface.multiplier)
        self.nodes = from_map(lattice.points, sites.centre, sites.extent, sites.coast)
        self.basis = surface.at(self.nodes)
        self.levels, self.estimate = np.zeros(self.basis.shape[1]), None
        if not smooth.label:
            at_rows, rest = surface.values, training.unexplained(training.working_response)
            self.estimate = rest @ at_rows / np.maximum(np.einsum("ij,ij->j", at_rows, at_rows), 1e-12)
            # What an intercept can mimic of the basis stays out of the nodes' latents, and follows its prior.
            if np.allclose(training.unexplained(np.ones(len(rest))), 0, atol=1e-5):
                self.levels = self.basis.mean(axis=0)
        self.basis -= self.levels
        self.information = np.broadcast_to(np.einsum("ij,ij->j", self.basis, self.basis), smooth.shape)
        suffix = f"({smooth.label})" * bool(smooth.label)
        surface.call_broad(training)
        self.range = training.hyperparameter(
            f"fine_range{suffix}", f"fine_range{surface.tag}", "log", (0.0, 1.0), typical_range
        )
        self.sd = training.sd(f"fine_sd{suffix}", f"fine_sd{surface.tag}", training.unit / surface.unit)
        self.spacing = f"{lattice.spacing:.3g}" + " km" * (len(sites.centre) == 3)
        form = "a first-order autoregression" if rough else "of smoothness 1"
        self.notes = [
            *smooth.notes,
            f"{smooth.name} has two scales. Its broad part (broad_range, broad_sd) has a basis of rank "
            f"{surface.basis.rank} and a smoothness of {surface.basis.smoothness:g}. To that it adds an "
            f"isotropic fine-scale part of {self.shape[0]:,} nodes, {self.spacing} apart (fine_range, "
            f"fine_sd), which is {form}. Its option resolution sets that distance, and resolution=False "
            "keeps the field to one scale.",
        ]

    def prior(self) -> Levelled:
        spectrum = self.fine.spectrum(self.range.unit * self.range.sample(), self.rough)
        # The data fix the size of the finest detail far better than the sd, which grows with the range.
        sd = self.sd.sample(
            origin=(jnp.log(spectrum.variance) + spectrum.log_det / len(self.lattice)) / 2 - 1
        )
        prior = self.smooth.basis_prior(*self.smooth.sample())
        # To a smooth function the fine field is noise, with one independent value in each such area.
        precision = self.information / (sd**2 * spectrum.area)
        weights = draw_centred(self.smooth.site, prior, precision, self.estimate)
        law: Any = self.fine.normal(dot(weights, self.basis.T), sd, spectrum)
        if prior.chain:
            one = law

            def in_space(x: Array) -> tuple[Array, Array]:
                white, log_determinants = jax.vmap(lambda nodes: one.whiten(nodes, *one.parameters))(x)
                return white, log_determinants.sum()

            law = Correlated(one.loc, jnp.full(one.shape(), sd), prior.chain.whiten(in_space))
        nodes = numpyro.sample(f"{self.site}_latent", law.to_event(len(law.batch_shape)))
        level = dot(weights, self.levels).sum()
        return Levelled(nodes.ravel() + level, level)

    def effect(self, draws: Mapping[str, np.ndarray]) -> Effect:
        smooth = self.smooth.without_remainder(self.smooth.on_basis(draws))
        sd, range_ = self.sd.reported(draws), self.range.reported(draws)
        area = float(self.fine.spectrum(np.median(range_.values), self.rough).area)
        features, unit = smooth.surface.features(self.nodes), self.smooth.surface.unit * self.smooth.walk
        weights = smooth.weights.values.reshape(-1, features.shape[1]) / -unit
        nodes = (weights.astype(np.float32) @ features.astype(np.float32).T).reshape(len(sd.values), -1)
        nodes += draws[self.site]
        nodes *= unit
        others = [values for site, values in draws.items() if site != self.site and len(values) == len(nodes)]
        detail = Detail.of(
            nodes, others, lattice=self.lattice, range=range_, sd=sd, area=area, rough=self.rough
        )
        return replace(smooth, detail=detail)

    def problems(self, residuals: np.ndarray) -> list[str]:
        advice = (
            f"Try resolution={self.lattice.spacing / 2:.2g} in the term, which takes four times the nodes."
        )
        of_term = f" of {self.smooth.name}" * bool(self.smooth.label)
        return self.smooth.too_coarse(
            residuals, f"The resolution{of_term}, {self.spacing}, is too coarse", advice
        )
