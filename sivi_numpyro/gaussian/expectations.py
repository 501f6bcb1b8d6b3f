"""Two ways to measure a target under a Gaussian: by fixed draws, or by expanding the likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sivi_numpyro.gaussian.factors import Dense, Gaussian, matmul
from sivi_numpyro.gaussian.natural_gradient import Expectation
from sivi_numpyro.target.compilation import compiled
from sivi_numpyro.target.density import Target
from sivi_numpyro.target.gradients import map_in_batches, values_and_gradients
from sivi_numpyro.target.rows import Rows
from sivi_numpyro.target.tracing import Staged, array_module, is_traced
from sivi_numpyro.validation import float_dtype


class Expansion(NamedTuple):
    """The log-likelihood to second order about `loc`: value + gradient z - z precision z / 2."""

    value: Any
    gradient: Any
    precision: Any

    def rise(self, z: Any) -> tuple[Any, Any]:
        """How far it lies above `value` (S,) at z (S, D), and its gradient there (S, D)."""
        slopes = self.gradient - matmul(z, self.precision)
        return (z * (self.gradient + slopes)).sum(1) / 2, slopes

    def as_control_variate(self, z: Any, missed: Any, missed_slopes: Any) -> tuple[Any, Any]:
        """An unbiased `rise` of the likelihood itself, from what this misses at the first few of z."""
        (values, slopes), few = self.rise(jnp.asarray(z)), len(missed)
        return values.at[:few].add(len(z) / few * missed), slopes.at[:few].add(len(z) / few * missed_slopes)


class Residuals(NamedTuple):
    """What a Gaussian misses at the fixed draws: log-weights (S,) and whitened gradients (S, D)."""

    log_weights: Any
    gradients: Any


def expect_by_draws(density: Staged, params: Any, gaussian: Gaussian) -> Expectation:
    """Average over fixed draws. Stein's identity gives the Hessian from gradients, even across kinks."""
    z = gaussian.scale.fixed_draws()
    # Antithetic pairs halve the products: only a pair's difference bears on the curvature.
    half = len(z) // 2
    offsets = gaussian.scale.stretch(z[:half])
    thetas = gaussian.loc + array_module(offsets).concatenate([offsets, -offsets])
    values, gradients = _to_host(values_and_gradients(density, params, thetas))
    gradients = gaussian.scale.pull_back(gradients)
    differences = (gradients[:half] - gradients[half:]) / 2
    precision = -gaussian.scale.cross_moment(differences, z[:half])
    residuals = Residuals(values + (z**2).sum(1) / 2, gradients + z)
    return Expectation(values.mean(), gradients.mean(0), precision, residuals)


def expect_by_expansion(target: Target, chunks: int, gaussian: Gaussian) -> Expectation:
    """Expand the likelihood of the first `chunks` chunks, scaled up to all rows; average the prior."""
    assert target.prior is not None and target.rows is not None
    pending = _expand(target.rows, target.params, to_working_precision(gaussian), np.int32(chunks))
    prior = expect_by_draws(target.prior, target.params, gaussian)
    values, gradient, hessian = (part * target.rows.num_chunks / chunks for part in _to_host(pending))
    precision = -gaussian.scale.pull_back(hessian)
    likelihood = Expansion(values.sum(), gaussian.scale.pull_back(gradient), (precision + precision.T) / 2)
    z = gaussian.scale.fixed_draws()
    rise, slopes = likelihood.rise(z)
    residuals = Residuals(prior.extra.log_weights + rise, prior.extra.gradients + slopes)
    return Expectation(
        prior.value + likelihood.value - np.trace(precision) / 2,
        prior.gradient + likelihood.gradient,
        prior.precision + likelihood.precision,
        (residuals, likelihood),
    )


def missed_slope(likelihood: Staged, params: Any, gaussian: Any, expansion: Expansion) -> float:
    """The root-mean-square length of the whitened gradient that `expansion` misses, over some draws."""
    z = np.random.default_rng(0).standard_normal((16, len(gaussian.loc)))
    z = np.concatenate([z, -z])
    gradients = gaussian.scale.pull_back(values_and_gradients(likelihood, params, gaussian.transform(z))[1])
    return float(np.sqrt(np.mean(np.sum((gradients - expansion.rise(z)[1]) ** 2, axis=1))))


def can_expand(target: Target) -> bool:
    """Whether JAX can take the Hessian of the rows: a `custom_vjp` or a callback has none."""
    anywhere = Gaussian(np.zeros(target.size), Dense(np.eye(target.size), np.zeros(())))
    try:
        _expand(target.rows, target.params, to_working_precision(anywhere), np.int32(0))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


@compiled
def _expand(rows: Rows, params: Any, gaussian: Gaussian, chunks: jax.Array) -> tuple[jax.Array, ...]:
    """Each chunk's log-likelihood, the gradient (D,), and the Hessian times each column of the scale."""
    columns = gaussian.scale.array.T

    def add_chunk(chunk: jax.Array, totals: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        slope = jax.value_and_grad(lambda theta: rows(theta, params, chunk).sum())
        (value, gradient), along = jax.linearize(slope, gaussian.loc)
        hessian = map_in_batches(lambda column: along(column)[1], columns, rows.log_probs.batch_size())
        return totals[0].at[chunk].set(value), totals[1] + gradient, totals[2] + hessian

    # Chunk values are added up on the host, since a float32 total over millions of rows is off by nats.
    zeros = (jnp.zeros(rows.num_chunks), jnp.zeros_like(gaussian.loc), jnp.zeros_like(columns))
    return jax.lax.fori_loop(0, chunks, add_chunk, zeros)


def to_working_precision(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(float_dtype()), tree)


def _to_host(tree: Any) -> Any:
    return tree if is_traced(tree) else jax.tree.map(lambda x: np.asarray(x, np.float64), tree)
