"""The result of every method of inference."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import jax
import numpy as np
import pandas as pd

from sivi_numpyro.diagnostics.draws import draws_table, summarise
from sivi_numpyro.diagnostics.inference_data import to_arviz
from sivi_numpyro.inference import replay, storage
from sivi_numpyro.inference.replay import ModelCall


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior:
    """Posterior draws, with the model and data they came from and the evidence on their quality.

    Attributes:
        draws: {site: (S, ...)} for latent and deterministic sites, chain after chain.
        method: The name of the method, such as "sivi", "nuts" or "mh".
        stages: Those that ran, in order, from "gaussian" (the start), "network" (training of the
            semi-implicit guide), "importance" (resampling), "rejection" and "chains" (Markov chains).
        model, args, kwargs: The model and the arguments it was fitted with.
        num_chains: The number of chains in `draws`. Their lengths differ by at most one, longest first.
        seconds: Wall-clock time of the fit, compilation included; NaN if unknown.
        converged: Whether the method met its own test of convergence.
        problems: Reasons not to trust the fit, in plain words.
        diagnostics: Figures on the quality of the fit, such as `pareto_k`. Wherever chains ran it holds
            `max_r_hat` and `min_ess`, and after "importance" the latter. `steps` counts the network's alone.
        losses: The loss trace of a variational fit.
        sample_stats: {statistic: (S,)} from a sampler; empty when the draws are independent.
        params, guide: The parameters and guide of a variational fit. Without a "network" stage the guide
            is a Gaussian.
    """

    draws: dict[str, np.ndarray]
    method: str
    model: Callable
    args: tuple = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    stages: tuple[str, ...] = ()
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
        return ModelCall(self.model, args, kwargs, self.params).replay(replay.predictions, key, self.draws)

    def log_likelihood(self, /, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        """{observed site: (S, rows)}: the log-likelihood of each row of these data at each draw."""
        call = ModelCall(self.model, args, kwargs, self.params)
        values = call.replay(replay.log_likelihoods, jax.random.key(0), self.draws)
        if not values:
            raise ValueError("The model observes nothing with these arguments: pass the response too.")
        return values

    def to_arviz(
        self,
        *,
        posterior_predictive: bool = False,
        log_likelihood: bool = False,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> Any:
        """Convert to an `InferenceData` under ArviZ 0.x, or to an `xarray.DataTree` under ArviZ 1.x.

        Args:
            posterior_predictive: Add a replicate of the data for each draw, for predictive checks.
            log_likelihood: Add the pointwise log-likelihood, for `az.loo` and `az.compare`.
            dims: {site: names of its axes}. By default an axis is named after its plate, if it has one.
            coords: {axis name: labels}. By default positions are numbered from 0.
            seed: Seeds the replicates.
        """
        key = jax.random.key(seed)
        call = ModelCall(self.model, self.args, self.kwargs, self.params)
        trace = call.trace(key, {name: jax.numpy.asarray(values[0]) for name, values in self.draws.items()})
        if unknown := set(dims or ()).difference(trace, self.draws):
            raise ValueError(f"dims names {sorted(unknown)}, but the model has no such site.")
        return to_arviz(
            self.draws,
            num_chains=self.num_chains,
            dims={**replay.axis_names(trace), **(dims or {})},
            coords=coords,
            observed_data={name: site["value"] for name, site in replay.observed_sites(trace).items()},
            sample_stats=self.sample_stats,
            losses=self.losses,
            posterior_predictive=call.replay(replay.replicates, key, self.draws)
            if posterior_predictive
            else None,
            log_likelihood=self.log_likelihood(*self.args, **self.kwargs) if log_likelihood else None,
            attrs={"method": self.method, "problems": "\n".join(self.problems), **self.diagnostics},
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the draws, checks and params to a netCDF file, which `sivi_numpyro.load` reads.

        The model is code and is not saved, so a loaded posterior cannot predict.
        """
        storage.write(path, self)

    def __repr__(self) -> str:
        size = len(next(iter(self.draws.values()), ()))
        heading = f"Posterior by {self.method}: {size} draws of {', '.join(self.draws)}"
        ran = [f"  Stages: {describe_stages(self.stages, self.diagnostics)}"] if self.stages else []
        return "\n".join([heading, *ran, *(f"  Problem: {problem}" for problem in self.problems)])


def describe_stages(stages: Sequence[str], diagnostics: Mapping[str, float]) -> str:
    """What ran, as in "gaussian, network (700 steps), chains (32, R-hat 1.014, effective size 1,900)"."""
    details = {}
    if diagnostics.get("steps"):
        details["network"] = f" ({diagnostics['steps']:,.0f} steps)"
    if "max_r_hat" in diagnostics:
        r_hat, size = diagnostics["max_r_hat"], diagnostics["min_ess"]
        number = f"{diagnostics['chains']:.0f}, " if "chains" in diagnostics else ""
        details["chains"] = f" ({number}R-hat {r_hat:.3f}, effective size {size:,.0f})"
    elif "min_ess" in diagnostics:
        details["importance"] = f" (effective size {diagnostics['min_ess']:,.0f})"
    return ", ".join(stage + details.get(stage, "") for stage in stages)
