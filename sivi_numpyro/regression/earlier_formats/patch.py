"""Prediction from fits of format versions 1 and 2, whose models lacked what a field's basis leaves out.

In those fits something else took that variance up: a dispersion, an effect for each site, or the mean itself.
Prediction draws it afresh, and so must first take it out of whichever that was.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sivi_numpyro.families.table import get_family
from sivi_numpyro.terms.effect import Effect, Inputs, Part

# The logistic function averaged over noise of variance v is about itself with eta over sqrt(1 + this * v).
_LOGIT_ATTENUATION = (16 * np.sqrt(3) / (15 * np.pi)) ** 2


@dataclass(frozen=True, eq=False)
class LeftOut:
    """The field `name`, and the mean variance (S,) that its basis left out at the training rows.

    `varies_by` is "site" if that part is the same on every visit to a site, or else "row".
    """

    name: str
    variance: np.ndarray
    varies_by: str


@dataclass(frozen=True, eq=False)
class Taker:
    """The term `name`, which has a free effect for each "site" or "row".

    `seen` marks the levels that had data, and is None if all did.
    """

    name: str
    absorbs: str
    seen: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Patch:
    family: str
    fields: list[LeftOut]
    takers: list[Taker]

    def apply(
        self,
        effects: Sequence[Effect],
        inputs: Sequence[Inputs],
        parts: Sequence[Part],
        for_observations: bool,
    ) -> list[Part]:
        """The `parts` of `effects` at rows with these `inputs`, with that variance counted once."""
        parts, position = list(parts), {effect.name: k for k, effect in enumerate(effects)}
        family, in_mean = get_family(self.family), []
        for field in (one for one in self.fields if one.name in position):
            takers = [t for t in self.takers if t.name in position and t.absorbs in ("row", field.varies_by)]
            if not (takers or for_observations and family.has_dispersion):
                in_mean.append(field.variance)
                continue
            part = parts[position[field.name]]
            assert part.unresolved is not None
            excess = np.maximum(part.unresolved.variance - field.variance, 0)
            for taker in takers:
                level = inputs[position[taker.name]].get("level")
                if field.varies_by == "site" and level is not None:
                    excess[level >= 0 if taker.seen is None else taker.seen[level] > 0] = 0
            parts[position[field.name]] = part._replace(unresolved=replace(part.unresolved, variance=excess))
        # Where nothing took it up, the fitted mean is already an average over it, so that is undone first.
        if in_mean and family.link != "identity":
            variance, zeros = np.array(in_mean).sum(axis=0), np.zeros(len(parts[0].mean))
            change = np.broadcast_to(-variance / 2, (len(zeros), len(variance)))
            if family.link == "logit":
                eta = sum(p.mean[:, None] + (0 if p.deviations is None else p.deviations) for p in parts)
                change = (np.sqrt(1 + _LOGIT_ATTENUATION * variance) - 1) * eta
            parts.append(Part(zeros, change.astype(np.float32)))
        return parts
