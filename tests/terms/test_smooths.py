"""Smooths beyond their data, with a `by`, round a cycle and over two covariates. No test here fits."""

import numpy as np
import pandas as pd
import pytest

import sivi_numpyro as sn
from sivi_numpyro.formula.expression import Expression
from sivi_numpyro.terms.cycles import guess_period

pytestmark = pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")


def link(fitted, **columns):
    return fitted.predict_draws(pd.DataFrame(columns), scale="link")


def last_term(table, formula, family="poisson"):
    return sn.SpatialGLMM(f"n ~ {formula}", family).numpyro_model(table)[0].terms[-1]


def test_a_smooth_holds_its_end_values_unless_asked_for_a_line(table, fit_arbitrarily):
    u = table.u.max() + np.array([0, 1, 2])
    held = link(fit_arbitrarily(sn.SpatialGLMM("n ~ s(u)"), table), u=u)
    np.testing.assert_allclose(np.diff(held), 0, atol=1e-6)
    steps = np.diff(link(fit_arbitrarily(sn.SpatialGLMM("n ~ s(u, extrapolation='linear')"), table), u=u))
    np.testing.assert_allclose(steps[:, 0], steps[:, 1], rtol=1e-3, atol=1e-3)
    assert np.abs(steps).mean() > 0.01


def test_each_level_holds_beyond_its_own_rows(table, fit_arbitrarily):
    frame = table.assign(u=np.where(table.kind == "bog", table.u / 2, table.u))
    frame.loc[frame.kind == "fen", "u"] = 3.0
    fitted = fit_arbitrarily(sn.SpatialGLMM("n ~ s(u, by=kind, k=6)"), frame)
    u = [frame.u[frame.kind == "bog"].max(), 4]
    changes = {kind: np.abs(np.diff(link(fitted, u=u, kind=kind))).max() for kind in ("bog", "fen", "wood")}
    assert max(changes["bog"], changes["fen"]) < 1e-6 and changes["wood"] > 0.01


def test_the_positive_part_holds_beyond_the_positive_rows(table, fit_arbitrarily):
    frame = table.assign(n=(table.n + 1.0) * (table.u < 3))
    fitted = fit_arbitrarily(sn.SpatialGLMM("n ~ s(u)", "delta_gamma"), frame)
    rows = pd.DataFrame({"u": [3.0, 4.5]})
    assert np.ptp(fitted.effect("positive: s(u)", rows)["mean"]) < 1e-9
    assert np.ptp(fitted.effect("presence: s(u)", rows)["mean"]) > 0.01


def test_beside_a_plain_smooth_the_origin_and_unit_of_by_do_not_matter(table, fit_arbitrarily):
    spec, frames = sn.SpatialGLMM("n ~ s(u) + s(u, by=x)"), [table, table.assign(x=1.8 * table.x + 900)]
    first, second = (fit_arbitrarily(spec, frame) for frame in frames)
    np.testing.assert_allclose(first.predict(frames[0]), second.predict(frames[1]), atol=1e-4)
    assert "x centred at 9" in second.notes[0]
    assert "depends on its origin" in last_term(frames[1], "s(u, by=x)").notes[0]
    assert last_term(table.assign(x=1 * (table.x > 50)), "s(u) + s(u, by=x)").by.centre == 0


@pytest.mark.parametrize(
    ("name", "values", "period"),
    [
        ("month", np.arange(3, 11), 12),
        ("mes", np.arange(3, 11), 12),
        ("Months", np.arange(1, 7), 12),
        ("start_hour", np.linspace(6, 20, 50), 24),
        ("h", np.arange(6, 21), 24),
        ("hour", np.arange(25), 24),
        ("dayOfYear", np.arange(1, 200), 365),
        ("d", np.arange(120, 260), 365),
        ("day", np.arange(1, 8), 7),
        ("day_of_week", np.arange(5), 7),
        ("week", np.arange(1, 30), 52),
        ("aspect", np.linspace(20, 250, 40), 360),
        ("wind_direction", np.linspace(-2, 2.5, 40), 2 * np.pi),
        ("z", np.arange(0, 361), 360),
        ("phase", np.arange(1, 11), 10),
        ("t", pd.period_range("2020-03", periods=6, freq="M"), 12),
        ("t", pd.date_range("2020-03-01", periods=90), 365.25),
        ("t", pd.date_range("2020-03-01", periods=90, freq="h"), 1),
    ],
)
def test_the_guess_of_a_period(name, values, period):
    frame = pd.DataFrame({name: values})
    covariate = Expression.learn(name, frame)
    assert guess_period(covariate, covariate.numbers(frame)) == pytest.approx(period)


def test_a_guessed_period_is_noted_and_its_gap_is_uncertain(table):
    frame = table.assign(month=3 + table.index % 8)
    term = last_term(frame, "s(month, cyclic=True)")
    assert "repeats every 12" in term.notes[0] and not last_term(frame, "s(month, period=12)").notes
    # Some wiggles are free in January although they vanish in every surveyed month.
    assert np.linalg.matrix_rank(term.spline(np.arange(1.0, 13)) @ term.to_knots * term.sizes) == 11


def test_a_surface_is_the_same_in_other_units_and_row_orders(table):
    other = table.assign(u=1e4 * table.u - 7, x=table.x / 300 + 50).sample(frac=1, random_state=0)
    first, second = (last_term(frame, "s(u, x, k=(5, 6))") for frame in (table, other))
    np.testing.assert_allclose(np.abs(first.design[other.index]), np.abs(second.design), atol=1e-6)
    np.testing.assert_allclose(first.frequencies, second.frequencies, rtol=1e-6)
    np.testing.assert_allclose(first.design.mean(axis=0), 0, atol=1e-9)
    assert first.shape == (29,) and last_term(table, "u + s(u, x, k=(5, 6))").shape == (28,)


def test_a_surface_holds_its_value_at_the_edge_of_the_rows_and_is_drawn_within_it(fit_arbitrarily):
    a, b = np.indices((8, 8)).reshape(2, -1)
    triangle = pd.DataFrame({"a": 100.0 * a, "b": b / 10, "n": a * b % 3})[a + b <= 7]
    fitted = fit_arbitrarily(sn.SpatialGLMM("n ~ s(a, b, k=4)"), triangle)
    outside, edge = (
        link(fitted, a=[700, -900, 200], b=[0.7, 0.2, -5]),
        link(fitted, a=[350, 0, 200], b=[0.35, 0.2, 0]),
    )
    np.testing.assert_allclose(outside, edge, atol=1e-5)
    shown = fitted.effect("s(a, b)").reset_index()
    assert 1 <= (shown.a / 700 + shown.b / 0.7).max() < 1.03
    axes = sn.plots.effect(fitted, "s(a, b)")
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("a", "b") and axes[1].collections


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(u, I(2 * u))", "lie on one line"),
        ("s(u, 5)", "by name, as k=5"),
        ("s(u, x, k=31)", "the limit is 30"),
        ("s(u, x, y)", "one column or two"),
        ("s(u, extrapolation='clip')", "'constant' or 'linear'"),
    ],
)
def test_a_smooth_that_has_no_meaning_is_refused(table, formula, message):
    with pytest.raises(ValueError, match=message):
        last_term(table, formula)
