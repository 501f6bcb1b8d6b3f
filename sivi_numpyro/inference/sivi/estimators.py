"""Unbiased estimates of the log-density and its gradient at a batch of draws, at different costs."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from sivi_numpyro.gaussian.expectations import Expansion, to_working_precision
from sivi_numpyro.inference.sivi.influence import with_influential_rows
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

    `representative` says that no row which most chunks lack has much influence.
    """

    target: Target
    gaussian: Any
    expansion: Expansion | None
    kind: Kind = field(metadata={"static": True})
    representative: bool = field(default=True, metadata={"static": True})

    @property
    def num_chunks(self) -> int:
        return 1 if self.target.rows is None else self.target.rows.num_chunks

    def work(self) -> float:
        """A rough cost of one measured draw, in array elements."""
        if self.kind == "minibatch" and self.target.rows is not None:
            return 2 * self.target.rows.log_probs.work() + min(self.target.size, 3000) ** 2 / 4
        return self.target.work()

    def measured(self, particles: int) -> int:
        """How many of a step's draws get a log-density that can serve as an importance weight."""
        return min(particles, _EXACT_DRAWS) if self.kind == "few_draws" else particles

    def __call__(self, u: jax.Array, chunk: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        """For u (J, D): estimates (J,), their gradients (J, D), and the measured draws' log-densities."""
        target, (thetas, to_whitened) = self.target, jax.vjp(self.gaussian.transform, u)
        if self.kind == "exact":
            values, slopes = jax.vmap(jax.value_and_grad(target.log_density))(thetas)
            return values, to_whitened(slopes)[0], values
        prior, rows, pull_back = target.prior, target.rows, self.gaussian.scale.pull_back
        assert prior is not None and rows is not None

        def likelihood(theta: jax.Array) -> jax.Array:
            return rows(theta, target.params, chunk)

        def rise(thetas: jax.Array, baseline: Any, multipliers: Any) -> tuple[jax.Array, jax.Array]:
            # Subtracting row by row keeps the digits that a float32 total would lose.
            total = jax.value_and_grad(lambda theta: jnp.sum(multipliers * (likelihood(theta) - baseline)))
            return jax.vmap(total)(thetas)

        shared, sampled = rows.multipliers()
        values, slopes = jax.vmap(jax.value_and_grad(lambda theta: prior(theta, target.params)))(thetas)
        if self.expansion is None:
            seen, seen_slopes = rise(thetas, 0.0, shared + sampled)
            return values + seen, pull_back(slopes + seen_slopes), values + seen

        # The prior is taken exactly, and the likelihood from its expansion plus what that misses.
        expanded, expanded_slopes = self.expansion.rise(u)
        loc, few = self.gaussian.loc, self.measured(len(u))

        def remainder(multipliers: Any) -> tuple[jax.Array, jax.Array]:
            if self.kind == "few_draws":
                seen, seen_slopes = rise(thetas[:few], likelihood(loc), multipliers)
                return seen - expanded[:few], pull_back(seen_slopes) - expanded_slopes[:few]

            def chunk_slope(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
                per_row, to_theta = jax.vjp(likelihood, theta)
                return to_theta(jnp.broadcast_to(multipliers, per_row.shape))[0], per_row

            slope, curve, baseline = jax.linearize(chunk_slope, loc, has_aux=True)
            chunk_slopes = slope + jax.vmap(curve)(thetas - loc)
            seen, seen_slopes = rise(thetas, baseline, multipliers)
            quadratic = jnp.sum((thetas - loc) * (slope + chunk_slopes), axis=1) / 2
            return seen - quadratic, pull_back(seen_slopes - chunk_slopes)

        if rows.size * jnp.finfo(u.dtype).eps <= _MOST_ROUNDING:
            missed, missed_slopes = remainder(shared + sampled)
        else:
            # Rounding errors that all rows share now swamp the remainder, but not its gradient. For this
            # many ordinary rows it is cubic, so Euler's theorem gives its value.
            parts, part_slopes = jax.vmap(remainder)(
                np.stack([sampled, shared] if rows.shared else [sampled])
            )
            missed = jnp.sum(u[:few] * part_slopes[0], axis=1) / 3 + parts[1:].sum(0)
            missed_slopes = part_slopes.sum(0)
        rise_of_all, slopes_of_all = self.expansion.as_control_variate(u, missed, missed_slopes)
        return values + rise_of_all, pull_back(slopes) + slopes_of_all, (values + expanded)[:few] + missed


def cheapest_estimator(target: Target, gaussian: Any, expansion: Expansion | None) -> Estimator | None:
    """None where the target's chunks turn out not to add up to its likelihood."""
    if expansion is None or target.rows is None:
        return Estimator(target, gaussian, None, "exact")
    expansion = to_working_precision(expansion)
    if target.rows.table is None:
        return Estimator(target, gaussian, expansion, "few_draws")
    if (found := with_influential_rows(target, gaussian)) is None:
        return None
    return Estimator(replace(target, rows=found[0]), gaussian, expansion, "minibatch", found[1])
