"""A change of the hyperparameters h that straightens the ridge of each autoregression.

    log sd = h[sd] - log(2 (1 - ρ)) / 2        ρ = expit(slope h[correlation])

The data fix the size of one step, sd √(1 - ρ). Wherever a static term can stand in for the lasting part, the
sd itself lies along a bent ridge against ρ. The Jacobian is one. `slopes` (G, G) has each slope in the row of
its correlation and the column of its sd.
"""

import math
from typing import Any

import numpy as np
from scipy.special import expit

from sivi_numpyro.gaussian.factors import matmul
from sivi_numpyro.target.tracing import array_module


def shear(h: Any, slopes: Any, sign: int = 1) -> Any:
    """The model's hyperparameters (..., G), in NumPy or JAX. A `sign` of -1 gives the inverse."""
    return h + sign * (array_module((h, slopes)).logaddexp(0, matmul(h, slopes)) - math.log(2)) / 2


def unshear_gradient(h: np.ndarray, slopes: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """A gradient (S, G) in `h`, from one in the model's hyperparameters."""
    return gradient + (gradient * expit(h @ slopes) / 2) @ slopes.T if slopes.any() else gradient
