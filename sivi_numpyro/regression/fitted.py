"""A fitted regression: its summary, checks and predictions."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from sivi_numpyro.diagnostics import inference_data
from sivi_numpyro.diagnostics.draws import summarise
from sivi_numpyro.files import PathLike
from sivi_numpyro.formula import columns
from sivi_numpyro.formula.coordinates import Coordinates
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.gis.crs import LONLAT
from sivi_numpyro.gis.frames import Siting
from sivi_numpyro.gis.optional import is_raster
from sivi_numpyro.inference.posterior import Posterior
from sivi_numpyro.regression import effects, fragile_means, prediction, storage
from sivi_numpyro.regression.new_rows import NewRows
from sivi_numpyro.regression.options import Options
from sivi_numpyro.regression.predictor import Predictor
from sivi_numpyro.regression.preparation import in_part
from sivi_numpyro.spatial.bases.eigenbasis import Kriging
from sivi_numpyro.spatial.summaries import SCALES
from sivi_numpyro.terms.effect import find_all
from sivi_numpyro.validation import FitWarning

MAX_DRAW_CELLS = 2**28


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
    """

    spec: Options
    predictors: list[Predictor]
    num_rows: int
    num_chains: int
    method: str
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    stages: tuple[str, ...] = ()
    route: str = ""
    posterior: Posterior | None = None
    _pointwise: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None

    @property
    def coords(self) -> tuple[str, str] | None:
        """The coordinate columns, longitude first; None if no term uses any."""
        return next(((one.x, one.y) for one in find_all(self.predictors, Coordinates)), None)

    @property
    def coord_kind(self) -> str | None:
        """How the coordinates were read: "lonlat" or "projected"; None if no term uses any."""
        return next((one.kind for one in find_all(self.predictors, Coordinates)), None)

    @property
    def crs(self) -> str | None:
        """That of the coordinates, as a code or WKT; None if it is unknown."""
        return self.spec.crs or (LONLAT if self.coord_kind == "lonlat" else None)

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
        """Those of `columns` that hold categories or dates, and never numbers."""
        pieces = list(find_all(self.predictors, Expression))
        numeric = {name for one in pieces for name in one.columns if name not in one.label_columns}
        return [name for name in self.columns if name not in {*numeric, *(self.coords or ())}]

    def columns_for(self, *, field: bool = True, groups: bool = True, term: str | None = None) -> list[str]:
        """The columns that `predict` reads with these options, or that `effect` reads for `term`."""
        if term is not None:
            return effects.find(effects.by_name(self.predictors), term)[1].display_columns
        kept = [
            one for p in self.predictors for one in p.effects if one.switch not in _left_out(field, groups)
        ]
        return list(dict.fromkeys(name for effect in kept for name in effect.columns))

    def check(self) -> list[str]:
        """Reasons not to trust the fit, in plain words. The list is empty if every check passed."""
        return list(self.problems)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """The `mean`, `sd`, `lower` and `upper` of each coefficient and parameter, in the user's units.

        `range` is the distance at which a field's correlation falls to about 0.13, in kilometres for
        longitude and latitude. The sds of terms are on the link scale.
        """
        table = {}
        for predictor in self.predictors:
            for quantity in predictor.quantities():
                for name, values in zip(
                    quantity.rows, quantity.values.reshape(predictor.num_draws, -1).T, strict=False
                ):
                    name = in_part(predictor.part, name)
                    table[f"{name} (model)" if name in table else name] = values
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
            seed: For the parts that are drawn afresh.

        Returns:
            `mean`, `sd`, `lower`, `upper` and `median` on the index of `frame`, missing where an input is
            missing. A raster gives a Dataset. A GeoDataFrame keeps its geometry, unless its columns gave
            the sites.
        """
        if exceed is not None and not (isinstance(exceed, Real) and np.isfinite(float(exceed))):
            raise ValueError(f"exceed must be a finite number, not {exceed!r}")
        if is_raster(frame):
            options: dict[str, Any] = {"scale": scale, "level": level, "exceed": exceed, "seed": seed}
            compute = partial(self.predict, field=field, groups=groups, **options)
            return self._siting.on_raster(frame, compute, self._inputs(scale, field, groups))
        new = self._new_rows(frame, scale, field, groups, seed)
        table = prediction.summarise(new, scale, level, exceed)
        new.warn(stacklevel=2)
        if scale == "response" and self._is_unbounded:
            for message in fragile_means.of_rows(table):
                warnings.warn(message, FitWarning, stacklevel=2)
        return self._siting.with_geometry(frame, table)

    def predict_draws(
        self, frame: Any, *, scale: str = "response", field: bool = True, groups: bool = True, seed: int = 0
    ) -> np.ndarray:
        """Joint draws, shape (draws, rows), for contrasts. The options are those of `predict`.

        Calls with one seed are joint too: a site or level gets the same draws in each.
        """
        if is_raster(frame):
            raise ValueError("predict_draws takes a table; predict and total also take a raster")
        new = self._new_rows(frame, scale, field, groups, seed)
        shape = (new.num_draws, len(new.table))
        if shape[0] * shape[1] > MAX_DRAW_CELLS:
            raise ValueError(
                f"{shape[0]} draws of {shape[1]} rows would take over 2 GB; use predict or total, or pass at "
                f"most {MAX_DRAW_CELLS // shape[0]} rows at a time"
            )
        draws = np.full(shape, np.nan)
        for positions, values in prediction.joint_draws(new, scale):
            draws[:, positions] = values.T
        new.warn(stacklevel=2)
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
    ) -> pd.DataFrame:
        """Weighted totals of the predictions, from joint draws, such as an index of abundance by year.

        Args:
            frame: The cells to add up. A row that cannot be predicted is an error, but a raster's cells
                that are nodata in every band are left out.
            weight: A number or a column, such as each cell's area, which a raster offers as "cell_area".
            by: One or more columns, each of whose values gets a total.
            scale, level, field, groups, seed: As in `predict`.

        Returns:
            `mean`, `sd`, `lower`, `upper`, `median` and `log_sd` for each value of `by`, or in one row called
            "total". The last is the sd of the log, and is missing unless every draw is positive.
        """
        extra = [name for name in (weight, *np.ravel(by or ()).tolist()) if isinstance(name, str)]
        frame = columns.as_pandas(self._siting.table(frame, [*self._inputs(scale, field, groups), *extra]))
        new = self._new_rows(frame, scale, field, groups, seed)
        weights, owner, index = _weights_and_owners(frame, weight, by, new.table)
        if len(index) * new.num_draws > MAX_DRAW_CELLS:
            raise ValueError(
                f"by: {len(index)} totals are more than the limit of {MAX_DRAW_CELLS // new.num_draws}"
            )
        totals, by_row = np.zeros((len(index), new.num_draws)), np.full((len(frame), 2), np.nan)
        for positions, values in prediction.joint_draws(new, scale):
            owners, which = np.unique(owner[positions], return_inverse=True)
            totals[owners] += csr_array((weights[positions], (which, np.arange(len(which))))) @ values
            by_row[positions] = np.column_stack([values.mean(axis=1), values.max(axis=1)])
        new.warn(stacklevel=2)
        if not (counted := ~np.isnan(by_row[:, 0])).all():
            raise ValueError(
                f"{columns.first_row(frame.index, ~counted)} has no prediction to add to the total"
            )
        draws = pd.DataFrame(totals.T, columns=index)
        if scale != "link" and self._is_unbounded:
            rows = pd.DataFrame(by_row, frame.index, ["mean", "most"])
            for message in fragile_means.of_totals(draws, owner, weights, rows):
                warnings.warn(message, FitWarning, stacklevel=2)
        logs = np.log(np.where(totals > 0, totals, np.nan))
        table = summarise(pd.DataFrame(totals.T), level=level).set_axis(index)
        return table.assign(median=np.median(totals, axis=1), log_sd=logs.std(axis=1))

    def effect(self, term: str, frame: Any = None, *, level: float = 0.95, seed: int = 0) -> Any:
        """One term's effect on the link scale: a curve, a map, or the effects of levels or areas.

        Args:
            term: One of `terms`, or a column that only one of them uses. `field(by=x)` gives the coefficient
                of x at each site, its fixed part included.
            frame: The rows at which to evaluate it. Fields need one. Otherwise the default is each level,
                or 100 points along a curve.
            level, seed: As in `predict`.

        Returns:
            `mean`, `sd`, `lower` and `upper` on the index of `frame`, or indexed by the levels or points.
        """
        needed = self.columns_for(term=term)
        if is_raster(frame):
            return self._siting.on_raster(frame, partial(self.effect, term, level=level, seed=seed), needed)
        table = None if frame is None else self._siting.table(frame, needed)
        return self._siting.with_geometry(frame, effects.summarise(self.predictors, term, table, level, seed))

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """The draws in the user's units, with terms and levels as coordinates.

        Args:
            log_likelihood: Add each row's log-density in the response's own units, so that `az.compare` can
                choose between families. A loaded fit has no rows to do this with.
        """
        draws, layout = storage.layout(self.predictors)
        if log_likelihood:
            if self._pointwise is None:
                raise ValueError("log_likelihood needs the training table, which a saved fit does not hold")
            y, values = self._pointwise()
            layout |= {"observed_data": {"y": y}, "log_likelihood": {"y": values}}
            layout["dims"]["y"] = ["rows"]
        return inference_data.to_arviz(draws, num_chains=self.num_chains, **layout)

    def save(self, path: PathLike) -> None:
        """Write one NetCDF file, which `sivi_numpyro.load` and ArviZ both open."""
        names = ("num_rows", "num_chains", "method", "problems", "notes", "stages", "route")
        about = {name: getattr(self, name) for name in names}
        storage.write(path, asdict(self.spec), about, self.predictors)

    def __repr__(self) -> str:
        field = f"rank {self.rank}, {self.coord_kind} coordinates, " if self.rank else ""
        heading = f"{self.spec.formula} ({self.spec.family}, {self.num_rows} rows, {field}by {self.method})"
        heading += f"\n  Ran: {self.route}" * bool(self.route)
        problems = [f"  Problem: {problem}" for problem in self.problems]
        return "\n".join([heading, *problems, *(f"  Note: {note}" for note in self.notes)])

    @property
    def _is_unbounded(self) -> bool:
        """Whether the expected response is positive with no upper bound, so that its tail can be heavy."""
        return any(predictor.family.link == "log" for predictor in self.predictors)

    @property
    def _siting(self) -> Siting:
        return Siting(self.coords, self.crs)

    def _inputs(self, scale: str, field: bool, groups: bool) -> list[str]:
        trials = [self.spec.trials] if self.spec.trials and scale == "observation" else []
        return self.columns_for(field=field, groups=groups) + trials

    def _new_rows(self, frame: Any, scale: str, field: bool, groups: bool, seed: int) -> NewRows:
        if scale not in SCALES:
            raise ValueError(f"scale must be one of {', '.join(SCALES)}, not {scale!r}")
        return NewRows(
            self.predictors,
            columns.as_pandas(self._siting.table(frame, self._inputs(scale, field, groups))),
            seed=seed,
            left_out=_left_out(field, groups),
            trials=self.spec.trials if scale == "observation" else None,
            for_observations=scale == "observation",
        )


def _left_out(field: bool, groups: bool) -> list[str]:
    return ["field"] * (not field) + ["groups"] * (not groups)


def _weights_and_owners(
    frame: pd.DataFrame, weight: Any, by: Any, inputs: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """Each row's weight and the position of its total, both of shape (n,), and the labels of the totals."""
    names = [] if by is None else [by] if isinstance(by, str) else list(by)
    if not isinstance(weight, str) and not (isinstance(weight, Real) and np.isfinite(float(weight))):
        raise ValueError(f"weight must be a finite number or the name of a column, not {weight!r:.40}")
    if len(frame) == 0:
        raise ValueError("the table has no rows")
    table = columns.select(frame, [("by", names), ("weight", [weight] if isinstance(weight, str) else [])])
    for name, missing in (*table.isna().items(), *inputs.isna().items()):
        if missing.any():
            where = columns.first_row(frame.index, missing.to_numpy())
            raise ValueError(
                f"{name} is missing in {where}, so the total would be too small; fill or drop it"
            )
    weights = (
        columns.numbers(table[weight]) if isinstance(weight, str) else np.full(len(frame), float(weight))
    )
    if not names:
        return weights, np.zeros(len(frame), int), pd.Index(["total"])
    groups = table.reset_index(drop=True).groupby(names, observed=True)
    return weights, groups.ngroup().to_numpy(), groups.size().index
