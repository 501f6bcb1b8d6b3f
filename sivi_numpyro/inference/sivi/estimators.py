"""Unbiased estimates of the log-density and its gradient at a batch of draws, at different costs."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp

from sivi_numpyro.gaussian.expectations import Expansion
from sivi_numpyro.gaussian.factors import Gaussian, matmul
from sivi_numpyro.target.density import Target

# Draws per step that see all the data, when the rest see only the likelihood's expansion.
_EXACT_DRAWS = 4
# Nats of rounding error that a log-likelihood may carry.
_MOST_ROUNDING = 0.1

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
            return values, self.gaussian.scale.pull_back(slopes), values
        prior, rows = target.prior, target.rows
        assert prior is not None and rows is not None

        def likelihood(theta: jax.Array) -> jax.Array:
            return rows(theta, target.params, chunk)

        def chunk_slope(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
            per_row, pull_back = jax.vjp(likelihood, theta)
            return pull_back(jnp.full_like(per_row, rows.num_chunks))[0], per_row

        @partial(jax.vmap, in_axes=(0, None))
        @jax.value_and_grad
        def rise(theta: jax.Array, baseline: Any) -> jax.Array:
            # Subtracting row by row keeps the digits that a float32 total would lose.
            return rows.num_chunks * jnp.sum(likelihood(theta) - baseline)

        values, slopes = jax.vmap(jax.value_and_grad(lambda theta: prior(theta, target.params)))(thetas)
        if self.expansion is None:
            seen, seen_slopes = rise(thetas, 0.0)
            return values + seen, self.gaussian.scale.pull_back(slopes + seen_slopes), values + seen

        # The prior is taken exactly, and the likelihood from its expansion plus what that misses.
        expanded_slopes = self.expansion.gradient - matmul(u, self.expansion.precision)
        expanded = jnp.sum(u * (self.expansion.gradient + expanded_slopes), axis=1) / 2
        loc, few = self.gaussian.loc, self.measured(len(u))
        if self.kind == "few_draws":
            seen, seen_slopes = rise(thetas[:few], likelihood(loc))
            missed = seen - expanded[:few]
            missed_slopes = self.gaussian.scale.pull_back(seen_slopes) - expanded_slopes[:few]
        else:
            slope, curve, baseline = jax.linearize(chunk_slope, loc, has_aux=True)
            chunk_slopes = slope + jax.vmap(curve)(thetas - loc)
            seen, seen_slopes = rise(thetas, baseline)
            missed = seen - jnp.sum((thetas - loc) * (slope + chunk_slopes), axis=1) / 2
            missed_slopes = self.gaussian.scale.pull_back(seen_slopes - chunk_slopes)
        if rows.size * jnp.finfo(u.dtype).eps > _MOST_ROUNDING:
            # Rounding errors that all rows share now swamp the remainder, but not its gradient. With this
            # many rows it is cubic, so Euler's theorem gives its value.
            missed = jnp.sum(u[:few] * missed_slopes, axis=1) / 3
        values, slopes = values + expanded, self.gaussian.scale.pull_back(slopes) + expanded_slopes
        boost = len(u) / few
        return (
            values.at[:few].add(boost * missed),
            slopes.at[:few].add(boost * missed_slopes),
            values[:few] + missed,
        )


def cheapest_estimator(target: Target, gaussian: Gaussian, expansion: Expansion | None) -> Estimator:
    if expansion is None or target.rows is None:
        return Estimator(target, gaussian, None, "exact")
    expansion = jax.tree.map(lambda x: x.astype(gaussian.loc.dtype), expansion)
    return Estimator(target, gaussian, expansion, "few_draws" if target.rows.table is None else "minibatch")
