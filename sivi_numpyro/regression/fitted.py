"""A fitted regression: its summary, checks and predictions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sivi_numpyro.diagnostics import inference_data
from sivi_numpyro.diagnostics.draws import summarise
from sivi_numpyro.files import PathLike
from sivi_numpyro.formula import columns, syntax
from sivi_numpyro.formula.coordinates import Coords
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.gis.crs import LONLAT
from sivi_numpyro.gis.frames import Siting
from sivi_numpyro.gis.optional import is_raster
from sivi_numpyro.inference.posterior import Posterior
from sivi_numpyro.regression import rows, simulation, storage
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.checking import residuals
from sivi_numpyro.regression.options import Spec
from sivi_numpyro.regression.predicting import (
    detections,
    effects,
    fragile_means,
    marginals,
    prediction,
    totals,
)
from sivi_numpyro.regression.predicting.new_rows import NewRows
from sivi_numpyro.regression.predicting.outcome import Outcome
from sivi_numpyro.regression.predicting.predictor import Predictor, in_part
from sivi_numpyro.regression.reading import Reading
from sivi_numpyro.spatial.bases.eigenbasis import Kriging
from sivi_numpyro.terms.effect import find_all
from sivi_numpyro.terms.time.clock import Clock
from sivi_numpyro.validation import warn


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedGLMM:
    """The result of `SpatialGLMM.fit` or `load`.

    Attributes:
        spec: What was fitted.
        num_rows: The number of rows that were used.
        method: The name of the method of inference.
        stages, route: The stages of that method that ran, and the same in words with the chains' R-hat.
        notes: Facts that matter when reading the summary, but are no reason to distrust the fit.
        posterior: The `Posterior` of the NumPyro model in standard units, with that model and its
            arguments. It is None in a loaded fit, since files hold no training table.
        readings: How each source's response was read, so that later tables are read alike.
    """

    spec: Spec
    predictors: list[Predictor]
    num_rows: int
    num_chains: int
    method: str
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    stages: tuple[str, ...] = ()
    route: str = ""
    posterior: Posterior | None = None
    readings: dict[str, Reading] | None = None
    _seen: Observations | None = None
    _pointwise: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None

    @property
    def coords(self) -> tuple[str, str] | None:
        """The coordinate columns, longitude first; None if no term uses any."""
        return next(((one.x, one.y) for one in find_all(self.predictors, Coords)), None)

    @property
    def coord_kind(self) -> str | None:
        """How the coordinates were read: "lonlat" or "projected"; None if no term uses any."""
        return next((one.kind for one in find_all(self.predictors, Coords)), None)

    @property
    def crs(self) -> str | None:
        """That of the coordinates, as a code or WKT; None if it is unknown."""
        return self.spec.crs or (LONLAT if self.coord_kind == "lonlat" else None)

    @cached_property
    def siting(self) -> Siting:
        """How GeoDataFrames and rasters become tables for this fit."""
        coded = set(self.columns_for(scale="observation")) - set(self.factor_columns)
        for one in find_all(self.predictors, Expression):
            if one.levels and all(level.lstrip("-").isdecimal() for level in one.levels):
                coded.update(one.columns)
        return Siting(self.coords, self.crs, coded)

    @property
    def predictor(self) -> Predictor:
        """The first of `predictors`."""
        return self.predictors[0]

    @property
    def rank(self) -> int:
        """The number of basis functions of the first field, or 0 if there is none."""
        return next((one.projection.shape[1] for one in find_all(self.predictors, Kriging)), 0)

    @property
    def terms(self) -> list[str]:
        """The names that `effect` takes."""
        return list(effects.by_name(self.predictors))

    @property
    def columns(self) -> list[str]:
        """The columns that `predict` reads. New binomial observations need the trials as well."""
        return self.columns_for()

    @property
    def factor_columns(self) -> list[str]:
        """The columns that any prediction reads as categories or dates, and never as numbers."""
        pieces = list(find_all(self.predictors, Expression))
        numeric = {name for one in pieces for name in one.columns if name not in one.label_columns}
        others = {*numeric, *(self.coords or ()), self.spec.trials}
        return [name for name in self.columns_for(scale="observation") if name not in others]

    def kind_of(self, column: str) -> str:
        """How the fit reads a column: as a "factor", as the "time" of a process, or as a "number" or date."""
        pieces = list(find_all(self.predictors, Expression))
        numbers = {*(self.coords or ()), self.spec.trials, *(name for one in pieces for name in one.units)}
        if column not in numbers or any(one.has_levels_of(column) for one in pieces):
            return "factor"
        is_time = any(column in clock.time.columns for clock in find_all(self.predictors, Clock))
        return "time" if is_time else "number"

    def columns_for(
        self,
        *,
        field: bool = True,
        groups: bool = True,
        term: str | None = None,
        scale: str = "response",
        part: str | None = None,
        given_detections: bool = False,
    ) -> list[str]:
        """The columns that `predict` reads with these options, or that `effect` reads for `term`."""
        if term is not None:
            _, effect = effects.find(effects.by_name(self.predictors), in_part(part or "", term))
            return effect.displayed.columns
        outcome, left_out = Outcome(self.spec, self.predictors, scale, part), _left_out(field, groups)
        if given_detections:
            if not outcome.is_of_sites or scale != "response":
                raise ValueError(
                    "given_detections is for the occupancy of an occupancy model, on the response scale"
                )
            return [*self.columns_for(scale="observation"), *syntax.columns_in(self.spec.response)]
        kept = [one for p in self.predictors if p.part in outcome.names for one in p.effects]
        names = [name for effect in kept if effect.switch not in left_out for name in effect.columns]
        return list(dict.fromkeys([*names, *filter(None, (outcome.trials, outcome.key))]))

    def check(self) -> list[str]:
        """Reasons not to trust the fit, in plain words. The list is empty if every check passed."""
        return list(self.problems)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """The `mean`, `sd`, `lower` and `upper` of each coefficient and parameter, in the user's units.

        `range` is the distance at which a field's correlation falls to about 0.13, in kilometres for
        longitude and latitude; a field of two scales has `broad_range` and `fine_range`. The sds of terms
        are on the link scale.
        """
        table = {}
        for predictor in self.predictors:
            for quantity in predictor.quantities():
                draws = quantity.values.reshape(predictor.num_draws, -1)
                for k, row in enumerate(quantity.rows):
                    name = in_part(predictor.part, row)
                    table[f"{name} (model)" if name in table else name] = draws[:, k]
        return summarise(pd.DataFrame(table).rename_axis(columns="parameter"), level=level)

    def predict(
        self,
        frame: Any,
        *,
        scale: str = "response",
        level: float = 0.95,
        field: bool = True,
        groups: bool = True,
        exceed: float | None = None,
        seed: int = 0,
        part: str | None = None,
        given_detections: bool = False,
    ) -> Any:
        """Predict each row of a pandas, polars or geopandas frame, or each cell of an xarray raster.

        Args:
            frame: Has the covariates, coordinates, offset and groups of the fit.
            scale: "link" for the linear predictor, "response" for the expected response (a probability
                in the binomial family), or "observation" for a new observation. In a two-part family,
                "link" is the log of the expected response.
            level: The probability within the equal-tailed interval.
            field: Whether to include the fields, the areas and the nugget.
            groups: Whether to include random intercepts and slopes. A new level is drawn from their
                distribution.
            exceed: Adds the column `exceedance`, the probability of a value above this one on `scale`.
            seed: For whatever is drawn afresh.
            part: The name of one of several formulas, such as "presence", "detection" or "residual_sd", to
                predict that alone. An occupancy model predicts "occupancy" unless the scale is "observation".
            given_detections: Whether occupancy is given each site's own visits in `frame`, and so is 1 after
                any detection. Joint draws and totals then draw whether each site is occupied.

        Returns:
            `mean`, `sd`, `lower`, `upper` and `median` on the index of `frame`, missing where an input is
            missing. A raster gives a Dataset. A GeoDataFrame keeps its geometry, unless its columns gave
            the sites.
        """
        _check_exceed(exceed)
        options: dict[str, Any] = {"scale": scale, "field": field, "groups": groups, "part": part}
        options["given_detections"] = given_detections

        def compute(table: Any) -> pd.DataFrame:
            new = self._new_rows(table, seed=seed, **options)
            summary = prediction.summarise(new, level, exceed)
            new.warn()
            if scale == "response" and new.outcome.is_unbounded:
                fragile_means.warn_of_rows(summary)
            return summary

        return self.siting.apply(frame, compute, self.columns_for(**options))

    def predict_categories(
        self, frame: Any, *, field: bool = True, groups: bool = True, seed: int = 0
    ) -> Any:
        """The probability of each class of an ordinal response, a column for each. See `predict`."""
        if not self.spec.classes:
            raise ValueError(f"predict_categories is for the ordinal family, not {self.spec.likelihood.name}")

        def compute(table: Any) -> pd.DataFrame:
            return prediction.class_chances(self._new_rows(table, "response", field, groups, seed))

        return self.siting.apply(frame, compute, self.columns_for(field=field, groups=groups))

    def predict_draws(
        self,
        frame: Any,
        *,
        scale: str = "response",
        field: bool = True,
        groups: bool = True,
        seed: int = 0,
        part: str | None = None,
        given_detections: bool = False,
    ) -> np.ndarray:
        """Joint draws, shape (draws, rows), for contrasts. The options are those of `predict`.

        Calls with one seed are joint too: a site or level gets the same draws in each.
        """
        if is_raster(frame):
            raise ValueError("predict_draws takes a table; predict and total also take a raster")
        new = self._new_rows(frame, scale, field, groups, seed, part, given_detections)
        draws = prediction.all_draws(new)
        new.warn()
        return draws

    def total(
        self,
        frame: Any,
        *,
        weight: float | str = 1.0,
        by: str | Sequence[str] | None = None,
        scale: str = "response",
        level: float = 0.95,
        field: bool = True,
        groups: bool = True,
        seed: int = 0,
        part: str | None = None,
        given_detections: bool = False,
    ) -> pd.DataFrame:
        """Weighted totals of the predictions, from joint draws, such as an index of abundance by year.

        Args:
            frame: The cells to add up. A row that cannot be predicted is an error, but a raster's cells
                that are nodata in every band are left out. If it has the fit's column of `weights` or of
                sites, rows count as in the fit: by their weight, and an occupied site once.
            weight: A number or a column, such as each cell's area, which a raster offers as "cell_area".
            by: One or more columns, each of whose values gets a total.
            scale, level, field, groups, seed, part, given_detections: As in `predict`.

        Returns:
            `mean`, `sd`, `lower`, `upper`, `median` and `log_sd` for each value of `by`, or in one row called
            "total". The last is the sd of the log, and is missing unless every draw is positive.
        """
        options: dict[str, Any] = {"scale": scale, "field": field, "groups": groups, "part": part}
        cells = self._totals(frame, weight, by, seed=seed, given_detections=given_detections, **options)
        return totals.summary(cells.draws()[0], level)

    def total_draws(
        self, frame: Any, *, weight: float | str = 1.0, by: str | Sequence[str] | None = None, **options: Any
    ) -> pd.DataFrame:
        """The draws behind `total`: a row for each draw and a column for each total, for ratios and trends.

        `options` are the `scale`, `field`, `groups`, `seed`, `part` and `given_detections` of `total`.
        """
        return self._totals(frame, weight, by, **options).draws()[0]

    def weighted_mean(
        self,
        frame: Any,
        column: str,
        *,
        weight: float | str = 1.0,
        by: str | Sequence[str] | None = None,
        level: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """Σ weight × density × column / Σ weight × density: a centre of gravity, or a stock's mean depth.

        The arguments and the result are as in `total_draws` and `total`, but there is no `log_sd`.
        """
        is_longitude = self.coord_kind == "lonlat" and column == (self.coords or [None])[0]
        draws = self._totals(frame, weight, by, column, **options).weighted_mean(column, is_longitude)
        return totals.summary(draws, level).drop(columns="log_sd")

    def area_occupied(
        self,
        frame: Any,
        *,
        weight: float | str = 1.0,
        by: str | Sequence[str] | None = None,
        level: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """(Σ weight × density)² / Σ weight × density²: the effective area, in the unit of `weight`.

        It is the whole area if the density is even (Thorson and others, 2016). The arguments and the result
        are as in `total_draws` and `total`.
        """
        return totals.summary(self._totals(frame, weight, by, **options).area_occupied(), level)

    def marginal(
        self, frame: Any, column: str, *, at: Any = None, level: float = 0.95, seed: int = 0, **options: Any
    ) -> pd.DataFrame:
        """The mean prediction over the complete rows of `frame`, with one column set to each value in turn.

        Args:
            frame: Its rows count as in `total`.
            column: Any that the formula reads, however it enters.
            at: The values. By default a factor's levels, up to 60 of the times of a series or a field, or
                25 over the range of a number or a date.
            level, seed, **options: As in `predict`, with its `scale`, `field`, `groups` and `part`.

        Returns:
            `mean`, `sd`, `lower`, `upper` and `median`, indexed by value.
        """
        if options.get("given_detections"):
            raise ValueError("marginal takes no given_detections, since the visits were made at other values")
        needed = self.columns_for(**options)
        if column not in needed:
            raise ValueError(
                f"column must be one that the model reads, not {column!r}: {columns.listed(needed, 40)}"
            )
        rows_of = partial(self._new_rows, seed=seed, **options)
        draws = marginals.draws(rows_of, self._table(frame, needed), column, at, self.kind_of(column))
        return totals.summary(draws, level).drop(columns="log_sd")

    def residuals(self, frame: Any, *, seed: int = 0, with_expected: bool = False) -> Any:
        """Randomised quantile residuals of the fitted rows, which are standard normal if the model is right.

        They are taken at one posterior draw. At the posterior mean, or over all draws, they would be too
        small, since the fields have been fitted to the same rows.

        Args:
            frame: The table that was fitted, or some of its rows. If it has weights, see `repeated_rows`.
            seed: Picks the draw, and breaks the ties of counts.
            with_expected: Return a frame of `residual` and `expected`, the expected response at that draw.

        Returns:
            A Series on the index of `frame`, missing in rows that cannot be used.
        """
        table = self._table(frame, self.columns_for(scale="observation"))
        seen = self._observations(table)
        _warn_of_weights(seen, "residual")
        found = residuals.at_one_draw(self._new_rows(seen.table, "observation", seed=seed), seen)
        found = found.reindex(range(len(table))).set_axis(table.index)
        return found if with_expected else found["residual"]

    def repeated_rows(self, frame: Any) -> pd.DataFrame:
        """`frame` with each row as often as its weight says, for the residuals of a table of tallies.

        It is returned as it is unless the weights are whole numbers that add up to a million at most.
        """
        frame = columns.as_pandas(frame)
        weights = np.nan_to_num(rows.weights(self.spec, frame))
        is_read = self.spec.weights in self.columns_for(scale="observation")
        if is_read or not rows.are_tallies(weights) or weights.sum() > rows.MOST_COPIES:
            return frame
        return frame.iloc[rows.copies(weights)].assign(**{str(self.spec.weights): 1})

    def simulate(
        self, frame: Any, *, num_draws: int = 500, scale: str = "observation", seed: int = 0
    ) -> np.ndarray:
        """Responses (num_draws, rows) of new surveys, with new fields, areas, series and groups in each.

        Coefficients, smooths, sds and ranges come from the posterior. `predict_draws` keeps the fitted
        fields instead. With one seed, `scale="response"` gives the means of the same observations.
        """
        table = self._table(frame, self.columns_for(scale=scale))

        def batch(start: int) -> NewRows:
            own = simulation.later_seed(seed, start)
            fresh = [one.afresh((own, k, 1), self.spec.stated) for k, one in enumerate(self.predictors)]
            return replace(self, predictors=fresh)._new_rows(table, scale, seed=own)

        return simulation.in_batches(batch, num_draws, self.predictor.num_draws, len(table))

    def effect(
        self,
        term: str,
        frame: Any = None,
        *,
        level: float = 0.95,
        seed: int = 0,
        part: str | None = None,
        exceed: float | None = None,
    ) -> Any:
        """One term's effect on the link scale: a curve, a map, or the effects of levels or areas.

        Args:
            term: One of `terms`, or a column that only one of them uses. `field(by=x)` gives the coefficient
                of x at each site, its fixed part included.
            frame: The rows at which to evaluate it. Fields need one. Otherwise the default is each level,
                or 100 points along a curve.
            level, seed: As in `predict`.
            part: The formula that has the term, where several do.
            exceed: Adds the column `exceedance`, the probability that the effect is above this value.

        Returns:
            `mean`, `sd`, `lower` and `upper` on the index of `frame`, or indexed by the levels or points.
        """
        _check_exceed(exceed)
        needed = self.columns_for(term=(term := in_part(part or "", term)))
        compute = partial(effects.summarise, self.predictors, term, level=level, seed=seed, exceed=exceed)
        return compute(None) if frame is None else self.siting.apply(frame, compute, needed)

    def to_arviz(self, *, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
        """The draws in the user's units, with terms and levels as coordinates.

        Both options need the fitted rows, which a loaded fit does not have.

        Args:
            log_likelihood: Add each row's log-density in the response's own units, as "y", so that
                `az.compare` can choose between families.
            posterior_predictive: Add a replicate of the response for each draw, for ArviZ's predictive
                checks. The response and its log-likelihood then go by the response's name.
        """
        draws, layout = storage.layout(self.predictors)
        if not (log_likelihood or posterior_predictive):
            return inference_data.to_arviz(draws, num_chains=self.num_chains, **layout)
        if self._pointwise is None or self._seen is None:
            option = "log_likelihood" if log_likelihood else "posterior_predictive"
            raise ValueError(f"{option} needs the training table, which a saved fit does not hold")
        prediction.require_room(self.predictor.num_draws, self.num_rows)
        name, observed = self._seen.name.replace("/", " over ") if posterior_predictive else "y", {}
        if name in (*draws, "rows", "chain", "draw"):
            name += "_observed"
        if posterior_predictive:
            _warn_of_weights(self._seen, "replicate")
            if self._seen.side.any():
                warn("The replicates are not censored, while the observed data hold the limits.")
            replicates = prediction.all_draws(self._new_rows(self._seen.table, "observation"))
            observed[name], layout["dims"][name] = self._seen.y, ["rows"]
            if self.spec.likelihood.values.constraint.is_discrete:
                # ArviZ draws integers as bars.
                observed[name], replicates = observed[name].astype(int), replicates.astype(int)
            layout["posterior_predictive"] = {name: replicates}
        if log_likelihood:
            y, values = self._pointwise()
            is_by_site = len(y) < self.num_rows
            if is_by_site and posterior_predictive:
                name += "_by_site"
            observed.setdefault(name, y)
            layout["dims"][name] = ["sites" if is_by_site else "rows"]
            layout["log_likelihood"] = {name: values}
        layout["observed_data"] = observed
        return inference_data.to_arviz(draws, num_chains=self.num_chains, **layout)

    def save(self, path: PathLike) -> None:
        """Write one NetCDF file, which `sivi_numpyro.load` and ArviZ both open."""
        names = ("num_rows", "num_chains", "method", "problems", "notes", "stages", "route")
        about = {name: getattr(self, name) for name in names}
        storage.write(path, self.spec.stated, about, self.predictors, self.readings or {})

    def __repr__(self) -> str:
        field = f"rank {self.rank}, {self.coord_kind} coordinates, " if self.rank else ""
        family = self.spec.likelihood.name
        heading = f"{self.spec.formula} ({family}, {self.num_rows} rows, {field}by {self.method})"
        heading += "".join(f"\n  {name}: {text}" for name, text in self.spec.formulas)
        heading += f"\n  Ran: {self.route}" if self.route else ""
        problems = [f"  Problem: {problem}" for problem in self.problems]
        return "\n".join([heading, *problems, *(f"  Note: {note}" for note in self.notes)])

    def _table(self, frame: Any, needed: Sequence[str]) -> pd.DataFrame:
        """Any table or raster as a pandas frame, with the fit's coordinates if those are `needed`."""
        return columns.as_pandas(self.siting.table(frame, needed))

    def _observations(self, table: pd.DataFrame) -> Observations:
        return Observations.of(self.spec, table, self.readings or {})

    def _new_rows(
        self,
        frame: Any,
        scale: str = "response",
        field: bool = True,
        groups: bool = True,
        seed: int = 0,
        part: str | None = None,
        given_detections: bool = False,
    ) -> NewRows:
        needed = self.columns_for(
            field=field, groups=groups, scale=scale, part=part, given_detections=given_detections
        )
        table, evidence = self._table(frame, needed), None
        if given_detections:
            evidence = detections.evidence(self.spec, self.predictors, self._observations(table), seed)
        outcome = Outcome(self.spec, self.predictors, scale, part, evidence)
        return NewRows(outcome, table, seed=seed, left_out=_left_out(field, groups))

    def _totals(
        self, frame: Any, weight: Any, by: Any, *more: str, seed: int = 0, **options: Any
    ) -> totals.Totals:
        """The rows of a table or a raster, with the columns `more` as well, ready to be added up."""
        extra = [name for name in (weight, *np.ravel(by or ()).tolist(), *more) if isinstance(name, str)]
        frame = self._table(frame, [*self.columns_for(**options), *extra])
        return totals.Totals.of(self._new_rows(frame, seed=seed, **options), frame, weight, by)


def _check_exceed(exceed: Any) -> None:
    if exceed is not None and not (isinstance(exceed, Real) and np.isfinite(float(exceed))):
        raise ValueError(f"exceed must be a finite number, not {exceed!r}")


def _warn_of_weights(seen: Observations, result: str) -> None:
    if np.ptp(seen.weights) > 0:
        warn(
            f"Each row has one {result} whatever its weight, so they follow the model only if the weights do "
            "not depend on the response. For a table of tallies, take fitted.repeated_rows(table)."
        )


def _left_out(field: bool, groups: bool) -> list[str]:
    return [switch for switch, is_on in (("field", field), ("groups", groups)) if not is_on]
