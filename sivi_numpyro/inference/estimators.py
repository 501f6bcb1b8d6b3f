"""Unbiased estimates of the log-density and its gradient at a batch of draws, at different costs."""

from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import jax.numpy as jnp

from sivi_numpyro.guide.gaussian import Gaussian, matmul
from sivi_numpyro.guide.probes import Expansion
from sivi_numpyro.guide.target import Target

# Draws per step that see all the data, when the rest see only the likelihood's expansion.
_EXACT_DRAWS = 4

Kind = Literal["exact", "minibatch", "few_draws", "plain_minibatch"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimator:
    """The target's log-density, less `offset`, as a function of whitened draws u.

    exact: every draw sees every row.
    minibatch: the expansion stands for the likelihood, and one chunk of rows estimates what it misses.
    few_draws: the same, but a few draws estimate what it misses, on all rows.
    plain_minibatch: one chunk, scaled up. It is far noisier, and serves only the paper's algorithm.
    """

    target: Target
    gaussian: Gaussian
    expansion: Expansion | None
    kind: Kind = field(metadata={"static": True})

    @property
    def num_chunks(self) -> int:
        return 1 if self.target.rows is None else self.target.rows.num_chunks

    def measured(self, particles: int) -> int:
        """How many of a step's draws get a log-density that can serve as an importance weight."""
        return min(particles, _EXACT_DRAWS) if self.kind == "few_draws" else particles

    def __call__(self, u: jax.Array, chunk: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        """For u (J, D): estimates (J,), their gradients (J, D), and the measured draws' log-densities."""
        target, thetas = self.target, self.gaussian.transform(u)
        if self.kind == "exact":
            values, slopes = jax.vmap(jax.value_and_grad(target.log_density))(thetas)
            return values, self.gaussian.pull_back(slopes), values
        prior, rows = target.prior, target.rows
        assert prior is not None and rows is not None

        def likelihood(theta: jax.Array) -> jax.Array:
            return rows(theta, target.params, chunk)

        def joint(theta: jax.Array, baseline: Any) -> jax.Array:
            # Subtracting row by row keeps the digits that a float32 total would lose.
            return prior(theta, target.params) + rows.num_chunks * jnp.sum(likelihood(theta) - baseline)

        if self.expansion is None:
            values, slopes = jax.vmap(jax.value_and_grad(joint), (0, None))(thetas, 0.0)
            return values, self.gaussian.pull_back(slopes), values

        model_slopes = self.expansion.gradient - matmul(u, self.expansion.precision)
        model_values = jnp.sum(u * (self.expansion.gradient + model_slopes), axis=1) / 2
        loc = self.gaussian.loc
        if self.kind == "few_draws":
            few = self.measured(len(u))
            values, slopes = jax.vmap(jax.value_and_grad(lambda theta: prior(theta, target.params)))(thetas)
            values, slopes = values + model_values, self.gaussian.pull_back(slopes) + model_slopes
            exact, exact_slopes = jax.vmap(jax.value_and_grad(joint), (0, None))(
                thetas[:few], likelihood(loc)
            )
            missed, missed_slopes = exact - values[:few], self.gaussian.pull_back(exact_slopes) - slopes[:few]
            boost = len(u) / few
            return values.at[:few].add(boost * missed), slopes.at[:few].add(boost * missed_slopes), exact

        def chunk_slope(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
            per_row, pull_back = jax.vjp(likelihood, theta)
            return pull_back(jnp.full_like(per_row, rows.num_chunks))[0], per_row

        slope, curve, baseline = jax.linearize(chunk_slope, loc, has_aux=True)
        chunk_slopes = slope + jax.vmap(curve)(thetas - loc)
        chunk_values = jnp.sum((thetas - loc) * (slope + chunk_slopes), axis=1) / 2
        values, slopes = jax.vmap(jax.value_and_grad(joint), (0, None))(thetas, baseline)
        values += model_values - chunk_values
        return values, self.gaussian.pull_back(slopes - chunk_slopes) + model_slopes, values


def cheapest_estimator(target: Target, gaussian: Gaussian, expansion: Expansion | None) -> Estimator:
    if expansion is None or target.rows is None:
        return Estimator(target, gaussian, None, "exact")
    expansion = jax.tree.map(lambda x: x.astype(gaussian.loc.dtype), expansion)
    return Estimator(target, gaussian, expansion, "few_draws" if target.rows.table is None else "minibatch")
