"""`SpatialGLMM`: a spatial regression described by a formula and column names."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from sivi_numpyro.formula import syntax
from sivi_numpyro.formula.columns import as_pandas, labels, numbers
from sivi_numpyro.formula.coordinates import Coordinates
from sivi_numpyro.gis import crs as systems
from sivi_numpyro.gis import polygons
from sivi_numpyro.gis.frames import FROM_GEOMETRY, Siting, crs_to_fit_in
from sivi_numpyro.gis.geometries import are_polygons, with_wkt
from sivi_numpyro.gis.optional import has_geometry
from sivi_numpyro.regression import cross_validation, fitting
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.observations import Observations
from sivi_numpyro.regression.options import Options, blaming
from sivi_numpyro.regression.preparation import ModelCall, model_call, prepare
from sivi_numpyro.spatial.graphs import compare_with_polygons


@dataclass(frozen=True)
class SpatialGLMM(Options):
    """A generalised linear mixed model: a sum of terms, with a Matérn field if it has coordinates.

    Args:
        formula: Such as "count ~ forest + s(altitude) + (1 | observer)". Besides fixed effects it may hold
            `s(x)`, `(1 + x | g)`, `field(...)`, `areas(id)` and `offset(...)`.
            Names with spaces go in backticks.
        family: Any family of `BasisSGLMM`, or "delta_gamma", "delta_lognormal" or "hurdle_negbinomial".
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

    Example:
        spec = SpatialGLMM("count ~ forest", family="negbinomial", coords=("lon", "lat"))
        spec.fit(survey).predict(grid)
    """

    def __post_init__(self) -> None:
        # Only plain values can be saved with a fit.
        if not isinstance(self.crs, str | None):
            object.__setattr__(self, "crs", systems.as_text(self.crs))
        if has_geometry(shapes := with_wkt(self.neighbours)):
            object.__setattr__(self, "neighbours", self._touching(shapes))
        elif not isinstance(self.neighbours, pd.DataFrame) and hasattr(self.neighbours, "neighbors"):
            object.__setattr__(self, "neighbours", dict(self.neighbours.neighbors))
        super().__post_init__()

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
        spec, table = self._settled(frame)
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
        return cross_validation.cross_validate(*self._settled(frame), folds, blocked, level, options)

    def numpyro_model(self, frame: Any) -> ModelCall:
        """The `(model, args, kwargs)` that `fit` would use, in standard units, for any NumPyro inference."""
        spec, table = self._settled(frame)
        seen = Observations.of(spec, table)
        return model_call(prepare(spec, seen, seen.table, padded=False))

    def columns(self, available: Iterable[str], *, response: bool = True) -> list[str]:
        """The columns this names. `available` settles whether an odd offset is a column or an expression."""
        skipped = () if response else ("response", "weights")
        roles = self.roles(list(available))
        return list(dict.fromkeys(name for role, names in roles if role not in skipped for name in names))

    @property
    def area_column(self) -> str:
        """The column that names the areas of `areas(id)`, by which polygons are matched to rows."""
        named = list({call.arguments for call in self.side.calls if call.function == "areas"})
        if len(named) != 1 or len(named[0]) != 1 or len(names := syntax.columns_in(named[0][0])) != 1:
            raise ValueError("polygons need one term such as areas(id) in the formula, to name their column")
        return names[0]

    def _touching(self, areas: Any) -> dict[Any, list[Any]]:
        with blaming("neighbours"):
            return polygons.neighbours(areas, self.area_column)

    def _refuse_positions(self, frame: pd.DataFrame) -> None:
        """libpysal numbers areas from 0 by default, which would give each area the next one's neighbours."""
        graph = {label for pair in self.neighbours or () for label in pair}
        if graph and graph == set(map(str, range(len(graph)))):
            for call in self.calls:
                if call.function == "areas" and (name := syntax.columns_in(call.arguments[0])[0]) in frame:
                    own = set(labels(frame[name]))
                    if "0" not in own and str(len(graph)) in own:
                        raise ValueError(
                            f"neighbours numbers the areas by position from 0, but {name} runs to "
                            f"{len(graph)}; build the graph after set_index({name!r})"
                        )

    def _settled(self, frame: Any) -> tuple["SpatialGLMM", pd.DataFrame]:
        """This with the options that the frame's geometry or the CRS supply, and the table to fit."""
        spec, frame = self, as_pandas(frame)
        if "neighbours" in self.needs and self.neighbours is None:
            frame = with_wkt(frame)
        elif self.neighbours is not None:
            with suppress(ValueError):
                compare_with_polygons(self.neighbours, frame, self.area_column)
        if has_geometry(frame):
            of_areas = "neighbours" in self.needs and are_polygons(frame)
            if of_areas and self.neighbours is None:
                spec = replace(spec, neighbours=frame)
            wants_sites = not of_areas or "coords" in self.needs or self.rank or self.range
            # A formula that removes the field needs no sites, and so no CRS.
            if self.coords is None and wants_sites and "coords" in replace(spec, coords=FROM_GEOMETRY).needs:
                spec = replace(spec, coords=FROM_GEOMETRY, crs=self.crs or crs_to_fit_in(frame))
        for name, call in spec.needs.items():
            if getattr(spec, name) is None:
                kind = "points" if name == "coords" else "polygons"
                raise ValueError(f"{call}: it needs the option {name}, or a GeoDataFrame of {kind}")
        spec._refuse_positions(frame)
        if spec.coords is None:
            if spec.rank or spec.range:
                raise ValueError("rank and range describe a field, and so need coords")
            return spec, frame
        table = Siting(spec.coords, spec.crs).table(frame, spec.coords)
        if (crs := systems.parse(spec.crs)) is not None and set(spec.coords) <= set(table.columns):
            if systems.turn(crs) not in (None, 360):
                raise ValueError(
                    "coords: the CRS is not in degrees; pass a GeoDataFrame without coords, or reproject"
                )
            if spec.coord_kind == "auto":
                spec = replace(spec, coord_kind="lonlat" if crs.is_geographic else "projected")
            axes = Coordinates.learn(spec.coords, spec.coord_kind, table).columns  # type: ignore[arg-type]
            if reason := systems.fault(crs, *(numbers(table[name]) for name in axes)):
                raise ValueError(f"coords: {reason}")
        return spec, table
