"""`SpatialGLMM`: a spatial regression described by a formula and column names."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sivi_numpyro.regression import cross_validation, fitting
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.observations import Observations
from sivi_numpyro.regression.options import Options
from sivi_numpyro.regression.preparation import ModelCall, model_call, prepare
from sivi_numpyro.regression.settling import settled


@dataclass(frozen=True)
class SpatialGLMM(Options):
    """A generalised linear mixed model: a sum of terms, with a Matérn field if it has coordinates.

    Args:
        formula: Such as "count ~ forest + s(altitude) + (1 | observer)". Besides fixed effects it may hold
            `s(x)`, `(1 + x | g)`, `field(...)`, `areas(id)` and `offset(...)`.
            Names with spaces go in backticks.
        family: Any family of `BasisSGLMM`; "delta_gamma", "delta_lognormal", "delta_poisson_link_gamma" or
            "hurdle_negbinomial"; "occupancy"; or a mapping from each value of `source` to a family.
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
        smoothness: Of the Matérn covariance, up to 2.5. The default is the exponential covariance.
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
        parts = prepare(spec, seen, seen.table, padded=True)
        return fitting.fit(
            spec, parts, seed=seed, method=method, num_draws=num_draws, progress_bar=progress_bar
        )

    def cross_validate(
        self,
        frame: Any,
        *,
        folds: int | str = 5,
        blocked: bool = False,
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
            level: The probability within the prediction intervals.
            seed, method, progress_bar: As in `fit`; the seed also draws the folds.

        Returns:
            `fold`, `observed`, `mean`, `sd`, `lower`, `upper` and `log_score` (the negative log predictive
            density, so lower is better) on the index of `frame`, missing in rows that cannot be used.
        """
        options = {"seed": seed, "method": method, "num_draws": 2000, "progress_bar": progress_bar}
        return cross_validation.cross_validate(*settled(self, frame), folds, blocked, level, options)

    def numpyro_model(self, frame: Any) -> ModelCall:
        """The `(model, args, kwargs)` that `fit` would use, in standard units, for any NumPyro inference."""
        spec, table = settled(self, frame)
        seen = Observations.of(spec, table)
        return model_call(prepare(spec, seen, seen.table, padded=False))

    def columns(self, available: Iterable[str], *, response: bool = True) -> list[str]:
        """The columns this names. `available` settles whether an odd offset is a column or an expression."""
        skipped = () if response else ("response", "weights")
        roles = self.roles(list(available))
        return list(dict.fromkeys(name for role, names in roles if role not in skipped for name in names))
