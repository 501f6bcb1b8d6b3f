"""A linear predictor inside a NumPyro model: the sum over its terms of design times coefficients."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
from jax import Array
from jax.tree_util import Partial

from sivi_numpyro.families.units import Units
from sivi_numpyro.target.declared import Coefficients, declare
from sivi_numpyro.terms.base import Term, Training
from sivi_numpyro.terms.effect import Effect
from sivi_numpyro.terms.fixed import Offset
from sivi_numpyro.terms.matrices import Matrix, Noise, by_nodes, multiply, summed_squares
from sivi_numpyro.terms.normal import Drawn, Prior, draw
from sivi_numpyro.validation import float_dtype


class Sampled(NamedTuple):
    """What each design multiplies, the value of each of the terms' latents, and the normal ones' sources."""

    coefficients: list[Array]
    values: dict[str, Array]
    drawn: dict[str, Drawn]


class TermSum:
    """Terms that have been learnt from a table. The first is the fixed effects.

    Each block of coefficients is a deterministic site.

    Attributes:
        offset: The sum of the user's `offsets` on the training rows, shape (n,).
    """

    def __init__(
        self,
        terms: Sequence[Term],
        training: Training,
        units: Units,
        offsets: list[Offset],
        offset: np.ndarray,
    ) -> None:
        self.terms, self.training, self.units, self.offsets, self.offset = (
            terms,
            training,
            units,
            offsets,
            offset,
        )
        self.blocks = [block for term in terms for block in term.blocks]
        # For each latent, how many rows' worth of information it has, and the width of its nodes.
        self._information, self._widths = dict[str, np.ndarray](), dict[str, int]()
        for term in terms:
            ones = [np.ones(shape) for shape in term.latents.values()]
            designs = term.linearised([block.design for block in term.blocks], ones)
            for (site, shape), design in zip(term.latents.items(), designs, strict=True):
                if design is not None and not isinstance(design, Noise):
                    self._information[site] = summed_squares(design, training.weights, shape)
                    self._widths[site] = by_nodes(design)[1].shape[2]
        self.typical_mean = training.offset.mean(keepdims=True)
        if training.family.link != "identity":
            self.typical_mean = training.family.inner_mean(training.offset).mean(keepdims=True)
        self.typical_trials = training.trials.mean(keepdims=True)

    @property
    def designs(self) -> tuple[Matrix, ...]:
        """That of each block, in the types that a device takes."""
        return jax.tree.map(
            lambda array: array.astype(float_dtype() if array.dtype.kind == "f" else np.int32, copy=False),
            tuple((block.by_site or block).design for block in self.blocks),
        )

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for term in self.terms for note in term.notes))

    def sample(self, sites: dict[str, Any] | None = None) -> Sampled:
        """Sample the coefficients of each block.

        `sites` are the parameters of the training family, by default its typical ones. They tell how noisy
        a row is, which shapes the latents' coordinates and not the model.
        """
        family = self.training.family
        sites = {site: one.typical for site, one in family.parameters.items()} | (sites or {})
        noise = family.link_noise(self.typical_mean, sites, self.typical_trials)
        noise = noise.mean(keepdims=True) if np.size(noise) > 1 else noise
        priors: dict[str, Any] = {}
        for term in self.terms:
            own = term.prior()
            priors |= zip(term.latents, own if isinstance(own, list) else [own], strict=True)
        for block in self.blocks:
            if isinstance(block.design, Noise):
                some = np.linspace(0, len(block.design.size) - 1, 32).astype(int)
                noise += Noise(*(array[some] for array in block.design)).variance(priors[block.site]).mean()
        drawn, values = dict[str, Drawn](), dict[str, Array]()

        def made(term: Term, origin: Any = 0.0) -> list[Array]:
            for site in term.latents:
                if isinstance(prior := priors[site], Prior):
                    drawn[site] = draw(site, prior, self._information[site], noise, origin)
                values[site] = (
                    drawn[site].coefficients if site in drawn else numpyro.deterministic(site, prior)
                )
            return term.combine([values[site] for site in term.latents])

        others = {term: made(term) for term in self.terms[1:]}
        fixed = made(self.terms[0], -sum(term.absorbed(own) for term, own in others.items()))
        pairs = zip(self.blocks, chain(fixed, *others.values()), strict=True)
        return Sampled(
            [block.by_site.values(one) if block.by_site else one for block, one in pairs], values, drawn
        )

    def add_up(self, sampled: Sampled, designs: Sequence[Matrix], eta: Any) -> tuple[Array, list[Array]]:
        """`eta` plus each block's part, shape (n,), and the variance (n,) of each block of `Noise`."""
        variances = []
        for design, values in zip(designs, sampled.coefficients, strict=True):
            if isinstance(design, Noise):
                variances.append(design.variance(values))
            else:
                eta = eta + multiply(design, values)
        return self.declared(sampled, designs, eta), variances

    def declared(self, sampled: Sampled, designs: Sequence[Matrix], eta: Array) -> Array:
        """Tell the engine that `eta` (n,) is this sum, on the rows of `designs`."""

        def coefficients() -> list[Coefficients]:
            found, remaining = [], iter(designs)
            for term in self.terms:
                own = [next(remaining) for _ in term.blocks]
                values = [sampled.values[site] for site in term.latents]
                for site in term.latents:
                    if (one := sampled.drawn.get(site)) and one.scale.size:
                        design = Partial(partial(_design, term, site), own, values)
                        found.append(one.declared(design, self._widths[site], term is self.terms[0]))
            return found

        return declare(eta, coefficients)

    def effects(self, draws: dict[str, np.ndarray]) -> list[Effect]:
        """The fitted terms in the user's units, from draws (S, ...) of its own sites."""
        return [*(term.effect(draws) for term in self.terms), *self.offsets]


def _design(
    term: Term, site: str, designs: list[Any], latents: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """That of one of a term's latents, from those that the model has for its blocks."""
    pairs = zip(term.blocks, jax.tree.map(np.asarray, designs), strict=True)
    plain = [block.by_site.expanded(design) if block.by_site else design for block, design in pairs]
    design = term.linearised(plain, latents)[list(term.latents).index(site)]
    assert design is not None
    return by_nodes(design)


def own_draws(draws: Any, prefix: str) -> dict[str, np.ndarray]:
    """The draws of the sites whose names start with `prefix`, without it, and without their latents."""
    return {
        # A site of so many coefficients is most of a fit's memory, and is not copied to double precision.
        site.removeprefix(prefix): np.asarray(values, np.float64 if np.size(values[0]) < 4096 else None)
        for site, values in draws.items()
        if site.startswith(prefix) and not site.endswith("_latent")
    }
