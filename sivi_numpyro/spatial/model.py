"""The spatial generalised linear mixed model on a basis expansion."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.table import get_family
from sivi_numpyro.spatial import summaries
from sivi_numpyro.spatial.checks import ModelData, as_rows, check_values
from sivi_numpyro.spatial.priors import Priors


@dataclass(frozen=True)
class BasisSGLMM:
    """A NumPyro model: `link(E[y]) = X @ beta + basis @ delta + offset`, with `delta ~ Normal(0, sigma2)`.

    Its sample sites are `beta` (p,), `log_sigma2`, `delta` (rank,), the family's own, and `y` (n,).

    Args:
        family: The name of a family of one part, such as "gaussian", "poisson" or "tweedie".
        priors: Replacements for the default priors.
    """

    family: str
    priors: Priors = field(default_factory=Priors)

    def __post_init__(self) -> None:
        get_family(self.family)
        if not isinstance(self.priors, Priors):
            raise TypeError(f"priors must be a Priors object, not {type(self.priors).__name__}.")

    def __call__(
        self, X: Any, basis: Any, y: Any = None, offset: Any = 0.0, trials: Any = 1, weights: Any = None
    ) -> None:
        """Run the model.

        Args:
            X: (n, p) covariates. Include a column of ones for an intercept.
            basis: (n, rank) basis functions at the sites.
            y: (n,) responses, or None to sample them.
            offset: A scalar or (n,), added to the linear predictor.
            trials: A scalar or (n,), for the binomial families.
            weights: (n,) multipliers of the rows' log-likelihoods: a weight of 2 counts a row twice.
        """
        family, rows = get_family(self.family), self._checked(X, basis, y, offset, trials, weights)
        beta = numpyro.sample("beta", self.priors.for_beta(rows.X.shape[1]))
        sites = {name: numpyro.sample(name, prior) for name, prior in self.priors.for_scalars(family).items()}
        sigma = jnp.exp(sites["log_sigma2"] / 2)
        delta = numpyro.sample("delta", self.priors.for_delta(sigma, rows.basis.shape[1]))
        with numpyro.plate("sites", len(rows.X)):
            X, basis = (numpyro.subsample(matrix, event_dim=1) for matrix in rows[:2])
            y, offset, trials, weights = (
                numpyro.subsample(column, event_dim=0) if np.ndim(column) else column for column in rows[2:]
            )
            # Accelerators multiply in reduced precision unless told otherwise.
            eta = jnp.dot(X, beta, precision="highest") + jnp.dot(basis, delta, precision="highest") + offset
            numpyro.sample("y", family.distribution(eta, sites, trials, weights), obs=y)

    def validate(
        self, X: Any, basis: Any, y: Any = None, offset: Any = 0.0, trials: Any = 1, weights: Any = None
    ) -> None:
        """Raise a ValueError that names the argument and its first bad row (from 0), if there is one."""
        rows = self._checked(X, basis, y, offset, trials, weights)
        self.priors.for_beta(rows.X.shape[1])
        self.priors.for_delta(1.0, rows.basis.shape[1])

    def _checked(self, *arguments: Any) -> ModelData:
        rows = as_rows(*arguments)
        if len(rows.X) == 0:
            raise ValueError("X has no rows.")
        check_values(get_family(self.family), rows)
        return rows

    def predict(
        self,
        draws: Mapping[str, Any],
        X: Any,
        basis: Any,
        *,
        offset: Any = 0.0,
        trials: Any = 1,
        scale: str = "response",
        level: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Summarise predictions at new sites, in memory that does not grow with sites times draws.

        Args:
            draws: Posterior draws by site, with draws on the first axis.
            X: (n, p) covariates. A data frame's index is kept.
            basis: (n, rank) values of the training basis at the new sites.
            offset: A scalar or (n,).
            trials: A scalar or (n,), for the binomial families.
            scale: "link" for the linear predictor, "response" for the expected response, or "observation"
                for a new response, noise included.
            level: The probability within the interval.
            seed: Seeds the noise of new observations.

        Returns:
            A frame of n rows with the columns mean, sd, lower and upper.
        """
        if scale not in summaries.SCALES:
            raise ValueError(f"scale must be one of {', '.join(summaries.SCALES)}, not {scale!r}.")
        family, rows = get_family(self.family), as_rows(X, basis, None, offset, trials, None)
        check_values(family, rows)
        if missing := [name for name in ("beta", "delta", *family.parameters) if name not in draws]:
            raise ValueError(f"draws lacks {', '.join(missing)}, which the {family.name} model needs.")
        sites = {name: np.asarray(draws[name], np.float64) for name in ("beta", "delta", *family.parameters)}
        for name, site, matrix in (("X", "beta", rows.X), ("basis", "delta", rows.basis)):
            if sites[site].shape[1:] != matrix.shape[1:]:
                raise ValueError(
                    f"{name} has {matrix.shape[1]} columns, "
                    f"but the draws of {site} have shape {sites[site].shape}."
                )
        table = pd.DataFrame(_summaries(family, rows, sites, scale, level, seed), columns=summaries.COLUMNS)
        return table.set_axis(X.index) if isinstance(X, pd.DataFrame | pd.Series) else table


def _summaries(
    family: Family, rows: ModelData, sites: dict[str, np.ndarray], scale: str, level: float, seed: int
) -> np.ndarray:
    """The mean, sd and interval at each row, shape (n, 4), from draws (S, ...) of the `sites`."""
    coefficients = np.hstack([sites.pop("beta"), sites.pop("delta")])
    centre, matrices = coefficients.mean(axis=0), (np.asarray(rows.X), np.asarray(rows.basis))
    factors, root = np.linalg.qr(coefficients - centre)
    offset, trials = (np.broadcast_to(column, len(rows.X)) for column in (rows.offset, rows.trials))
    follows_link = scale == "link" or scale == "response" and family.mean_follows_link
    is_normal = follows_link and summaries.look_normal(coefficients)

    def summarise(chunk: np.ndarray, size: int) -> np.ndarray:
        chunk, random = chunk[:size], np.random.default_rng([seed, chunk[0]])
        design = np.hstack([matrix[chunk] for matrix in matrices], dtype=float)
        mean, loadings = design @ centre + offset[chunk], design @ root.T

        def on_scale(eta: np.ndarray) -> np.ndarray:
            if scale == "observation":
                return family.draw(random, eta, sites, trials[chunk, None])
            return eta if scale == "link" else family.mean(eta, sites, trials[chunk, None])

        if is_normal:
            sd = np.linalg.norm(loadings, axis=1) / np.sqrt(len(factors) - 1)
            return summaries.summarise_normal(mean, sd, level, on_scale)
        return summaries.summarise_draws(on_scale(mean[:, None] + loadings @ factors.T), level)

    none = summaries.summarise_draws(factors.T[:0], level)
    return np.concatenate([none, *summaries.in_threads(summarise, len(rows.X))])
