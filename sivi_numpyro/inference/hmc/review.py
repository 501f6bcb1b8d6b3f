"""What chains in a declared model's coordinates learn from their hyperparameters as they go.

Reviews come ever more seldom, so the adaptation diminishes (Roberts and Rosenthal, 2007).
"""

from collections.abc import Callable

import numpy as np

from sivi_numpyro.gaussian.declared.shear import shear
from sivi_numpyro.gaussian.declared.tables import Refined
from sivi_numpyro.gaussian.declared.tabulated import Tabulated
from sivi_numpyro.inference.hmc.kernel import Kernel
from sivi_numpyro.inference.mixture import Mixture

# The next review comes at this multiple of the chains' age, or at the second after trouble.
_SELDOM, _SOON = 1.6, 1.15
# Past this autocorrelation a hyperparameter's draws are worth under 40% of their number, and jumps pay.
_SLOW = 0.45
# Before this many transitions, the warm-up's short steps would make any chains look slow.
_SETTLED = 30
# The most transitions that a refinement or a proposal is fitted to.
_MOST_FITTED = 100

# From the hyperparameters' draws (S, G), and places (C, G) where chains had trouble, to any better map.
Refine = Callable[[np.ndarray, np.ndarray], Refined | None]


class Review:
    """The `draws` (C, G) of the hyperparameters after each transition of a `kernel` in `tabulated`."""

    def __init__(self, kernel: Kernel, tabulated: Tabulated, refine: Refine):
        self._kernel, self._tabulated, self._refine = kernel, tabulated, refine
        self.draws: list[np.ndarray] = []
        self._last_age = 0

    def is_due(self, is_sticking: np.ndarray) -> bool:
        return len(self.draws) >= self._last_age * (
            _SOON if is_sticking.any() or self._kernel.pitfalls else _SELDOM
        )

    def improve(self, is_sticking: np.ndarray) -> Refined | None:
        """Refine the coordinates where the draws have gone, and let slow hyperparameters jump.

        Coordinates that have moved to another mode are only returned, since they need new chains.
        """
        kernel, self._last_age = self._kernel, len(self.draws)
        slopes = self._tabulated.slopes
        series = shear(np.array(self.draws[self._last_age // 4 :]), slopes, -1)
        draws = np.vstack(list(series[:: -(-len(series) // _MOST_FITTED)]))
        is_own = self._tabulated.position < len(slopes)
        astray = [shear(theta[is_own], slopes, -1) for _, theta in sorted(kernel.pitfalls.items())]
        kernel.pitfalls.clear()
        if (
            refined := self._refine(draws, np.vstack([series[-1, is_sticking], *astray]))
        ) and not refined.has_moved:
            kernel.change_coordinates(refined.tabulated)
        autocorrelations = 1 - np.square(np.diff(series, axis=0)).mean((0, 1)) / series.var((0, 1)) / 2
        if kernel.proposal or (self._last_age >= _SETTLED and autocorrelations.max() > _SLOW):
            kernel.proposal = Mixture.of(self._tabulated.standardised(draws))
        return refined
