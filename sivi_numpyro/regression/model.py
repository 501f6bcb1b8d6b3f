"""The NumPyro model under `SpatialGLMM`, on data in standard units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import numpyro

from sivi_numpyro.families.link_noise import NoisyResponse
from sivi_numpyro.families.units import Units
from sivi_numpyro.regression.row_noise import MOST_ROWS
from sivi_numpyro.terms.base import Term, Training
from sivi_numpyro.terms.centring import Centring
from sivi_numpyro.terms.matrices import Blocks, Matrix, Noise, Tiles, multiply
from sivi_numpyro.terms.priors import require_within


class RegressionModel:
    """y ~ family(offset + the sum over terms of design times coefficients).

    Each term's coefficients are a deterministic site; `Centring` chooses the latents behind them.
    """

    def __init__(self, terms: Sequence[Term], training: Training, units: Units) -> None:
        self.family, self.terms = training.family, terms
        self.blocks = [block for term in terms for block in term.blocks]
        self.centring = Centring(self.blocks, training)
        self.is_weighted = bool((training.weights != 1).any())
        # What a basis leaves out is slight beside a nugget, and needs fewer nodes.
        self.nodes = 11 if training.options["nugget"] else 5 if len(training.y) <= MOST_ROWS else 3
        self.typical_mean = self.family.inner_mean(training.offset).mean(keepdims=True)
        self.typical_trials = training.trials.mean(keepdims=True)
        self.log_unit, self.given = np.log([units.response]), {}
        for site, parameter in self.family.parameters.items():
            if (prior := training.claim(parameter.label)) is not None:
                require_within(parameter.label, prior, *parameter.to_label(np.array(parameter.bounds, float)))
                self.given[site] = prior

    def __call__(self, *designs: Matrix, offset: Any, trials: Any, weights: Any, y: Any = None) -> None:
        """Run the model on the design of each term that has one. The other arguments have shape (n,)."""
        sites = self._family_sites()
        priors: list[Any] = []
        for term in self.terms:
            priors += prior if isinstance(prior := term.prior(), list) else [prior]
        noise = self.family.link_noise(self.typical_mean, sites, self.typical_trials)
        for block, prior in zip(self.blocks, priors, strict=True):
            if isinstance(block.design, Noise):
                some = np.linspace(0, len(block.design.size) - 1, 32).astype(int)
                noise += Noise(*(array[some] for array in block.design)).variance(prior).mean()
        coefficients = self.centring.sample(priors, noise)

        with numpyro.plate("rows", len(offset)):
            designs, eta, trials, weights, y = jax.tree.map(_subsample, (designs, offset, trials, weights, y))
            variances = []
            for k, design in enumerate(designs):
                if isinstance(design, Noise):
                    variances.append(design.variance(coefficients[k]))
                    continue
                if isinstance(design, Tiles) and len(eta) < len(offset):
                    design = Blocks(*design)
                eta = eta + multiply(design, coefficients[k])
            response: Any = self.family.distribution(eta, sites, trials, weights)
            if variances:
                counts = {"weights" if self.is_weighted else "counted": weights}
                spread = (sum(variances) + 1e-12) ** 0.5
                response = NoisyResponse(self.family, eta, spread, sites, trials, nodes=self.nodes, **counts)
            numpyro.sample("y", response, obs=y)

    def _family_sites(self) -> dict[str, Any]:
        """The family's parameters in standard units. A user's prior is on the value in the summary."""
        parameters = self.family.parameters
        sites = {
            site: parameter.from_label(numpyro.sample(f"given_{parameter.label}", self.given[site]))
            if site in self.given
            else numpyro.sample(site, parameter.formula_prior)
            for site, parameter in parameters.items()
        }
        shifted = {
            site: sites[site] - parameters[site].unit_power(sites) * self.log_unit for site in self.given
        }
        return sites | {site: numpyro.deterministic(site, value[0]) for site, value in shifted.items()}


@dataclass(frozen=True, eq=False)
class TwoPartModel:
    """The models of a two-part family side by side. Each site's name starts with that of its part."""

    models: Mapping[str, RegressionModel]

    def __call__(self, **arguments: tuple[tuple[Matrix, ...], dict[str, Any]]) -> None:
        for part, (designs, data) in arguments.items():
            with numpyro.handlers.scope(prefix=part, divider="_"):
                self.models[part](*designs, **data)


def _subsample(array: Any) -> Any:
    return numpyro.subsample(array, event_dim=array.ndim - 1)
