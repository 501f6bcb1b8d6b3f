"""A term defined outside the package is fitted, predicted, summarised and saved like any other."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import sivi_numpyro as sn
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.terms.base import Prior, Term
from sivi_numpyro.terms.effect import Draws, Effect, Part


def waves(hours):
    return np.column_stack([f(k * hours * np.pi / 12) for k in (1, 2) for f in (np.sin, np.cos)])


class Tide(Term):
    function, shape, site = "tide", (4,), "tide"

    def __init__(self, call, training):
        self.hours, self.unit = Expression.learn(call.arguments[0], training.reference), training.unit
        self.design = waves(self.hours.numbers(training.table))
        self.sd = training.sd(f"sd({call})", "tide_sd")

    def prior(self):
        return Prior(self.sd.sample())

    def effect(self, draws):
        weights = Draws("tide_weight", self.unit * draws["tide"], {"wave": None})
        return TideEffect(name="tide()", hours=self.hours, sd=self.sd.reported(draws), weights=weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class TideEffect(Effect):
    hours: Expression
    sd: Draws
    weights: Draws

    def read(self, table):
        return {"hours": self.hours.numbers(table)}

    def part(self, rows, seed):
        return Part(*self.weights.times(waves(rows["hours"])))


def test_a_term_from_outside_the_package(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"hour": rng.uniform(0, 24, 200)})
    table["height"] = 100 + waves(table.hour) @ [30, -20, 10, 25] + rng.normal(0, 5, 200)
    fitted = sn.SpatialGLMM("height ~ tide(hour)").fit(table, progress_bar=False)

    X = np.column_stack([np.ones(200), waves(table.hour)])
    least_squares = X @ np.linalg.lstsq(X, table.height)[0]
    np.testing.assert_allclose(fitted.predict(table)["mean"], least_squares, atol=0.2)
    summary = fitted.summary()
    assert list(summary.index) == ["Intercept", "sd(tide(hour))", "residual_sd"]
    assert summary["mean"]["sd(tide(hour))"] == pytest.approx(24, abs=8)
    fitted.save(tmp_path / "tide.nc")
    assert_frame_equal(sn.load(tmp_path / "tide.nc").effect("tide", table), fitted.effect("hour", table))
