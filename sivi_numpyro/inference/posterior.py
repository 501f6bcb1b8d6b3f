"""The result of every method of inference."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd

from sivi_numpyro.diagnostics.draws import draws_table, summarise
from sivi_numpyro.inference.replay import ModelCall, predictions


class FitWarning(UserWarning):
    """A fit finished, but there is a reason not to trust it."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior:
    """Posterior draws, with the model and data they came from and the evidence on their quality.

    Attributes:
        draws: {site: (S, ...)} for latent and deterministic sites, chain after chain.
        method: The name of the method, such as "sivi", "nuts" or "mh".
        model, args, kwargs: The model and the arguments it was fitted with.
        num_chains: The number of equally long chains in `draws`.
        seconds: Wall-clock time of the fit, compilation included; NaN if unknown.
        converged: Whether the method met its own test of convergence.
        problems: Reasons not to trust the fit, in plain words.
        diagnostics: Figures on the quality of the fit, such as `pareto_k` or `max_rhat`.
        losses: The loss trace of a variational fit.
        sample_stats: {statistic: (S,)} from a sampler; empty when the draws are independent.
        params, guide: The parameters and guide of a variational fit.
    """

    draws: dict[str, np.ndarray]
    method: str
    model: Callable
    args: tuple = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    num_chains: int = 1
    seconds: float = math.nan
    converged: bool = True
    problems: tuple[str, ...] = ()
    diagnostics: dict[str, float] = field(default_factory=dict)
    losses: np.ndarray | None = None
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    params: dict[str, Any] = field(default_factory=dict)
    guide: Any = None

    @property
    def trusted(self) -> bool:
        """Whether no check found a problem."""
        return not self.problems

    def summary(self, *, sites: Iterable[str] | None = None, level: float = 0.95) -> pd.DataFrame:
        """One row per scalar: `mean`, `sd`, and the `lower` and `upper` ends of an equal-tailed interval.

        Markov chains also get `mcse` (the batch-means standard error of the mean), `ess` and `r_hat`.
        """
        num_chains = self.num_chains if self.sample_stats or self.num_chains > 1 else None
        return summarise(draws_table(self.draws, sites), level=level, num_chains=num_chains)

    def predict(self, key: jax.Array, /, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        """Run the model on these arguments once per draw, as `numpyro.infer.Predictive` does.

        Leave the response out to have it drawn. Returns {site: (S, ...)} for the deterministic sites
        and the sample sites that are not in `draws`.
        """
        return ModelCall(self.model, args, kwargs, self.params).replay(predictions, key, self.draws)

    def __repr__(self) -> str:
        size = len(next(iter(self.draws.values()), ()))
        heading = f"Posterior by {self.method}: {size} draws of {', '.join(self.draws)}"
        return "\n".join([heading, *(f"  Problem: {problem}" for problem in self.problems)])
