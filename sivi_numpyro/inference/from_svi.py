"""Turn the result of stock `SVI.run` into a posterior."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer.svi import SVIRunResult

from sivi_numpyro.inference.posterior import Posterior
from sivi_numpyro.inference.replay import ModelCall, Trace
from sivi_numpyro.validation import FitWarning, require_count


def from_svi(
    key: jax.Array,
    guide: Any,
    result: SVIRunResult | Mapping[str, Any],
    /,
    *args: Any,
    num_draws: int = 4000,
    **kwargs: Any,
) -> Posterior:
    """Draw from a trained autoguide, for `summary`, `predict`, `to_arviz` and `compare`.

    It warns if the loss was still falling. Whether the guide is near the posterior is for `compare` to say.

    Args:
        key: A JAX random key.
        guide: `SemiImplicitGuide` or any NumPyro autoguide.
        result: What `SVI.run` returned, or its `params`.
        args, kwargs: The arguments that the model was trained with.
        num_draws: The number of independent draws.
    """
    require_count("num_draws", num_draws)
    if not hasattr(guide, "sample_posterior") or not hasattr(guide, "model"):
        raise TypeError(
            "guide must be an autoguide. Draw from any other with Predictive: compare takes draws."
        )
    params = getattr(result, "params", result)
    if not isinstance(params, Mapping):
        raise TypeError(f"Expected the result of SVI.run or its params; got {type(result).__name__}.")
    losses = np.asarray(result.losses) if isinstance(result, SVIRunResult) else None
    _require_finite(params)

    # This call also sets up a fresh guide, which saved params then fit.
    trace = handlers.trace(handlers.substitute(handlers.seed(guide, key), dict(params))).get_trace(
        *args, **kwargs
    )
    missing = [name for name, site in trace.items() if site["type"] == "param" and name not in params]
    if missing:
        raise ValueError(f"The params lack {', '.join(missing)}: they were not trained with this guide.")
    sampled = guide.sample_posterior(key, params, *args, sample_shape=(num_draws,), **kwargs)
    sampled = {name: np.asarray(values) for name, values in sampled.items()}
    _require_finite(sampled)

    call = ModelCall(guide.model, args, kwargs, params)
    problems = _loss_problems(losses)
    for problem in problems:
        warnings.warn(problem, FitWarning, stacklevel=2)
    return Posterior(
        draws=call.replay(_latent_and_deterministic, key, sampled),
        method=type(guide).__name__,
        model=guide.model,
        args=args,
        kwargs=kwargs,
        converged=not problems,
        problems=tuple(problems),
        losses=losses,
        params=dict(params),
        guide=guide,
    )


def _require_finite(arrays: Mapping[str, Any]) -> None:
    for name, tree in arrays.items():
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
            raise FloatingPointError(f"{name!r} is not finite. Train again with a smaller learning rate.")


def _latent_and_deterministic(trace: Trace, key: jax.Array) -> dict[str, Any]:
    return {
        name: site["value"]
        for name, site in trace.items()
        if site.get("is_latent") or site["type"] == "deterministic"
    }


def _loss_problems(losses: np.ndarray | None) -> list[str]:
    """Set the last fifth of the losses against the fifth before it."""
    if losses is None:
        return []
    window = len(losses) // 5
    if window < 2:
        return [f"Training took only {len(losses)} steps. Run SVI for longer."]
    before, last = losses[-2 * window :].astype(float).reshape(2, window)
    if not np.isfinite([before, last]).all():
        return ["The loss was not finite late in training. Try a smaller learning rate."]
    fall = before.mean() - last.mean()
    if fall > 1 + 3 * np.sqrt((before.var() + last.var()) / window):
        return [f"The loss was still falling, by {fall:.3g} in the last {window} steps. Run SVI for longer."]
    return []
