"""A linear predictor inside a NumPyro model: the sum over its terms of design times coefficients."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from sivi_numpyro.families.units import Units
from sivi_numpyro.terms.base import Term, Training
from sivi_numpyro.terms.centring import Centring
from sivi_numpyro.terms.effect import Effect
from sivi_numpyro.terms.fixed import Offset
from sivi_numpyro.terms.matrices import Matrix, Noise, multiply
from sivi_numpyro.validation import float_dtype


class TermSum:
    """Terms that have been learnt from a table. The first is the fixed effects.

    Each block of coefficients is a deterministic site; `Centring` chooses the latents behind them.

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
        self.centring = Centring(self.blocks, training)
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

    def sample(self, sites: dict[str, Any] | None = None) -> list[Array]:
        """Sample the coefficients of each block, and give what each of the `designs` multiplies.

        `sites` are the parameters of the training family, by default its typical ones. They tell how noisy
        a row is, which shapes the latents' coordinates and not the model.
        """
        family = self.training.family
        sites = {site: one.typical for site, one in family.parameters.items()} | (sites or {})
        noise = family.link_noise(self.typical_mean, sites, self.typical_trials)
        noise = noise.mean(keepdims=True) if np.size(noise) > 1 else noise
        priors: list[Any] = []
        for term in self.terms:
            priors += prior if isinstance(prior := term.prior(), list) else [prior]
        for block, prior in zip(self.blocks, priors, strict=True):
            if isinstance(block.design, Noise):
                some = np.linspace(0, len(block.design.size) - 1, 32).astype(int)
                noise += Noise(*(array[some] for array in block.design)).variance(prior).mean()
        coefficients = self.centring.sample(priors, noise)
        return [
            one.by_site.values(coefficients[k]) if one.by_site else coefficients[k]
            for k, one in enumerate(self.blocks)
        ]

    def effects(self, draws: dict[str, np.ndarray]) -> list[Effect]:
        """The fitted terms in the user's units, from draws (S, ...) of its own sites."""
        return [*(term.effect(draws) for term in self.terms), *self.offsets]


def add_up(designs: Sequence[Matrix], coefficients: Sequence[Array], eta: Any) -> tuple[Array, list[Array]]:
    """`eta` plus each block's part, shape (n,), and the variance (n,) of each block of `Noise`."""
    variances = []
    for design, values in zip(designs, coefficients, strict=True):
        if isinstance(design, Noise):
            variances.append(design.variance(values))
        else:
            eta = eta + multiply(design, values)
    return eta, variances


def own_draws(draws: Any, prefix: str) -> dict[str, np.ndarray]:
    """The draws of the sites whose names start with `prefix`, without it, and without their latents."""
    return {
        # A site of so many coefficients is most of a fit's memory, and is not copied to double precision.
        site.removeprefix(prefix): np.asarray(values, np.float64 if np.size(values[0]) < 4096 else None)
        for site, values in draws.items()
        if site.startswith(prefix) and not site.endswith("_latent")
    }
