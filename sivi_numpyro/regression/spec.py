"""`SpatialGLMM`: a spatial regression described by a formula and column names."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.families.base import Family
from sivi_numpyro.formula.parsing import Side, parse_side, split
from sivi_numpyro.regression import simulation
from sivi_numpyro.regression.building import fitting
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.building.preparation import ModelCall, model_call, prepare
from sivi_numpyro.regression.building.settling import settled
from sivi_numpyro.regression.checking import cross_validation
from sivi_numpyro.regression.checking.folds import Folding
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.options import Spec
from sivi_numpyro.terms.table import functions
from sivi_numpyro.validation import blaming


@dataclass(frozen=True)
class SpatialGLMM(Spec):
    """A generalised linear mixed model: a sum of terms, with a Matérn field if it has coordinates.

    Args:
        formula: Such as "count ~ forest + s(altitude) + (1 | observer)". Besides fixed effects it may hold
            `s(x)`, `(1 + x | g)`, `field(...)`, `areas(id)` and `offset(...)`.
            Names with spaces go in backticks. The response may be `Surv(time, event)`.
        family: Any family of `BasisSGLMM`; "delta_gamma", "delta_lognormal", "delta_poisson_link_gamma" or
            "hurdle_negbinomial"; "occupancy", "ordinal" or "ordered_beta"; or a mapping from each value
            of `source` to a family.
        coords: The two coordinate columns: (x, y), or (longitude, latitude). They bring a static field.
            So does a GeoDataFrame without them, unless its polygons are those of `areas(id)`.
        coord_kind: "lonlat" for degrees, "projected" to use them as given, or "auto", which takes degrees
            when the columns are named like longitude and latitude and their values could be.
        crs: That of `coords`, such as "EPSG:32609", so that GIS data in any other can be predicted. Without
            `coords`, geometries are reprojected to it; by default they keep their own.
        offset: A column, or an expression such as "log(seconds)", added on the link scale.
        trials: The column of binomial trials.
        weights: A column that multiplies the rows' log-likelihoods: a weight of 2 counts a row twice.
        groups: Columns that each get a random intercept.
        nugget: Whether each site has independent noise on the link scale.
        rank: The number of basis functions. By default it follows the number of sites, up to 300.
        range: Fixes the static field's range, in kilometres for degrees, else in the coordinates' unit.
            By default it is inferred.
        smoothness: Of the Matérn covariance, up to 2.5. By default 0.5, the exponential covariance, or 1.5
            for the broad part of a field of two scales.
        neighbours: For `areas(id)`: a table with two columns of labels, a row for each pair of neighbours;
            a libpysal graph; or a GeoDataFrame of polygons. By default, the fitted table's own polygons.
        priors: Maps rows of the summary to NumPyro distributions, or text such as "Normal(0, 2)", in the
            summary's units.
        formulas: Maps a part of the family, or any of its parameters, to a formula such as "~ gear". A
            parameter's is on its log or logit, and has a field only if it writes `field()`.
        link: "cloglog" or "probit", in place of the logit.
        site: For "occupancy", the column that names the site of each visit.
        source: The column that says which of several families a row follows.
        domain: A polygon, or a GeoDataFrame of them in any CRS, that fields do not cross.
        left_censored, right_censored: A column that is true where the response is only a limit: the value
            is at most that, or above it. A response of text such as "<1.9" or ">100" needs no such column.
        classes: For "ordinal", from the lowest. By default those of an ordered categorical, or whole numbers.

    Example:
        spec = SpatialGLMM("count ~ forest", family="negbinomial", coords=("lon", "lat"))
        spec.fit(survey).predict(grid)
    """

    def fit(
        self,
        frame: Any,
        *,
        seed: int = 0,
        method: Any = "sivi",
        num_draws: int = 2000,
        progress_bar: bool = True,
    ) -> FittedGLMM:
        """Fit to a pandas, polars or geopandas frame. `method` is passed to `sivi_numpyro.fit`.

        Rows with missing values are dropped. That, and each reason not to trust the fit, is a `FitWarning`.
        """
        spec, table = settled(self, frame)
        seen = Observations.of(spec, table)
        options: dict[str, Any] = {"method": method, "num_draws": num_draws, "progress_bar": progress_bar}
        return fitting.fit(spec, seen, seen.table, seed=seed, **options)

    def simulate(
        self,
        frame: Any,
        *,
        values: Mapping[str, float] | pd.Series | None = None,
        num_draws: int = 500,
        scale: str = "observation",
        seed: int = 0,
    ) -> np.ndarray:
        """Responses (num_draws, rows) from the model before any fit, for power analyses and prior checks.

        Args:
            frame: The rows of the survey. If it has the response, the default priors take their level and
                unit from that, as in `fit`; otherwise these are 0 and 1.
            values: Maps rows of the summary to numbers in its units, as a column of one does. The rest are
                drawn from their priors.
            scale: As in `predict`. With one seed, "response" gives the means of the same observations.
        """
        given = {} if values is None else dict(values)
        return simulation.from_priors(*settled(self, frame), given, num_draws, scale, seed)

    def cross_validate(
        self,
        frame: Any,
        *,
        folds: int | str = 5,
        blocked: bool = False,
        forward: str | None = None,
        level: float = 0.95,
        seed: int = 0,
        method: Any = "sivi",
        progress_bar: bool = False,
    ) -> pd.DataFrame:
        """Predict each row as a new observation, from a fit that left its fold out.

        Args:
            frame: As in `fit`.
            folds: The number of folds, or the name of a column that assigns them.
            blocked: Whether folds are made of spatial blocks instead of random rows.
            forward: A column of times. Each of its last `folds` values is then predicted from earlier ones.
            level: The probability within the prediction intervals.
            seed, method, progress_bar: As in `fit`; the seed also draws the folds.

        Returns:
            `fold`, `observed`, `mean`, `sd`, `lower`, `upper` and `log_score` (the negative log predictive
            density, so lower is better) on the index of `frame`, missing in rows that cannot be used.
        """
        options = {"seed": seed, "method": method, "num_draws": 2000, "progress_bar": progress_bar}
        return cross_validation.cross_validate(
            *settled(self, frame), Folding(folds, blocked, forward, seed), level, options
        )

    def numpyro_model(self, frame: Any) -> ModelCall:
        """The `(model, args, kwargs)` that `fit` would use, in standard units, for any NumPyro inference."""
        spec, table = settled(self, frame)
        seen = Observations.of(spec, table)
        return model_call(prepare(spec, seen, seen.table, padded=False))

    def columns(self, available: Iterable[str], *, response: bool = True) -> list[str]:
        """The columns this names. `available` settles whether an odd offset is a column or an expression."""
        skipped = () if response else ("response", "weights", "censoring")
        roles = self.roles(list(available))
        return list(dict.fromkeys(name for role, names in roles if role not in skipped for name in names))

    def offsets(self, name: Any = None, available: Iterable[str] | None = None) -> list[str]:
        """The expression of each offset, given the `available` columns: in the part `name`, or the main one.

        Both `offsets(available)` and `offsets(name, available)` are accepted.
        """
        if available is None:
            name, available = None, name
        if name is None:
            name = next(role.name for role in self.likelihood.roles.values() if role.takes_offset)
        return super().offsets(name, list(available))

    @property
    def side(self) -> Side:
        """The right side of the main formula, with the field that `coords` brings."""
        field = "field() + " if self.coords else ""
        return parse_side(field + split(self.formula)[1], functions())

    @property
    def families(self) -> dict[str, Family]:
        """The family of each part that is fitted on its own, by its name. A lone one has no name."""
        return {one.name: one.family for one in self.likelihood.components}


def cross_validate(
    models: Any,
    frame: Any,
    *,
    folds: int | str = 5,
    blocked: bool = False,
    forward: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    method: Any = "sivi",
    progress_bar: bool = False,
) -> pd.DataFrame:
    """Rank models by their held-out log score, on the same folds of the rows that all of them can use.

    Args:
        models: Maps names to a `SpatialGLMM` or a fit of one. They must have the same response.
        frame, folds, blocked, forward, level, seed, method, progress_bar: As in `SpatialGLMM.cross_validate`.

    Returns:
        A row for each model, the best first: the mean `log_score` of a row (lower is better) and its `se`;
        its `difference` from the best and the `difference_se` of that, from paired rows; the `coverage` of
        the prediction intervals; and the number of `rows`. Errors count blocks, where rows came in blocks.
    """
    if not (isinstance(models, Mapping) and models):
        raise ValueError('models must map names to models, such as {"plain": spec, "spatial": other}')
    specs = {}
    for name, model in models.items():
        if not isinstance(spec := getattr(model, "spec", model), Spec):
            raise ValueError(f"models: {name} must be a SpatialGLMM or its fit, not {type(model).__name__}")
        with blaming(str(name)):
            specs[str(name)] = settled(spec, frame)
    options = {"seed": seed, "method": method, "num_draws": 2000, "progress_bar": progress_bar}
    return cross_validation.compare(specs, Folding(folds, blocked, forward, seed), level, options)
