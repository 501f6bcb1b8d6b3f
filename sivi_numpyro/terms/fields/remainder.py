"""The part of a field that its basis leaves out, in the model.

Each site has a normal value of its own, with the variance that the basis misses there, under the field's
dynamics in time, as in the modified predictive process (Finley, Sang, Banerjee and Gelfand, 2009). It has no
parameter of its own, and is the same in every family. Values that several rows share are latents. One that
belongs to a single row is integrated out of that row's likelihood, which is the same model at less cost.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sivi_numpyro.terms.base import Prior, TermBlock, Training
from sivi_numpyro.terms.matrices import Lookup, Noise
from sivi_numpyro.terms.time.dynamics import Dynamics

# The draws of more latents than this would outgrow memory.
MOST_LATENTS = 150_000


class Remainder:
    """The latents and the row noise of one field.

    Args:
        site: Starts the names of its sites.
        keys: Shape (n,), each row's `(site * levels + level) * times + time`.
        level, multiplier: Shape (n,), each row's level, and what multiplies the field there.
        hazard: Shape (n,). The basis misses the share `1 - exp(-hazard * rate)` of the variance in a row,
            where the rate follows the range.

    Attributes:
        blocks: Its latents, its row noise, both or neither.
        has_copies: Whether the only rows that would share a value are copies, and so have one each.
        is_approximate: Whether values that rows share were too many to be latents.
    """

    def __init__(
        self,
        site: str,
        keys: np.ndarray,
        level: np.ndarray,
        multiplier: np.ndarray,
        hazard: np.ndarray,
        dynamics: Dynamics | None,
        training: Training,
    ) -> None:
        self.keys, self.multiplier, self.dynamics = keys, multiplier, dynamics
        times = len(dynamics.clock.times) if dynamics else 1
        chain = keys // times if dynamics and dynamics.kind != "iid" else keys
        is_used = multiplier != 0
        which = np.unique(chain, return_inverse=True)[1]
        self.has_copies = training.integrates and training.has_only_copies(chain)
        is_shared = is_used & (np.bincount(which, is_used)[which] > 1) & (not self.has_copies)
        # Where most rows have latents, a few more cost less than a second mechanism.
        is_latent = is_used if is_shared.mean() > 0.5 or not training.integrates else is_shared
        self.is_approximate = len(np.unique(keys[is_latent])) > MOST_LATENTS
        is_latent = is_latent & (not self.is_approximate)
        self.units, first, unit = np.unique(keys[is_latent], return_index=True, return_inverse=True)
        self.noisy = np.flatnonzero(is_used & ~is_latent & training.integrates)

        self.blocks = []
        if len(self.units):
            indices = np.zeros((len(keys), 1), int)
            indices[is_latent, 0] = unit
            design = Lookup(indices, (multiplier * is_latent)[:, None])
            self.blocks.append(TermBlock(f"{site}_left_out", design, self.units.shape))
            self.hazard, self.level = hazard[is_latent][first], level[is_latent][first]
            self.owner, self.index = np.divmod(self.units, times)
        if len(self.noisy):
            size = (multiplier * ~is_latent) ** 2 * (dynamics.variance(keys % times) if dynamics else 1)
            self.blocks.append(TermBlock(f"{site}_noise", Noise(level, size, hazard), ()))

    def priors(self, sds: Array, rate: Any, correlation: Any) -> list[Prior | Array]:
        """One for each block, from the sd of each level (L,), or of all (1,)."""
        priors: list[Prior | Array] = []
        if len(self.units):
            sd = (sds[self.level] if len(sds) > 1 else sds) * jnp.sqrt(-jnp.expm1(-self.hazard * rate))
            chain = self.dynamics.chain(correlation, self.index, self.owner) if self.dynamics else None
            priors.append(Prior(sd, chain=chain, is_remainder=True))
        if len(self.noisy):
            priors.append(jnp.append(rate, sds**2))
        return priors

    def fitted(self, draws: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The keys (u,) that have draws, and those draws (u, S) in float32."""
        keys, values = [self.units], []
        for block in self.blocks:
            if not isinstance(block.design, Noise):
                values.append(draws[block.site].T.astype(np.float32))
            elif (rows := draws.get(f"{block.site}_rows")) is not None:
                distinct, first = np.unique(self.keys[self.noisy], return_index=True)
                keys.append(distinct)
                values.append(rows[self.noisy[first]])
                values[-1] /= self.multiplier[self.noisy[first], None].astype(np.float32)
        # These draws are much of a fit's memory, so one block alone is not copied again.
        none = np.zeros((0, len(next(iter(draws.values())))), np.float32)
        return np.concatenate(keys), values[0] if len(values) == 1 else np.concatenate([none, *values])
