"""The NumPyro model under `SpatialGLMM`, on data in standard units."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.numerics.link_noise import NoisyResponse
from sivi_numpyro.families.sources import ByRows
from sivi_numpyro.regression.building.term_sum import TermSum
from sivi_numpyro.terms.matrices import Blocks, Matrix, Tiles
from sivi_numpyro.terms.priors import require_within

# Nodes of the quadrature over a row's noise, whose errors add up over the rows. On 8,000 gamma rows, five
# moved the shape by most of a posterior sd. On 30,000, the gradient of seven strayed so far from their sum
# that the chains took four times the steps. A nugget is wider than what a basis leaves out.
_NODES, _MANY_NODES, _NUGGET_NODES = 7, 9, 11
_MANY_ROWS = 10_000


class RegressionModel:
    """y ~ family(eta, parameters), where eta is the `main` linear predictor.

    Args:
        formulas: The linear predictor of each parameter that has one, by the parameter's site. The names
            of its own sites start with the parameter's label.
        weights, key: Of the training rows, shape (n,).
    """

    def __init__(
        self, family: Family, main: TermSum, formulas: Mapping[str, TermSum], weights: np.ndarray, key: Any
    ) -> None:
        self.family, self.main, self.formulas = family, main, formulas
        self.terms, self.blocks = main.terms, main.blocks
        self.is_weighted = bool((weights != 1).any())
        self.some_keys = {} if key is None else {"key": key[np.linspace(0, len(key) - 1, 32).astype(int)]}
        has_nugget = any(term.is_site_noise for term in main.terms)
        self.nodes = _NUGGET_NODES if has_nugget else _MANY_NODES if len(weights) > _MANY_ROWS else _NODES
        self.log_unit, self.given = np.log([main.units.response]), {}
        for site, parameter in family.parameters.items():
            if site not in formulas and (prior := main.training.claim(parameter.row)) is not None:
                require_within(parameter.row, prior, *parameter.to_label(np.array(parameter.bounds, float)))
                self.given[site] = prior

    def __call__(
        self,
        *designs: Matrix,
        offset: Any,
        trials: Any,
        weights: Any,
        y: Any = None,
        key: Any = None,
        formulas: Any = None,
    ) -> None:
        """Run the model on the design of each block of the main predictor.

        The other arguments have shape (n,), but `formulas`, which has designs and an offset for each site.
        """
        sites = self._numbers()
        is_own = self.main.training.family is getattr(self.family, "exact", self.family)
        sampled = self.main.sample(sites | self.some_keys if is_own else None)
        others = {}
        for site, predictor in self.formulas.items():
            with numpyro.handlers.scope(prefix=self.family.parameters[site].label, divider="_"):
                others[site] = predictor.sample()

        with nullcontext() if self.family.couples_rows else numpyro.plate("rows", len(offset)):
            data = designs, offset, trials, weights, y, key, formulas
            if not self.family.couples_rows:
                data = jax.tree.map(lambda array: numpyro.subsample(array, event_dim=array.ndim - 1), data)
            designs, eta, trials, weights, y, key, formulas = data
            if len(eta) < len(offset):
                designs = tuple(Blocks(*one) if isinstance(one, Tiles) else one for one in designs)
            eta, variances = self.main.add_up(sampled, designs, eta)
            links = {
                site: self.formulas[site].add_up(own, *formulas[site])[0] for site, own in others.items()
            }
            sites = self.with_formulas(sites, links) | ({} if key is None else {"key": key})
            spread = jnp.sqrt(sum(variances) + 1e-12) if variances else None
            numpyro.sample("y", self._response(self.family, eta, spread, sites, trials, weights), obs=y)

    def _response(
        self, family: Family, eta: Any, spread: Any, sites: Mapping[str, Any], trials: Any, weights: Any
    ) -> Distribution:
        """That of n rows, where `spread` (n,) is the sd of the noise in `eta` (n,), or None."""
        if spread is None:
            whole = family.distribution(eta, sites, trials, weights)
        else:
            counts = {"weights" if self.is_weighted else "counted": weights}
            whole = NoisyResponse(family, eta, spread, sites, trials, nodes=self.nodes, **counts)
        parts = []
        for rows, part, own in family.split(sites):
            arrays = eta, spread, own, trials, weights
            some = jax.tree.map(lambda x, rows=rows: x[rows] if np.size(x) == len(eta) else x, arrays)
            parts.append((rows, self._response(part, *some)))
        return ByRows(whole, parts) if parts else whole

    def with_formulas(self, sites: dict[str, Any], links: Mapping[str, Any]) -> dict[str, Any]:
        """Add, in standard units, the parameters whose linear predictors are `links` in the user's."""
        parameters = self.family.parameters
        sites = sites | {site: parameters[site].from_link(link) for site, link in links.items()}
        return sites | {
            site: sites[site] - parameters[site].unit_power(sites) * self.log_unit for site in links
        }

    def _numbers(self) -> dict[str, Any]:
        """The parameters without formulas, in standard units. A user's prior is on the summary's value."""
        parameters = {site: one for site, one in self.family.parameters.items() if site not in self.formulas}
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
class SideBySide:
    """The models of several components. Each site's name starts with that of its component."""

    models: Mapping[str, RegressionModel]

    def __call__(self, **arguments: tuple[tuple[Matrix, ...], dict[str, Any]]) -> None:
        for part, (designs, data) in arguments.items():
            with numpyro.handlers.scope(prefix=part, divider="_"):
                self.models[part](*designs, **data)
