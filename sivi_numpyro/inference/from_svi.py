"""Turn the result of stock `SVI.run` into a posterior."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer.svi import SVIRunResult

from sivi_numpyro.guide.semi_implicit import SemiImplicitGuide
from sivi_numpyro.inference.memory import require_memory
from sivi_numpyro.inference.posterior import Posterior
from sivi_numpyro.inference.replay import ModelCall, Trace
from sivi_numpyro.inference.sivi.trained import checked_draws
from sivi_numpyro.machine import light_blas
from sivi_numpyro.target import sites
from sivi_numpyro.target.density import NoDensity, Target
from sivi_numpyro.validation import FitWarning, require_count


def from_svi(
    key: jax.Array,
    guide: Any,
    result: SVIRunResult | Mapping[str, Any],
    /,
    *args: Any,
    num_draws: int = 4000,
    correct: bool = False,
    **kwargs: Any,
) -> Posterior:
    """Draw from a trained autoguide, for `summary`, `predict`, `to_arviz` and `compare`.

    The draws of a `SemiImplicitGuide` are checked as those of `fit` are, and `trusted` says how that went.
    For any other guide the only check is whether the loss was still falling: use `compare` as well.

    Args:
        key: A JAX random key.
        guide: `SemiImplicitGuide` or any NumPyro autoguide.
        result: What `SVI.run` returned, or its `params`.
        args, kwargs: The arguments that the model was trained with.
        num_draws: The number of draws.
        correct: Whether to correct the draws of a `SemiImplicitGuide` as `fit` does, where they need it.
            A value that is no bool is the model's own argument of that name.
    """
    require_count("num_draws", num_draws)
    if not hasattr(guide, "sample_posterior") or not hasattr(guide, "model"):
        raise TypeError(
            "guide must be an autoguide. Draw from any other with Predictive: compare takes draws."
        )
    if not isinstance(correct, bool | np.bool_):
        kwargs, correct = kwargs | {"correct": correct}, False
    if not (is_ours := isinstance(guide, SemiImplicitGuide)) and correct:
        raise ValueError(f"`correct` needs a SemiImplicitGuide, not {type(guide).__name__}.")
    params = getattr(result, "params", result)
    if not isinstance(params, Mapping):
        raise TypeError(f"Expected the result of SVI.run or its params; got {type(result).__name__}.")
    losses = np.asarray(result.losses) if isinstance(result, SVIRunResult) else None
    _require_finite(params)

    if not is_ours:
        # This call also sets up a fresh guide, which saved params then fit.
        trace = sites.run(handlers.substitute(partial(guide, *args, **kwargs), dict(params)), key)
        missing = [name for name, site in trace.items() if site["type"] == "param" and name not in params]
        if missing:
            raise ValueError(f"The params lack {', '.join(missing)}: they were not trained with this guide.")
    call = ModelCall(guide.model, args, kwargs, params)
    unsettled, problems, diagnostics, target = _loss_problems(losses), list[str](), {}, None
    stages: tuple[str, ...] = ()
    num_chains = 1
    if is_ours:
        stages = ("gaussian", "network") if guide.options.whiten else ("network",)
        try:
            target = Target.build(guide.model, args, kwargs, _own_params(call))
        except NoDensity as error:
            if correct:
                raise
            problems.append(f"The draws could not be checked. {error}")
    if target is None:
        sampled = guide.sample_posterior(key, params, *args, sample_shape=(num_draws,), **kwargs)
        sampled = {name: np.asarray(values) for name, values in sampled.items()}
        _require_finite(sampled)
        draws, problems = call.replay(_latent_and_deterministic, key, sampled), problems + unsettled
    else:
        require_memory(target, num_draws)
        with light_blas(target.size):
            checked = checked_draws(key, guide, dict(params), target.on_device(), num_draws, correct)
        draws, diagnostics = target.constrain_draws(checked.draws), checked.diagnostics
        stages, num_chains = stages + checked.stages, checked.num_chains
        _require_finite({name: draws[name] for name, _ in target.layout.shapes})
        # Draws that pass their own check are sound, whatever the loss was doing.
        problems = checked.problems and checked.problems + unsettled
    for problem in problems:
        warnings.warn(problem, FitWarning, stacklevel=2)
    return Posterior(
        draws=draws,
        method=type(guide).__name__,
        stages=stages,
        model=guide.model,
        args=args,
        kwargs=kwargs,
        num_chains=num_chains,
        converged=not unsettled,
        problems=tuple(problems),
        diagnostics=diagnostics if losses is None else {"steps": len(losses), **diagnostics},
        losses=losses,
        params=dict(params),
        guide=guide,
    )


def _own_params(call: ModelCall) -> dict[str, Any]:
    """Those of the trained parameters that belong to the model, and not to the guide."""
    bound = partial(call.model, *call.args, **call.kwargs)
    names = jax.eval_shape(lambda: sites.param_values(handlers.substitute(bound, dict(call.params))))
    return {name: call.params[name] for name in names if name in call.params}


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
