"""Fixed effects and offsets. They are learnt first, since the standard units depend on them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from sivi_numpyro.families.units import Units
from sivi_numpyro.formula.design import Design
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.terms.base import Prior, Term
from sivi_numpyro.terms.effect import Doubt, Draws, Effect, Inputs, Part, Seed
from sivi_numpyro.terms.gram_schmidt import GramSchmidt
from sivi_numpyro.terms.matrices import dot
from sivi_numpyro.terms.priors import bounds_of
from sivi_numpyro.validation import warn

# Weakly informative on standardised covariates, as in rstanarm.
BETA_SD = 2.5


class Fixed(Term):
    """Fixed effects: beta ~ Normal(0, 2.5), on orthogonal columns of unit sd, about the overall level.

    Attributes:
        names: The columns of the model matrix that get coefficients.
        term_sizes: Shape (columns, p), from beta to the size of each column's part in the linear predictor.
    """

    site = "beta"
    design: np.ndarray

    def __init__(self, formula: Design, table: pd.DataFrame, may_separate: bool) -> None:
        X = formula.finite(table)
        self.formula, self.orthogonal = formula, GramSchmidt.of(X, may_separate)
        kept, matrix = self.orthogonal.kept, self.orthogonal.matrix
        self.design, self.shape = X @ matrix, (len(kept),)
        self.names = [formula.names[j] for j in kept]
        self.term_sizes = X.std(axis=0)[:, None] * matrix
        idle = np.setdiff1d(np.arange(X.shape[1]), kept)
        self.sizes = np.abs(X).max(axis=0)
        self.aliases = matrix[kept] @ np.linalg.lstsq(self.design, X[:, idle], rcond=None)[0]
        self.filling = _filling(X[:, kept], self.orthogonal)
        self._warn_of_idle_columns(X, idle)

    def settle(self, units: Units, priors: Mapping[str, dist.Distribution]) -> None:
        """Fix the map to the user's coefficients, `origin + to_user @ beta`, and take their priors."""
        matrix, constant = self.orthogonal.matrix[self.orthogonal.kept], self.orthogonal.constant
        self.to_user = units.link * matrix
        self.origin = np.zeros(len(matrix)) if constant is None else units.level * matrix @ constant
        self.given = {j: priors[name] for j, name in enumerate(self.names) if name in priors}
        for j, prior in self.given.items():
            if np.isfinite(bounds_of(prior)).any():
                raise ValueError(
                    f"priors: that of the coefficient {self.names[j]} must allow every real value"
                )

    def prior(self) -> Prior:
        if not self.given:
            return Prior(BETA_SD)
        scales = np.array([getattr(prior, "scale", np.inf) for prior in self.given.values()], float)
        root = self.to_user[list(self.given)] / scales[:, None]
        return Prior(BETA_SD, factor=self._exchange_priors, curvature=root.T @ root)

    def _exchange_priors(self, beta: Array) -> Array:
        """The user's marginal prior in place of the default one. The rest keep their default, given these."""
        chosen = list(self.given)
        values = self.origin[chosen] + dot(self.to_user[chosen], beta)
        directions = np.linalg.qr(self.to_user[chosen].T)[0].T
        given = sum(prior.log_prob(values[k]) for k, prior in enumerate(self.given.values()))
        return given + jnp.sum(dot(directions, beta) ** 2) / (2 * BETA_SD**2)

    def given_values(self, beta: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Draws `beta` (S, p) from the default prior, given `values` (S, k) for those with the user's."""
        chosen = list(self.given)
        shortfall = values - self.origin[chosen] - beta @ self.to_user[chosen].T
        return beta + shortfall @ np.linalg.pinv(self.to_user[chosen], rcond=0).T

    def effect(self, draws: Mapping[str, np.ndarray]) -> "FixedEffect":
        beta = Draws("beta", self.origin + draws["beta"] @ self.to_user.T, {"term": self.names}, self.names)
        return FixedEffect(
            name="formula",
            design=self.formula,
            beta=beta,
            aliases=self.aliases,
            sizes=self.sizes,
            filling=self.filling,
        )

    def _warn_of_idle_columns(self, X: np.ndarray, idle: np.ndarray) -> None:
        factors, kept = self.formula.factors, self.orthogonal.kept
        causes = {factor.name: "has only one level" for factor in factors if len(factor.levels or ()) == 1}
        for j, parts in zip(idle, np.abs(self.aliases.T) * self.sizes[kept], strict=True):
            name = self.formula.names[j]
            others = [self.names[k] for k in np.flatnonzero(parts > 1e-6 * parts.max(initial=0))]
            # Cubic spline bases sum to one by design, so losing their last column is no news.
            if not (re.match(r"c[rsc]\(", name) and "Intercept" in others):
                causes[name] = (
                    "is constant" if np.ptp(X[:, j]) == 0 else f"is collinear with {', '.join(others)}"
                )
        if causes:
            warn(f"Left out of the fit: {'; '.join(f'{name} {cause}' for name, cause in causes.items())}.")


def _filling(X: np.ndarray, orthogonal: GramSchmidt) -> np.ndarray | None:
    """The mixture of the columns of `X` (n, p) that is constant, and those columns' means; shape (2, p)."""
    if orthogonal.constant is None:
        return None
    constant = orthogonal.matrix[orthogonal.kept] @ orthogonal.constant
    return np.array([constant, X.mean(axis=0) * (abs(constant) * np.abs(X).max(axis=0) > 1e-6)])


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedEffect(Effect):
    """The fixed effects.

    Attributes:
        aliases: Shape (p, idle), how the columns without coefficients followed from the others in training.
        sizes: The largest absolute value of every column in training. Both are None in files of version 1.
        filling: See `_filling`. Without an intercept, a level that had no data would get a link of zero,
            which depends on the response's unit. It gets the mean of the other levels instead.
    """

    kind, shown = "fixed", False
    design: Design
    beta: Draws
    aliases: np.ndarray | None = None
    sizes: np.ndarray | None = None
    filling: np.ndarray | None = None

    @cached_property
    def _kept(self) -> np.ndarray:
        return np.isin(self.design.names, self.beta.rows)

    @cached_property
    def _factored(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean (p,), and two factors of the deviations (p, S).

        Coefficients of columns far from zero cancel the intercept, but only the first factor needs float64.
        """
        mean = self.beta.values.mean(axis=0)
        whitened, root = np.linalg.qr(self.beta.values - mean)
        return mean, root.T, np.ascontiguousarray(whitened.T, np.float32)

    def slope(self, covariate: Expression) -> np.ndarray:
        """Draws (S,) of the fixed coefficient of `covariate`, however either was centred or scaled."""
        per = {one.name: one.per(covariate) for one in self.design.factors}
        return self.beta.values @ np.array([per.get(name, 0.0) for name in self.beta.rows])

    def read(self, table: pd.DataFrame) -> Inputs:
        return {"X": self.design(table)}

    def part(self, rows: Inputs, seed: Seed) -> Part:
        X, (mean, root, whitened) = rows["X"][:, self._kept], self._factored
        if self.filling is not None and not self._kept.all():
            constant, means = self.filling
            X = X + np.outer((1 - X @ constant) * self._inestimable(rows["X"]).any(axis=1), means)
        return Part(X @ mean, (X @ root).astype(np.float32) @ whitened)

    def doubts(self, rows: Inputs) -> list[Doubt]:
        X, names = rows["X"], np.array(self.design.names, object)
        bad = ~np.isfinite(X)
        doubts = [
            Doubt(bad[:, j], f"{names[j]} is not a finite number", True) for j in np.flatnonzero(bad.any(0))
        ]
        if self.aliases is not None:
            is_off = self._inestimable(np.where(bad, np.nan, X))
            for k, name in enumerate(names[~self._kept]):
                reason = f"the prediction is not estimable, since the data say nothing of {name}"
                doubts.append(Doubt(is_off[:, k], reason))
        return doubts

    def _inestimable(self, X: np.ndarray) -> np.ndarray:
        """Where (n, idle) a column without a coefficient does not follow the others as it did in training."""
        assert self.aliases is not None and self.sizes is not None
        kept, idle = X[:, self._kept], X[:, ~self._kept]
        scale = np.abs(kept) @ np.abs(self.aliases) + self.sizes[~self._kept]
        return abs(idle - kept @ self.aliases) > 1e-6 * scale


@dataclass(frozen=True, eq=False, kw_only=True)
class Offset(Effect):
    """A known part of the linear predictor."""

    kind, shown = "offset", False
    values: Expression

    def read(self, table: pd.DataFrame) -> Inputs:
        return {"offset": self.values.numbers(table)}

    def part(self, rows: Inputs, seed: Seed) -> Part:
        return Part(rows["offset"], None)
