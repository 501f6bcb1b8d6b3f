"""`fit`: one call from a model and its data to a posterior, by any method."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from sivi_numpyro.guide.options import require_count
from sivi_numpyro.guide.target import Target
from sivi_numpyro.inference.mh import MH
from sivi_numpyro.inference.nuts import NUTS
from sivi_numpyro.inference.posterior import FitWarning, Posterior
from sivi_numpyro.inference.sivi import SIVI

METHODS: dict[str, Callable[[], SIVI | NUTS | MH]] = {"sivi": SIVI, "nuts": NUTS, "mh": MH}


def fit(
    key: jax.Array | int,
    model: Callable[..., Any],
    /,
    *args: Any,
    method: str | SIVI | NUTS | MH = "sivi",
    num_draws: int = 4000,
    progress_bar: bool = True,
    **kwargs: Any,
) -> Posterior:
    began = time.perf_counter()
    method = METHODS[method]() if isinstance(method, str) else method
    key = jax.random.key(key) if isinstance(key, int) else key
    if hasattr(model, "validate"):
        model.validate(*args, **kwargs)
    target = Target.build(model, args, kwargs)
    with threadpool_limits(1, "blas"):
        posterior = method.run(key, target, num_draws=num_draws, progress_bar=progress_bar)
    for problem in posterior.problems:
        warnings.warn(problem, FitWarning, stacklevel=2)
    return replace(posterior, seconds=time.perf_counter() - began)
