"""The K-sample lower bound, importance-weighted in groups, and its gradient estimator."""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from sivi_numpyro.validation import require_count

# A group ignores its hopeless draws, so nothing would stop a few from running off to infinity. This much
# of the gradient therefore comes from the plain bound.
PLAIN_SHARE = 0.05


def group_size_for(particles: int, requested: int | None, exact: bool) -> int:
    """The group size to use, where `exact` says that the log-density carries no sampling noise."""
    if requested is None:
        return 4 if exact and particles % 4 == 0 else 1
    require_count("group_size", requested)
    if particles % requested:
        raise ValueError(
            f"`group_size` must divide `num_particles`, but {requested} does not divide {particles}."
        )
    return requested


def lower_bound(
    points: jax.Array, log_p: jax.Array, slopes: jax.Array, log_q: jax.Array, group_size: int, path_only: bool
) -> jax.Array:
    """The mean over groups of log mean(p / q_K), from J draws.

    Args:
        points: the draws (J, D), through which gradients reach the guide.
        log_p: the log joint density at each (J,), which carries only the gradient for model parameters.
        slopes: its gradient at each (J, D). Taking it apart lets one overflowing draw be left out
            instead of turning every weight into NaN.
        log_q: the guide's K-sample log-density at each (J,).
        group_size: draws per group. One gives the plain surrogate ELBO.
        path_only: whether `log_q` omits its score term. The doubly reparameterised estimator of Tucker
            and others (2019) then squares the weights.
    """
    usable = jnp.isfinite(log_p) & jnp.isfinite(slopes).all(-1)
    log_p = jnp.where(usable, log_p, -jnp.inf)
    log_weights = stop_gradient(log_p - log_q).reshape(-1, group_size)
    totals = jax.nn.logsumexp(log_weights, axis=1, keepdims=True)
    shares = jnp.where(usable, jnp.exp(log_weights - totals).ravel(), 0) / len(totals)
    # A draw where the density overflows is pulled back towards the warm start.
    slopes = stop_gradient(jnp.where(usable[:, None], slopes, -1e3 * points if path_only else 0))
    guide_shares = shares
    if path_only:
        guide_shares = (1 - PLAIN_SHARE) * shares**2 * len(totals) + PLAIN_SHARE / len(points)
    through_guide = jnp.sum(slopes * points, axis=-1) - log_q
    surrogate = jnp.sum(guide_shares * through_guide + shares * jnp.where(usable, log_p, 0))
    return totals.mean() - jnp.log(group_size) + (surrogate - stop_gradient(surrogate))
