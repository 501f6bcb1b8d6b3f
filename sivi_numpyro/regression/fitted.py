"""A fitted regression: its summary, checks and predictions."""

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sivi_numpyro.diagnostics import inference_data
from sivi_numpyro.diagnostics.draws import summarise
from sivi_numpyro.files import PathLike
from sivi_numpyro.inference.posterior import Posterior
from sivi_numpyro.regression.columns import as_pandas
from sivi_numpyro.regression.prediction import MarginalDraws, NewRows, Predictor, joint_draws
from sivi_numpyro.spatial.summaries import SCALES, summarise_rows
from sivi_numpyro.validation import require_count

if TYPE_CHECKING:
    from sivi_numpyro.regression.spec import SpatialGLMM

MAX_DRAW_CELLS = 2**28
_BLOCK_CELLS = 2**22


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedGLMM:
    """The result of `SpatialGLMM.fit` or `load`.

    Attributes:
        spec: What was fitted.
        num_rows: The number of rows that were used.
        method: The name of the method of inference.
        notes: Facts that matter when reading the summary, but are no reason to distrust the fit.
        posterior: The `Posterior` of the NumPyro model in standard units, with that model and its
            arguments. It is None in a loaded fit, since files hold no training table.
    """

    spec: "SpatialGLMM"
    predictor: Predictor
    num_rows: int
    num_chains: int
    method: str
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    posterior: Posterior | None = None

    @property
    def coord_kind(self) -> str:
        """How the coordinates were read: "lonlat" or "projected"."""
        return self.predictor.encoding.coordinates.kind

    @property
    def rank(self) -> int:
        """The number of basis functions."""
        return self.predictor.draws["field_weight"].shape[1]

    @property
    def columns(self) -> list[str]:
        """The columns that `predict` reads. New binomial observations need the trials as well."""
        roles = self.predictor.encoding.roles()
        return list(dict.fromkeys([*(name for names in roles.values() for name in names), *self.spec.groups]))

    @property
    def factor_columns(self) -> list[str]:
        """Those of `columns` that hold categories and never numbers."""
        encoding = self.predictor.encoding
        numeric = {name for names in encoding.roles().values() for name in names}
        return [*encoding.covariates.factors, *(name for name in self.spec.groups if name not in numeric)]

    def check(self) -> list[str]:
        """Reasons not to trust the fit, in plain words. The list is empty if every check passed."""
        return list(self.problems)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """The `mean`, `sd`, `lower` and `upper` of each term and parameter, in the user's units.

        `range` is the distance at which the field's correlation falls to about 0.13, in kilometres for
        longitude and latitude. `field_sd`, `nugget_sd` and `sd(group)` are on the link scale.
        """
        draws = self.predictor.draws
        table = dict(zip(self.predictor.terms, draws["beta"].T, strict=True))
        renamed = {f"group_sd_{k}": f"sd({name})" for k, name in enumerate(self.spec.groups)}
        for site, values in draws.items():
            if values.ndim == 1:
                name = renamed.get(site, site)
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
    ) -> pd.DataFrame:
        """Predict each row of a pandas or polars frame.

        Args:
            frame: Has the covariates, coordinates, offset and groups of the fit.
            scale: "link" for the linear predictor, "response" for the expected response (a probability
                in the binomial family), or "observation" for a new observation.
            level: The probability within the equal-tailed interval.
            field: Whether to include the spatial field and the nugget.
            groups: Whether to include the random intercepts. A new level is drawn from their distribution.
            exceed: Adds the column `exceedance`, the probability of a value above this one on `scale`.
            seed: For the parts that are drawn afresh.

        Returns:
            `mean`, `sd`, `lower` and `upper` on the index of `frame`, missing where an input is missing.
        """
        if exceed is not None and not (isinstance(exceed, Real) and np.isfinite(float(exceed))):
            raise ValueError(f"exceed must be a finite number, not {exceed!r}")
        frame = as_pandas(frame)
        extra = None if exceed is None else {"exceedance": lambda draws: (draws > exceed).mean(axis=1)}
        # A wide model matrix for a whole grid would outweigh everything else, so it is built in blocks.
        step = _BLOCK_CELLS // (len(self.predictor.terms) + 20)
        blocks = []
        for start in range(0, max(len(frame), 1), step):
            new = self._new_rows(frame.iloc[start : start + step], scale, field, groups, seed)
            draws_at = MarginalDraws(new, seed)
            block = summarise_rows(
                draws_at, len(new), self.predictor.num_draws, level=level, statistics=extra
            )
            blocks.append(block.assign(mean=draws_at.means).set_axis(start + np.flatnonzero(new.usable)))
        return pd.concat(blocks).reindex(range(len(frame))).set_axis(frame.index)

    def predict_draws(
        self, frame: Any, *, scale: str = "response", field: bool = True, groups: bool = True, seed: int = 0
    ) -> np.ndarray:
        """Joint draws, shape (draws, rows), for totals and contrasts. The options are those of `predict`."""
        frame = as_pandas(frame)
        shape = (self.predictor.num_draws, len(frame))
        if shape[0] * shape[1] > MAX_DRAW_CELLS:
            raise ValueError(
                f"{shape[0]} draws of {shape[1]} rows would take over 2 GB; use predict, or pass at most "
                f"{MAX_DRAW_CELLS // shape[0]} rows at a time"
            )
        new = self._new_rows(frame, scale, field, groups, seed)
        draws = np.full(shape, np.nan)
        if len(new):
            draws[:, new.usable] = joint_draws(new, seed).T
        return draws

    def to_arviz(self) -> Any:
        """The draws in the user's units, with terms and levels as coordinates."""
        return inference_data.to_arviz(self.predictor.draws, **self._layout())

    def save(self, path: PathLike) -> None:
        """Write one NetCDF file, which `sivi_numpyro.load` and ArviZ both open."""
        from sivi_numpyro.regression.storage import save

        save(self, path)

    def __repr__(self) -> str:
        heading = (
            f"{self.spec.formula} ({self.spec.family}, {self.num_rows} rows, rank {self.rank}, "
            f"{self.coord_kind} coordinates, by {self.method})"
        )
        problems = [f"  Problem: {problem}" for problem in self.problems]
        return "\n".join([heading, *problems, *(f"  Note: {note}" for note in self.notes)])

    def _layout(self) -> dict[str, Any]:
        dims = {"beta": ["term"], "field_weight": ["basis_function"]}
        coords = {"term": np.array(self.predictor.terms, str)}
        for k, levels in enumerate(self.predictor.group_levels.values()):
            dims[f"group_effect_{k}"], coords[f"level_{k}"] = [f"level_{k}"], np.array(levels, str)
        return {"num_chains": self.num_chains, "dims": dims, "coords": coords}

    def _new_rows(self, frame: pd.DataFrame, scale: str, field: bool, groups: bool, seed: int) -> NewRows:
        if scale not in SCALES:
            raise ValueError(f"scale must be one of {', '.join(SCALES)}, not {scale!r}")
        require_count("seed", seed, least=0)
        return NewRows(self.predictor, frame, scale, field, groups)
