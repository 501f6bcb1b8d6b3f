"""The coordinates in which normal coefficients are fitted. They change no posterior.

Each latent is shifted and scaled by a rough conditional posterior, from least squares. That is non-centred
where the prior rules and centred where the data do, so that neither makes a funnel.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.ops import segment_sum
from scipy.sparse import diags_array

from sivi_numpyro.machine import light_blas
from sivi_numpyro.spatial.correlated import Correlated
from sivi_numpyro.terms.base import Block, Collinear, Levelled, Prior, Training
from sivi_numpyro.terms.chain import Chain, Mimic
from sivi_numpyro.terms.matrices import Blocks, Noise, Sparse, as_operator, dot, rows_by_level
from sivi_numpyro.terms.working import Working, working_rows
from sivi_numpyro.validation import float_dtype

_CHUNK_ROWS = 8192
# Tying more sparse coefficients than this to the fixed effects would fill in a Hessian that should be sparse.
_MAX_TIED = 300
# Filtering links all the states of a chain in the Hessian, so it needs short chains or few states in all.
_LONGEST_FILTERED, _MOST_FILTERED = 24, 2500
# Measuring a dense Hessian takes a pass over the rows for each coefficient.
_MOST_TIED_WORK = 10**7


class _Dense(NamedTuple):
    """Least squares on one dense design of k columns, beside the p fixed effects.

    Attributes:
        information (k,): How many rows' worth each coefficient has.
        solver (k, k): Takes the design's weighted products with a column to the fit of that column.
        estimate (k,), overlap (k, p): The fit of the working response, and of X.
        unexplained (p,): How many rows' worth of information X has beyond what this design can mimic.
    """

    information: np.ndarray
    solver: np.ndarray
    estimate: np.ndarray
    overlap: np.ndarray
    unexplained: np.ndarray


class _Nested(NamedTuple):
    """Each of a sparse block's m coefficients lies in one `unit` (m,) of the block at position `outer`.

    It has this `share` (m,) of that unit's information. The residuals are split into a part `common` (units,)
    to each unit, and departures `within` (m,) it.
    """

    outer: int
    unit: np.ndarray
    share: np.ndarray
    within: np.ndarray
    common: np.ndarray


class Centring:
    """Draws the coefficients of `blocks`, of which the first is the fixed effects.

    Where one block can mimic another, as a static field does the mean of a field over time, the data fix only
    their sum. The finer one is then drawn first, and the other is measured from what that leaves.
    """

    def __init__(self, blocks: Sequence[Block], training: Training) -> None:
        self.blocks, X = blocks, training.X
        fit, residuals, weights = working = working_rows(blocks, training)
        weighted = X * weights[:, None]
        to_beta = np.linalg.pinv(X.T @ weighted)
        self.beta = to_beta @ (weighted.T @ (fit + residuals))
        self.constant = to_beta @ weighted.sum(axis=0)
        # How many rows' worth of information each coefficient has, by the position of its block.
        self.information = {0: np.einsum("ij,ij->j", X, weighted)}
        self.dense: dict[int, _Dense] = {}
        self.along_X: dict[int, np.ndarray] = {}
        # The first field that has a copy for each time or level.
        copied = (
            k for k, one in enumerate(blocks) if isinstance(one, Collinear) and isinstance(one.design, Blocks)
        )
        self.copied = next(copied, None)
        for k, block in list(enumerate(blocks))[1:]:
            if isinstance(block.design, np.ndarray):
                self.dense[k] = _least_squares(block, _gram([block.design, X], working))
                self.information[k] = self.dense[k].information
            elif k != self.copied and not isinstance(block.design, Noise):
                operator = as_operator(block.design, math.prod(block.shape))
                self.information[k] = (weights @ operator.power(2)).reshape(block.shape)
                self.along_X[k] = to_beta @ (operator.T @ weighted).T
        self.nested = _nested(blocks, self.information, working)
        self.is_untied = sum(matrix.shape[1] for matrix in self.along_X.values()) > _MAX_TIED
        if self.is_untied:
            self.along_X = {}
        if self.copied is not None:
            self._measure_copies(self.copied, to_beta, X, working, training.family.link == "identity")

    def _measure_copies(
        self, k: int, to_beta: np.ndarray, X: np.ndarray, working: Working, is_linear: bool
    ) -> None:
        """Fit each copy on its own rows, and the fixed effects and the dense blocks to every copy."""
        block: Any = self.blocks[k]
        (level, design), others = block.design, [X, *(self.blocks[j].design for j in self.dense)]
        width, fits, products = design.shape[1], [], []
        beyond = working._replace(fit=np.zeros_like(working.fit))
        rows = dict(rows_by_level(level))
        with light_blas(width):
            for one in range(block.shape[0]):
                gram = _gram([design, *others], beyond, rows.get(one, level[:0]))
                fits.append(_least_squares(block, gram))
                products.append(gram[width:-1, :width])
        self.information[k] = np.array([fit.information for fit in fits])
        # A few rows of any other link give too rough a reading of one copy.
        self.estimates = np.array([fit.estimate for fit in fits]) if is_linear else None
        self.mimicked = np.mean([fit.overlap[:, X.shape[1] :] for fit in fits], axis=0) ** 2
        solvers = {0: to_beta} | {j: fit.solver for j, fit in self.dense.items()}
        parts = np.split(np.hstack(products), np.cumsum([len(one) for one in solvers.values()])[:-1])
        self.along = {
            j: (solvers[j] @ part).astype(float_dtype()) for j, part in zip(solvers, parts, strict=True)
        }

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

        def draw(k: int, estimate: Any = None, mimic: Mimic | None = None) -> Array:
            drawn[k] = draw_centred(
                self.blocks[k].site, normal[k], self.information[k] / noise, estimate, mimic
            )
            return drawn[k]

        for k, (outer, unit, share, within, common) in self.nested.items():
            pair = [normal[j] for j in (k, outer) if j in normal and j not in drawn]
            if len(pair) == 2 and all(own.whiten is None and own.mean is None for own in pair):
                variance = jnp.broadcast_to(normal[outer].sd ** 2, self.blocks[outer].shape)
                inner = draw(k, within, Mimic(unit, variance))
                draw(outer, common - segment_sum(share * inner, unit, len(variance)))
        for k in normal:
            if k and k not in drawn and k not in self.dense and k != self.copied:
                draw(k)
        taken = sum((dot(matrix, drawn[k].ravel()) for k, matrix in self.along_X.items()), start=0.0)
        if self.is_untied:
            taken += sum(own.level * self.constant for own in priors if isinstance(own, Levelled))

        dense, along = {k: fit for k, fit in self.dense.items() if k in normal}, {}
        if (copied := self.copied) is not None and self._ties(copied, normal[copied]):
            sds = [
                jnp.broadcast_to(normal[k].sd if k in normal else 0.0, fit.estimate.shape)
                for k, fit in self.dense.items()
            ]
            together = np.zeros(len(self.information[copied]), int)
            mimic = Mimic(together, dot(self.mimicked, jnp.concatenate(sds) ** 2)[None]) if sds else None
            values = draw(copied, self.estimates, mimic).ravel()
            along = {k: dot(matrix, values) for k, matrix in self.along.items()}
        elif copied is not None:
            draw(copied, self.estimates)
        # Beside an untied term the fixed effects are far less sure, and a moving scale would swing them.
        precision = self.information[0] / (1.0 if self.is_untied else noise)
        if dense:
            precision = 1 / sum(1 / _beside(fit, normal[k].sd, noise) for k, fit in dense.items())
        width = (normal[0].sd ** -2 + precision) ** -0.5
        drawn[0] = _normal(self.blocks[0].site, normal[0], self.beta - taken - along.get(0, 0.0), width)
        for k, fit in dense.items():
            draw(k, fit.estimate - dot(fit.overlap, drawn[0] + taken) - along.get(k, 0.0))
        return drawn

    def _ties(self, k: int, prior: Prior) -> bool:
        """Whether all the copies of a field may be linked in the Hessian, as a filter links them anyway."""
        size, rows = self.information[k].size, len(self.blocks[k].design[0])
        return size <= _MOST_FILTERED and (prior.chain is not None or size * rows <= _MOST_TIED_WORK)


def _beside(fit: _Dense, sd: Array, noise: Array) -> Array:
    """The precision (p,) of the fixed effects, when a dense block with this `sd` is free to mimic them."""
    left = fit.information / (sd**2 * fit.information + noise)
    return fit.unexplained / noise + dot(left, fit.overlap**2) + 1e-12


def draw_centred(
    site: str, prior: Prior, precision: Array, estimate: Any = None, mimic: Mimic | None = None
) -> Array:
    """Draw coefficients that the data alone would put at `estimate`, with this `precision`.

    A `mimic` is for a prior with no mean, and its variance is in the coefficients' units.
    """
    chain = prior.chain
    if chain:
        prior = replace(prior, whiten=chain.whiten(prior.whiten), chain=None)
    elif mimic:
        chain = Chain(np.zeros(len(precision)), np.ones(len(precision)), 1)
        prior = replace(prior, whiten=chain.whiten(prior.whiten))
    if prior.regression:
        prior = _following(prior, 1 / (1 + prior.sd**2 * precision))
    if chain and (chain.length <= _LONGEST_FILTERED or precision.size <= _MOST_FILTERED):
        precision = prior.sd**2 * precision
        states, log_determinant, centre = chain.filter(
            precision, None if estimate is None else estimate / prior.sd
        )
        if mimic:
            loosen, gained = chain.loosening(precision, mimic, jnp.broadcast_to(prior.sd, precision.shape))
            return _filtered(
                site, prior, lambda x: loosen(states(x)), log_determinant + gained, centre, precision.shape
            )
        return _filtered(site, prior, states, log_determinant, centre, precision.shape)
    from_prior = 1 / (1 + prior.sd**2 * precision)
    centre = 0.0 if estimate is None else prior.sd**2 * precision * from_prior * estimate
    if prior.mean is not None:
        centre += from_prior * prior.mean
    return _normal(site, prior, centre, prior.sd * jnp.sqrt(from_prior))


def _following(prior: Prior, share: Array) -> Prior:
    """The prior of y, where x = y + share * regression(y). That map is triangular and has determinant 1.

    Where the prior rules, y is then nearly uncorrelated, and does not pin the range.
    """
    regression, whiten = prior.regression, prior.whiten
    assert regression is not None and whiten is not None

    def followed(y: Array) -> Array:
        return share * regression(y)

    return replace(prior, whiten=lambda y: whiten(y + followed(y)), regression=followed)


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
    coefficients = place(latent)
    if prior.regression:
        coefficients += prior.sd * prior.regression(coefficients / prior.sd)
    coefficients = numpyro.deterministic(site, coefficients)
    if prior.factor:
        numpyro.factor(f"{site}_prior", prior.factor(coefficients))
    return coefficients


def _nested(
    blocks: Sequence[Block], information: dict[int, np.ndarray], working: Working
) -> dict[int, _Nested]:
    """For each block of one coefficient to a row, by position, any earlier one that it is nested in."""
    operators = {
        k: as_operator(one.design, one.shape[0])
        for k, one in enumerate(blocks)
        if isinstance(one.design, Sparse) and one.design.indices.shape[1] == 1 and len(one.shape) == 1
    }
    found = {}
    for outer, inner in permutations(operators, 2):
        products = (operators[outer].T @ diags_array(working.weights) @ operators[inner]).tocsc()
        products.eliminate_zeros()
        if (np.diff(products.indptr) == 1).all() and np.bincount(products.indices).max() <= _LONGEST_FILTERED:
            unit = products.indices
            own, common = (
                (working.weights * working.residuals) @ operators[k] / np.maximum(information[k], 1e-12)
                for k in (inner, outer)
            )
            share = products.data / information[outer][unit]
            found[inner] = _Nested(outer, unit, share, own - common[unit], common)
    return found


def _gram(arrays: Sequence[Any], working: Working, chosen: Any = None) -> np.ndarray:
    """The weighted products of the columns of `arrays` and the response, on the `chosen` rows or on all."""
    response = working.fit + working.residuals
    chosen = np.arange(len(response)) if chosen is None else chosen
    gram = np.zeros((sum(array.shape[1] for array in arrays) + 1,) * 2)
    for start in range(0, len(chosen), _CHUNK_ROWS):
        rows = chosen[start : start + _CHUNK_ROWS]
        block = np.column_stack([array[rows] for array in (*arrays, response)])
        block *= np.sqrt(working.weights[rows, None])
        gram += block.T @ block
    return gram


def _least_squares(block: Block, gram: np.ndarray) -> _Dense:
    """Fit the later columns of a `gram` on its first, which are those of `block`."""
    width = block.shape[-1]
    information, products = np.diag(gram)[:width], gram[:width, width:]
    ridge = block.typical_sd**-2 if isinstance(block, Collinear) else 1e-8 * information + 1e-12
    solver = np.linalg.inv(gram[:width, :width] + np.diag(ridge))
    fits = solver @ products
    unexplained = (np.diag(gram)[width:] - (products * fits).sum(axis=0))[:-1]
    if isinstance(block, Collinear):
        unexplained = unexplained - ridge @ fits[:, :-1] ** 2
        # Count only what the other columns cannot mimic, and undo the shrinkage that `draw_centred` applies.
        information = np.maximum(1 / np.diag(solver) - ridge, 1e-6 * ridge)
        solver, fits = ((1 + ridge / information)[:, None] * one for one in (solver, fits))
    return _Dense(information, solver, fits[:, -1], fits[:, :-1], np.maximum(unexplained, 0))
