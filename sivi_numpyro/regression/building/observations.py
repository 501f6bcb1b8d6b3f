"""The rows of a table that can be fitted, and their response, checked against the family."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sivi_numpyro.families.base import Family
from sivi_numpyro.families.censored import Censored
from sivi_numpyro.families.likelihood import Component
from sivi_numpyro.formula import columns, syntax
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.regression import rows
from sivi_numpyro.regression.building import censoring
from sivi_numpyro.regression.options import Spec
from sivi_numpyro.regression.reading import Reading
from sivi_numpyro.validation import blaming, warn


@dataclass(frozen=True, eq=False)
class Observations:
    """The n complete rows of the columns that a regression names. The arrays have shape (n,).

    Attributes:
        positions: Where the rows are in the user's table.
        name: That of the response.
        side: -1 where a row is left-censored, 1 where it is right-censored, and otherwise 0.
        readings: How the response was read, by the label of each source. A lone family's is empty.
        key: Numbers each row's site or source, if the family reads one.
    """

    table: pd.DataFrame
    positions: np.ndarray
    name: str
    y: np.ndarray
    trials: np.ndarray
    weights: np.ndarray
    side: np.ndarray
    readings: dict[str, Reading]
    key: np.ndarray | None = None

    @classmethod
    def of(
        cls, spec: Spec, frame: pd.DataFrame, readings: dict[str, Reading] | None = None
    ) -> "Observations":
        """Drop incomplete rows, with a warning, and refuse a response that the family cannot have.

        Given the `readings` of a fit, `frame` needs no weights. What they lack is learnt from it.
        """
        roles = spec.roles(list(frame.columns))
        if readings is not None and spec.weights not in frame:
            roles = [role for role in roles if role[0] != "weights"]
        table = rows.select(spec, frame, roles)
        censoring.require_limits(spec, table)
        positions = _usable(spec, table)
        table, readings = table.iloc[positions], dict(readings or {})
        trials, key = rows.trials(spec, table), rows.key(spec, table) if spec.key_column else None
        if spec.likelihood.couples_rows:
            _require_one_state(spec, table, key := pd.factorize(key)[0])
        plain, signs = censoring.without_signs(spec, table)
        y, side = np.zeros(len(table)), censoring.sides(spec, table, signs)
        for label, family, own in spec.likelihood.by_source(key):
            with blaming(f"source {label!r}") if spec.source else nullcontext():
                if label not in readings:
                    readings[label] = Reading.learn(spec, family, plain[own])
                y[own] = readings[label](spec, family, plain[own], trials[own])
                if side[own].any():
                    y[own] = censoring.limits(
                        spec, family, *(one[own] for one in (y, trials, side, signs, table.index))
                    )
        name = Expression(spec.response).name
        return cls(table, positions, name, y, trials, rows.weights(spec, table), side, readings, key)

    def take(self, some: np.ndarray) -> "Observations":
        """Some rows, given by a mask or by their positions."""
        arrays = {name: value[some] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, table=self.table.iloc[some], **arrays)

    def of_component(self, component: Component) -> "Observations":
        """The rows and the response that one component of the likelihood sees."""
        is_own, y = component.observed(self.y)
        own = self if y is self.y else replace(self, y=y, name=f"{self.name} > 0", side=0 * self.side)
        if component.family.couples_rows:
            own = replace(own, key=pd.factorize(own.key)[0])
        return own if is_own.all() else own.take(is_own)

    def likelihood_of(self, family: Family) -> tuple[Family, np.ndarray | None]:
        """The family that gives these rows their likelihood, and the `key` (n,) that it reads."""
        if self.side.any():
            return Censored(family), Censored.key_of(self.side, self.key)
        return family, self.key

    def require_variation(self, spec: Spec, has_trials: bool) -> None:
        """Refuse rows from which nothing can be learnt."""
        if abs(self.side.sum()) == len(self.y):
            raise ValueError(f"the response {self.name} is censored in every row, so there is nothing to fit")
        if not self.y.any():
            raise ValueError(f"the response {self.name} is zero in every row, so there is nothing to fit")
        if np.all(self.y == self.trials) if has_trials else np.ptp(self.y) == 0 == np.ptp(self.side):
            value = "a success in every trial" if has_trials else f"{self.y[0]:g} in every row"
            raise ValueError(f"the response {self.name} is {value}, so there is nothing to fit")
        if spec.site and len(np.unique(self.key)) == len(self.y) and self.weights.max() <= 1:  # type: ignore[arg-type]
            raise ValueError(
                f"site: every {spec.site} has one visit, so a missed detection cannot be told from an "
                "absence; give a row for each visit, or take the bernoulli family"
            )


def _require_one_state(spec: Spec, table: pd.DataFrame, site: np.ndarray) -> None:
    """Refuse a column of the occupancy formula that changes between the visits to one `site` (n,)."""
    first, main = np.unique(site, return_index=True)[1][site], spec.likelihood.components[0].name
    roles = spec.predictor_roles(main, list(table.columns))
    for name, column in columns.select(table, roles).items():
        values = column.to_numpy()
        is_float = values.dtype.kind == "f"
        is_same = np.isclose(values, values[first], 1e-9, 0) if is_float else values == values[first]
        if not is_same.all():
            label = columns.label(table[spec.site].iloc[int(is_same.argmin())])
            raise ValueError(
                f"{name} changes between the visits to {spec.site} {label!r}, in "
                f"{columns.first_row(table.index, ~is_same)}, but a site has one state; move it to the "
                "formula for detection, or give each season its own site"
            )


def _usable(spec: Spec, table: pd.DataFrame) -> np.ndarray:
    """The positions of the complete rows that have some weight."""
    if len(table) == 0:
        raise ValueError("the table has no rows")
    # A missing flag is an error where the row is read.
    flags = set(spec.flag_columns) - set(syntax.columns_in(spec.response))
    missing, positions = table.drop(columns=flags).isna(), np.arange(len(table))
    is_made = ~missing[syntax.columns_in(spec.response)].any(axis=1).to_numpy()
    if spec.likelihood.couples_rows and is_made.any():
        # A visit that was never made is no fault in the table.
        missing, positions = missing[is_made], positions[is_made]
    is_complete = ~missing.any(axis=1).to_numpy()
    if not is_complete.all():
        causes = ", ".join(f"{name}: {count}" for name, count in missing.sum().items() if count)
        if not is_complete.any():
            raise ValueError(f"every row has a missing value ({causes})")
        warn(f"Dropped {(~is_complete).sum()} of {len(missing)} rows with missing values ({causes}).")
    positions = positions[is_complete & (rows.weights(spec, table)[positions] > 0)]
    if len(positions) == 0:
        raise ValueError(f"weights: {spec.weights!r} is zero in every complete row")
    return positions
