"""One standard of convergence for every kind of Markov chain: R-hat and the effective sample size."""

from typing import NamedTuple

import numpy as np

from sivi_numpyro.diagnostics.chains import effective_size, r_hat

# With four chains these are the limits of Vehtari and others (2021): 400 draws, and an R-hat of 1.01.
LEAST_EFFECTIVE_SIZE = 400
# However many the chains, never more than the older limit of Gelman and Rubin.
_MOST_R_HAT = 1.1


class Mixing(NamedTuple):
    """The least effective size and largest R-hat, NaN if chains are too short, and the slowest column."""

    num_chains: int
    min_ess: float
    max_r_hat: float
    slowest: int

    @property
    def r_hat_limit(self) -> float:
        """Chains that agree still show an R-hat of about 1 + their number over the effective size."""
        return min(1 + max(4, self.num_chains) / LEAST_EFFECTIVE_SIZE, _MOST_R_HAT)

    @property
    def agree(self) -> bool:
        return self.max_r_hat <= self.r_hat_limit

    def faults(self, least_size: float = 0) -> list[str]:
        """What falls short of the standard, or of a larger `least_size`, each as a clause."""
        if np.isnan(self.min_ess + self.max_r_hat):
            return ["they are too short to check, or never moved"]
        least_size, found = max(least_size, LEAST_EFFECTIVE_SIZE), []
        if not self.agree:
            found.append(f"R-hat reaches {self.max_r_hat:.3f}, and should be at most {self.r_hat_limit:.3g}")
        if (size := self.min_ess) < least_size:
            found.append(f"the effective sample size is as low as {size:.0f}, and should be {least_size:.0f}")
        return found

    def diagnostics(self) -> dict[str, float]:
        return {"chains": self.num_chains, "max_r_hat": self.max_r_hat, "min_ess": self.min_ess}


def mixing(draws: np.ndarray) -> Mixing:
    """Judge draws (chains, length, P), for their locations and their spreads."""
    draws = draws.astype(float)
    spreads = abs(draws - np.median(draws, axis=(0, 1)))
    # An interval's width needs half the effective size that a median does.
    sizes = np.minimum(effective_size(draws), 2 * effective_size(spreads))
    return Mixing(len(draws), float(sizes.min()), float(r_hat(draws).max()), int(sizes.argmin()))
