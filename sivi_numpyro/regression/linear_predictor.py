"""`LinearPredictor`: a formula on a table, for use inside any NumPyro model."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpyro import handlers

from sivi_numpyro.families.units import Units
from sivi_numpyro.formula import columns
from sivi_numpyro.formula.parsing import one_sided
from sivi_numpyro.regression.building.padding import tiled
from sivi_numpyro.regression.building.preparation import learn, require_parameters
from sivi_numpyro.regression.building.settling import settled
from sivi_numpyro.regression.building.term_sum import own_draws
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.options import Spec
from sivi_numpyro.regression.predicting.predictor import Predictor
from sivi_numpyro.terms.matrices import multiply
from sivi_numpyro.validation import blaming, require_positive

_OF_A_RESPONSE = (
    *("formula", "family", "trials", "weights", "formulas", "link", "site", "source"),
    *("left_censored", "right_censored", "classes"),
)


class LinearPredictor:
    """A sum of terms, with no response and no family. Call it inside a NumPyro model, outside any plate.

    Args:
        formula: The right side of a formula of `SpatialGLMM`, such as "~ s(depth) + field(time=year)".
        frame: A pandas, polars or geopandas frame, with no missing values in the columns used.
        name: Starts the names of its sites, so that several can live in one model.
        level, unit: Where the linear predictor lies, and how much it varies, roughly. The default priors
            are about that level and in that unit, so the defaults suit a log or logit link.
        **options: Those of `SpatialGLMM` that describe terms: `coords`, `coord_kind`, `crs`, `offset`,
            `groups`, `nugget`, `rank`, `range`, `smoothness`, `neighbours`, `domain` and `priors`.

    Example:
        ```python
        surface = LinearPredictor("~ s(depth)", tows, name="surface", coords=("x", "y"))

        def model(counts):
            numpyro.sample("counts", dist.Poisson(jnp.exp(surface())).to_event(1), obs=counts)

        surface.predict(fit(0, model, counts).draws, grid)
        ```
    """

    def __init__(
        self,
        formula: str,
        frame: Any,
        *,
        name: str = "eta",
        level: float = 0.0,
        unit: float = 1.0,
        **options: Any,
    ) -> None:
        allowed = [one.name for one in fields(Spec) if one.name not in _OF_A_RESPONSE]
        if unknown := [option for option in options if option not in allowed]:
            raise TypeError(
                f"LinearPredictor has no option {unknown[0]}; its options are {', '.join(allowed)}"
            )
        if not (isinstance(name, str) and name):
            raise ValueError(f"name must be text, not {name!r}")
        if not (isinstance(level, int | float | np.number) and np.isfinite(level)):
            raise ValueError(f"level must be a finite number, not {level!r}")
        self.name, units = name, Units(1.0, float(level), require_positive("unit", unit))
        self._spec, table = settled(_OneSided(formula, **options), frame)
        table = columns.select(table, self._spec.roles(list(table.columns)))
        if len(table) == 0:
            raise ValueError("the table has no rows")
        for column, missing in table.isna().items():
            if missing.any():
                where = columns.first_row(table.index, missing.to_numpy())
                raise ValueError(f"{column} is missing in {where}; drop such rows here and in the response")
        self._sum = learn(self._spec, "", table, table, units)
        require_parameters("priors", dict(self._spec.priors), {"": self._sum})
        self._designs = self._sum.designs
        self._tiled = [tiled(design) for design in self._designs]

    def __call__(self) -> Array:
        """Sample its coefficients, and return its value at each row of the table, shape (rows,)."""
        with _outside_plates(self.name), handlers.scope(prefix=self.name, divider="_"):
            sampled = self._sum.sample()
        pairs = zip(self._tiled, sampled.coefficients, strict=True)
        own: Any = sum(multiply(design, values)[rows] for (design, rows), values in pairs)
        own = self._sum.declared(sampled, self._designs, own)
        return self._sum.offset + self._sum.units.level + np.array([self._sum.units.link]) * own

    @property
    def notes(self) -> list[str]:
        """What it chose from the table that a reader of the fit should know."""
        return self._sum.notes

    def summary(self, draws: Any, *, level: float = 0.95) -> pd.DataFrame:
        """As `FittedGLMM.summary`.

        Args:
            draws: A `Posterior`, or draws (S, ...) by site, as from `MCMC.get_samples` or a guide's
                `sample_posterior`.
        """
        return self._fitted(draws).summary(level=level)

    def predict(self, draws: Any, frame: Any, **options: Any) -> Any:
        """As `FittedGLMM.predict`, for the linear predictor itself."""
        return self._fitted(draws).predict(frame, scale="link", **options)

    def predict_draws(self, draws: Any, frame: Any, **options: Any) -> np.ndarray:
        """As `FittedGLMM.predict_draws`: shape (S, rows), and joint with the draws of every other site."""
        return self._fitted(draws).predict_draws(frame, scale="link", **options)

    def effect(self, draws: Any, term: str, frame: Any = None, **options: Any) -> Any:
        """As `FittedGLMM.effect`."""
        return self._fitted(draws).effect(term, frame, **options)

    def __repr__(self) -> str:
        return f"LinearPredictor({self._spec.formula!r}, {len(self._sum.offset)} rows, name={self.name!r})"

    def _fitted(self, draws: Any) -> FittedGLMM:
        effects = self._sum.effects(own_draws(self._sites(getattr(draws, "draws", draws)), ""))
        return FittedGLMM(
            spec=self._spec,
            predictors=[Predictor("", effects, [], stream=self.name)],
            num_rows=len(self._sum.offset),
            num_chains=1,
            method="",
            problems=(),
            notes=tuple(self.notes),
        )

    def _sites(self, draws: Any) -> dict[str, Any]:
        """Draws of all its sites, without its name. A guide may give those of the latents alone."""
        if not isinstance(draws, Mapping):
            raise TypeError(f"draws must be a Posterior or a dict of draws, not {type(draws).__name__}")
        latents: list[str] = []

        def run(given: dict[str, Any]) -> dict[str, Any]:
            trace = handlers.trace(handlers.substitute(handlers.seed(self._sum.sample, 0), given)).get_trace()
            latents[:] = [
                site for site, one in trace.items() if one["type"] == "sample" and not one["is_observed"]
            ]
            return {
                site: one["value"]
                for site, one in trace.items()
                if site in latents or one["type"] == "deterministic"
            }

        shapes = jax.eval_shape(run, {})
        found = {site: draws[key] for site in shapes if (key := f"{self.name}_{site}") in draws}
        # The coefficients themselves are enough, and are all that draws from earlier releases share.
        reported = [site for site in shapes if not site.endswith("_latent")]
        needed = reported if set(reported) <= set(found) else latents
        for site in needed:
            if site not in found:
                raise ValueError(
                    f"draws has no site {self.name}_{site}; was {self.name} called in that model?"
                )
            if np.shape(found[site])[1:] != shapes[site].shape or not np.ndim(found[site]):
                raise ValueError(
                    f"draws of {self.name}_{site} have shape {np.shape(found[site])}, and need one axis of "
                    f"draws before {shapes[site].shape}"
                )
        return (
            found if needed is reported else jax.jit(jax.vmap(run))({site: found[site] for site in latents})
        )


@dataclass(frozen=True)
class _OneSided(Spec):
    @property
    def _halves(self) -> tuple[str, str]:
        with blaming("formula"):
            return "", one_sided(self.formula)


class _outside_plates(handlers.Messenger):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["cond_indep_stack"]:
            raise ValueError(
                f"{self.name} was called inside the plate {msg['cond_indep_stack'][0].name!r}, which would "
                "repeat its coefficients. Call it before the plate, and use its value inside."
            )
