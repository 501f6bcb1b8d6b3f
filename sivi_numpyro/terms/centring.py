"""The coordinates in which normal coefficients are fitted. They change no posterior.

Each latent is shifted and scaled by a rough conditional posterior, from least squares. That is non-centred
where the prior rules and centred where the data do, so that neither makes a funnel.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from sivi_numpyro.machine import light_blas
from sivi_numpyro.spatial.correlated import Correlated
from sivi_numpyro.terms.base import Block, Collinear, Levelled, Prior, Training
from sivi_numpyro.terms.matrices import Blocks, Noise, as_operator, dot
from sivi_numpyro.validation import float_dtype

_CHUNK_ROWS = 8192
# Tying more sparse coefficients than this to the fixed effects would fill in a Hessian that should be sparse.
_MAX_TIED = 300
# Filtering links all the states of a chain in the Hessian, so it needs short chains or few states in all.
_LONGEST_FILTERED, _MOST_FILTERED = 24, 2500


class _Dense(NamedTuple):
    """Least squares on one dense design of k columns, beside the p fixed effects.

    Attributes:
        estimate (k,), overlap (k, p): The fit of the working response, and of X.
        unexplained (p,): How many rows' worth of information X has beyond what this design can mimic.
    """

    estimate: np.ndarray
    overlap: np.ndarray
    unexplained: np.ndarray


class Centring:
    """Draws the coefficients of `blocks`, of which the first is the fixed effects."""

    def __init__(self, blocks: Sequence[Block], training: Training) -> None:
        self.blocks, X, weights = blocks, training.X, training.weights
        weighted = X * weights[:, None]
        to_beta = np.linalg.pinv(X.T @ weighted)
        self.beta = to_beta @ (weighted.T @ training.working_response)
        self.constant = to_beta @ weighted.sum(axis=0)
        # How many rows' worth of information each coefficient has, by the position of its block.
        self.information = {0: np.einsum("ij,ij->j", X, weighted)}
        self.dense: dict[int, _Dense] = {}
        self.along_X: dict[int, np.ndarray] = {}
        # A field at many times can mimic the dense terms, and the data fix only their sum. So the first such
        # field is drawn last, and measured from what the others leave for it.
        self.last = next(
            (
                k
                for k, one in enumerate(blocks)
                if isinstance(one, Collinear) and isinstance(one.design, Blocks)
            ),
            None,
        )
        for k, block in list(enumerate(blocks))[1:]:
            if isinstance(block.design, np.ndarray):
                typical_sd = block.typical_sd if isinstance(block, Collinear) else None
                self.information[k], self.dense[k] = _least_squares(block.design, typical_sd, [X], training)
            elif k != self.last and not isinstance(block.design, Noise):
                operator = as_operator(block.design, math.prod(block.shape))
                self.information[k] = (weights @ operator.power(2)).reshape(block.shape)
                self.along_X[k] = to_beta @ (operator.T @ weighted).T
        if self.last is not None:
            others = [X, *(blocks[k].design for k in self.dense)]
            self.information[self.last], self.by_level = _by_level(blocks[self.last], others, training)
        if self.dense and self.last is None and training.family.link != "identity":
            self._mend_level(training)
        self.is_untied = sum(matrix.shape[1] for matrix in self.along_X.values()) > _MAX_TIED
        if self.is_untied:
            self.along_X = {}

    def sample(self, priors: Sequence[Prior | Levelled | Array], noise: Array) -> dict[int, Array]:
        """The coefficients by the position of their block. `noise` is a typical row's variance."""
        normal = {
            k: prior for k, prior in enumerate(priors) if isinstance(prior, Prior) and k in self.information
        }
        drawn = {
            k: numpyro.deterministic(
                self.blocks[k].site, own.coefficients if isinstance(own, Levelled) else own
            )
            for k, own in enumerate(priors)
            if not isinstance(own, Prior)
        }
        for k in normal:
            if k and k not in self.dense and k != self.last:
                drawn[k] = draw_centred(self.blocks[k].site, normal[k], self.information[k] / noise)
        taken = sum((dot(matrix, drawn[k].ravel()) for k, matrix in self.along_X.items()), start=0.0)
        if self.is_untied:
            taken += sum(own.level * self.constant for own in priors if isinstance(own, Levelled))

        dense = {k: fit for k, fit in self.dense.items() if k in normal}
        # Beside an untied term the fixed effects are far less sure, and a moving scale would swing them.
        precision = self.information[0] / (1.0 if self.is_untied else noise)
        variances = [1 / self._beside(k, fit, normal[k].sd, noise) for k, fit in dense.items()]
        precisions = {k: self.information[k] / noise for k in dense}
        if (last := self.last) is not None:
            ends = np.cumsum([len(self.information[k]) for k in (0, *self.dense)])
            own, *others = jnp.split(self._beside(last, self.by_level, normal[last].sd, noise), ends[:-1])
            variances, precisions = [*variances, 1 / own], dict(zip(self.dense, others, strict=True))
        if variances:
            precision = 1 / sum(variances)
        width = (normal[0].sd ** -2 + precision) ** -0.5
        drawn[0] = _normal(self.blocks[0].site, normal[0], self.beta - taken, width)
        for k, fit in dense.items():
            estimate = fit.estimate - dot(fit.overlap, drawn[0] + taken)
            drawn[k] = draw_centred(self.blocks[k].site, normal[k], precisions[k], estimate)
        if last is not None:
            site, _, shape, _ = self.blocks[last]
            earlier = jnp.concatenate([drawn[0] + taken, *(drawn[k].ravel() for k in self.dense)])
            estimate = (self.by_level.estimate - dot(self.by_level.overlap, earlier)).reshape(shape)
            drawn[last] = draw_centred(site, normal[last], self.information[last] / noise, estimate)
        return drawn

    def _mend_level(self, training: Training) -> None:
        """Shift the estimates until they give the mean response.

        The link of a noisy response is biased. Beside a weak field, many rows make that many posterior sds.
        """
        (k, fit), family = next(iter(self.dense.items())), training.family
        rest = (fit.estimate - fit.overlap @ self.beta).astype(self.blocks[k].design.dtype)
        eta = training.offset + training.X @ self.beta + self.blocks[k].design @ rest
        weights, counted = training.weights, np.maximum(training.trials, 1)
        means = weights @ (counted * family.inner_mean(np.clip(eta, -30, 30))), weights @ training.y
        fitted, seen = family.apply_link(np.clip(np.array(means) / (weights @ counted), 1e-9, None))
        shift = np.clip(np.nan_to_num(seen - fitted), -1, 1) * self.constant
        self.beta = self.beta + shift
        self.dense = {
            j: one._replace(estimate=one.estimate + one.overlap @ shift) for j, one in self.dense.items()
        }

    def _beside(self, k: int, fit: _Dense, sd: Array, noise: Array) -> Array:
        """The precision (p,) of the columns that `fit` overlaps, when term k is free to mimic them."""
        left = self.information[k] / (sd**2 * self.information[k] + noise)
        return fit.unexplained / noise + dot(left.ravel(), fit.overlap**2) + 1e-12


def draw_centred(site: str, prior: Prior, precision: Array, estimate: Any = None) -> Array:
    """Draw coefficients that the data alone would put at `estimate`, with this `precision`."""
    if chain := prior.chain:
        prior = replace(prior, whiten=chain.whiten(prior.whiten), chain=None)
        if chain.length <= _LONGEST_FILTERED or precision.size <= _MOST_FILTERED:
            filtered = chain.filter(
                prior.sd**2 * precision, None if estimate is None else estimate / prior.sd
            )
            return _filtered(site, prior, *filtered, precision.shape)
    from_prior = 1 / (1 + prior.sd**2 * precision)
    centre = 0.0 if estimate is None else prior.sd**2 * precision * from_prior * estimate
    if prior.mean is not None:
        centre += from_prior * prior.mean
    return _normal(site, prior, centre, prior.sd * jnp.sqrt(from_prior))


def _normal(site: str, prior: Prior, centre: Any, width: Array) -> Array:
    """Draw from `prior` through a latent that is measured from `centre` in units of `width`."""
    loc, scale = (-centre if prior.mean is None else prior.mean - centre) / width, prior.sd / width
    law = (
        Correlated(loc, scale, prior.whiten) if prior.whiten else dist.Normal(loc, scale).to_event(width.ndim)
    )
    return _coefficients(site, prior, law, lambda latent: centre + width * latent)


def _filtered(
    site: str,
    prior: Prior,
    states: Callable[[Array], Array],
    log_determinant: Array,
    centre: Any,
    shape: tuple[int, ...],
) -> Array:
    """Draw from `prior` through a latent measured from `centre`, which the linear map `states` takes to x."""

    def whiten(latent: Array) -> tuple[Array, Array]:
        assert prior.whiten is not None
        white, own = prior.whiten(states(latent))
        return white, own + log_determinant

    law = Correlated(-centre, jnp.ones(shape), whiten)
    return _coefficients(site, prior, law, lambda latent: prior.sd * states(latent + centre))


def _coefficients(site: str, prior: Prior, law: dist.Distribution, place: Callable[[Any], Array]) -> Array:
    # Even a few fixed effects mix far faster among the other coefficients than among the globals.
    latent = numpyro.sample(f"{site}_latent", law, infer={"coefficient": True})
    coefficients = numpyro.deterministic(site, place(latent))
    if prior.factor:
        numpyro.factor(f"{site}_prior", prior.factor(coefficients))
    return coefficients


def _by_level(block: Any, others: Sequence[Any], training: Training) -> tuple[np.ndarray, _Dense]:
    """Least squares on the rows of each level: the information (levels, k), and the fits end to end."""
    level, design = block.design
    with light_blas(design.shape[1]):
        information, fits = zip(
            *(
                _least_squares(design, block.typical_sd, others, training, np.flatnonzero(level == one))
                for one in range(block.shape[0])
            ),
            strict=True,
        )
    estimate, overlap, unexplained = zip(*fits, strict=True)
    overlaps = np.concatenate(overlap, dtype=float_dtype())
    return np.array(information), _Dense(np.concatenate(estimate), overlaps, np.sum(unexplained, axis=0))


def _least_squares(
    design: np.ndarray, typical_sd: Any, others: Sequence[Any], training: Training, chosen: Any = None
) -> tuple[np.ndarray, _Dense]:
    """Fit the working response, and each column of the `others`, on the `chosen` rows or on all."""
    width, chosen = design.shape[1], np.arange(len(design)) if chosen is None else chosen
    gram = np.zeros((width + sum(other.shape[1] for other in others) + 1,) * 2)
    for start in range(0, len(chosen), _CHUNK_ROWS):
        rows = chosen[start : start + _CHUNK_ROWS]
        block = np.column_stack([array[rows] for array in (design, *others, training.working_response)])
        block *= np.sqrt(training.weights[rows, None])
        gram += block.T @ block
    information = np.diag(gram)[:width]
    ridge = 1e-8 * information + 1e-12 if typical_sd is None else typical_sd**-2
    precision = gram[:width, :width] + np.diag(ridge)
    fits = np.linalg.solve(precision, gram[:width, width:])
    unexplained = np.diag(gram[width:, width:] - gram[width:, :width] @ fits)[:-1]
    if typical_sd is not None:
        unexplained = unexplained - ridge @ fits[:, :-1] ** 2
        # Count only what the other columns cannot mimic, and undo the shrinkage that `draw_centred` applies.
        information = np.maximum(1 / np.diag(np.linalg.inv(precision)) - ridge, 1e-6 * ridge)
        fits *= 1 + (ridge / information)[:, None]
    return information, _Dense(fits[:, -1], fits[:, :-1], np.maximum(unexplained, 0))
