"""`SpatialGLMM`: a spatial regression described by a formula and column names."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import pandas as pd

from sivi_numpyro.families.table import get_family
from sivi_numpyro.regression import cross_validation, fitting
from sivi_numpyro.regression.columns import as_pandas
from sivi_numpyro.regression.design import split_formula
from sivi_numpyro.regression.field import MAX_RANK
from sivi_numpyro.regression.fitted import FittedGLMM
from sivi_numpyro.regression.inputs import Encoding, named_columns
from sivi_numpyro.regression.observations import usable_rows
from sivi_numpyro.validation import require_count, require_positive

_COORD_KINDS = ("auto", "lonlat", "projected")


@dataclass(frozen=True)
class SpatialGLMM:
    """A generalised linear mixed model with a Matérn spatial field.

    Args:
        formula: Such as "count ~ forest + flyway + bs(altitude, df=4)". Names with spaces go in backticks.
        family: Any family of `BasisSGLMM`.
        coords: The two coordinate columns: (x, y), or (longitude, latitude).
        coord_kind: "lonlat" for degrees, "projected" to use them as given, or "auto", which takes degrees
            when the columns are named like longitude and latitude and their values could be.
        offset: A column, or an expression such as "log(seconds)", added on the link scale.
        trials: The column of binomial trials.
        weights: A column that multiplies the rows' log-likelihoods: a weight of 2 counts a row twice.
        groups: Columns that each get a random intercept.
        nugget: Whether each site has independent noise on the link scale.
        rank: The number of basis functions. By default it follows the number of sites, up to 300.
        range: Fixes the range, in kilometres for degrees, else in the coordinates' unit. By default it
            is inferred.
        smoothness: Of the Matérn covariance, up to 2.5. The default is the exponential covariance.

    Example:
        spec = SpatialGLMM("count ~ forest", family="negbinomial", coords=("lon", "lat"))
        spec.fit(survey).predict(grid)
    """

    formula: str
    family: str = "gaussian"
    _: KW_ONLY
    coords: tuple[str, str]
    coord_kind: str = "auto"
    offset: str | None = None
    trials: str | None = None
    weights: str | None = None
    groups: Sequence[str] = ()
    nugget: bool = False
    rank: int | None = None
    range: float | None = None
    smoothness: float = 0.5

    def __post_init__(self) -> None:
        split_formula(self.formula)
        if not get_family(self.family).has_trials and self.trials is not None:
            raise ValueError(f"trials apply to the binomial family only, not to {self.family}")
        coords, groups = _names("coords", self.coords), _names("groups", self.groups)
        if len(coords) != 2:
            raise ValueError(f"coords must name two columns, such as ('lon', 'lat'), not {self.coords!r}")
        if self.coord_kind not in _COORD_KINDS:
            raise ValueError(f"coord_kind must be one of {', '.join(_COORD_KINDS)}, not {self.coord_kind!r}")
        for option in ("offset", "trials", "weights"):
            if (value := getattr(self, option)) is not None and not (isinstance(value, str) and value):
                raise ValueError(f"{option} must be the name of a column, not {value!r:.40}")
        if self.nugget not in (True, False):
            raise ValueError(f"nugget must be True or False, not {self.nugget!r}")
        if self.rank is not None:
            require_count("rank", self.rank)
            if self.rank > MAX_RANK:
                raise ValueError(f"rank is {self.rank}; the limit is {MAX_RANK}")
        if self.range is not None:
            require_positive("range", self.range)
        require_positive("smoothness", self.smoothness)
        if self.smoothness > 2.5:
            raise ValueError(f"smoothness is {self.smoothness}; the limit is 2.5")
        object.__setattr__(self, "coords", coords)
        object.__setattr__(self, "groups", groups)

    def fit(
        self,
        frame: Any,
        *,
        seed: int = 0,
        method: Any = "sivi",
        num_draws: int = 2000,
        progress_bar: bool = True,
    ) -> FittedGLMM:
        """Fit to a pandas or polars frame. `method` is passed to `sivi_numpyro.fit`.

        Rows with missing values are dropped. That, and each reason not to trust the fit, is a `FitWarning`.
        """
        table, _ = usable_rows(self, as_pandas(frame))
        prepared = fitting.prepare(self, table, Encoding.learn(self, table))
        return fitting.fit(prepared, seed=seed, method=method, num_draws=num_draws, progress_bar=progress_bar)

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
            frame: A pandas or polars frame.
            folds: The number of folds, or the name of a column that assigns them.
            blocked: Whether folds are made of spatial blocks instead of random rows.
            level: The probability within the prediction intervals.
            seed, method, progress_bar: As in `fit`; the seed also draws the folds.

        Returns:
            `fold`, `observed`, `mean`, `sd`, `lower`, `upper` and `log_score` (the negative log predictive
            density, so lower is better) on the index of `frame`, missing in rows that cannot be used.
        """
        options = {"seed": seed, "method": method, "num_draws": 2000, "progress_bar": progress_bar}
        return cross_validation.cross_validate(self, as_pandas(frame), folds, blocked, level, options)

    def numpyro_model(self, frame: Any) -> tuple[Callable[..., None], tuple[Any, ...], dict[str, Any]]:
        """The `(model, args, kwargs)` that `fit` would use, in standard units, for any NumPyro inference."""
        table, _ = usable_rows(self, as_pandas(frame))
        prepared = fitting.prepare(self, table, Encoding.learn(self, table))
        return prepared.model, prepared.args, prepared.kwargs

    def columns(self, available: Iterable[str], *, response: bool = True) -> list[str]:
        """The columns this names. `available` settles whether an odd offset is a column or an expression."""
        roles = named_columns(self, list(available))
        skipped = () if response else ("response", "weights")
        return list(dict.fromkeys(name for role in roles if role not in skipped for name in roles[role]))


def _names(option: str, value: Any) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(f"{option} must be the names of different columns, not {value!r:.60}")
    return names
