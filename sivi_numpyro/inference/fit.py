"""`fit`: one call from a model and its data to a posterior, by any method."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sivi_numpyro.inference.mcmc.mh import MH
from sivi_numpyro.inference.mcmc.nuts import NUTS
from sivi_numpyro.inference.memory import require_memory
from sivi_numpyro.inference.posterior import Posterior
from sivi_numpyro.inference.sivi.method import SIVI
from sivi_numpyro.machine import light_blas
from sivi_numpyro.target.density import Target
from sivi_numpyro.validation import FitWarning, require_count

METHODS: dict[str, Callable[[], Any]] = {"sivi": SIVI, "nuts": NUTS, "mh": MH}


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
    """Draw from the posterior of a NumPyro model whose latents are continuous, or enumerated.

    Args:
        key: A JAX random key, or an integer seed.
        model: The model. If it has a `validate` method, that sees the arguments first.
        *args: The model's positional arguments.
        method: "sivi", "nuts" or "mh", or the options object of one of them.
        num_draws: How many draws to return.
        progress_bar: Whether to show progress.
        **kwargs: The model's keyword arguments.

    Returns:
        The posterior. Each reason not to trust it is in its `problems`, and is raised as a `FitWarning`.

    Example:
        ```python
        posterior = fit(jax.random.key(0), model, X, y=y)
        posterior.summary()
        ```
    """
    began = time.perf_counter()
    if isinstance(method, str) and method in METHODS:
        method = METHODS[method]()
    if isinstance(method, str | type) or not hasattr(method, "run"):
        raise ValueError(f"`method` must be one of {list(METHODS)} or an options object, not {method!r}.")
    require_count("num_draws", num_draws)
    if not callable(model) or callable(key):
        raise TypeError("`fit` takes a random key first and the model second.")
    if hasattr(model, "validate"):
        model.validate(*args, **kwargs)
    target = Target.build(model, args, kwargs)
    require_memory(target, num_draws)
    key = jax.random.key(int(key)) if isinstance(key, int | np.integer) else key
    with light_blas(target.size):
        posterior = method.run(key, target.on_device(), num_draws=num_draws, progress_bar=progress_bar)
    problems = list(posterior.problems)
    for name, draws in posterior.draws.items():
        if bad := np.size(draws) - np.count_nonzero(np.isfinite(draws)):
            message = (
                f"{bad} values drawn at site '{name}' are not finite. Rescale the data, or switch on float64."
            )
            if name in dict(target.layout.shapes):
                raise FloatingPointError(message)
            problems.append(message)
    for problem in problems:
        warnings.warn(problem, FitWarning, stacklevel=2)
    return replace(posterior, problems=tuple(problems), seconds=time.perf_counter() - began)
