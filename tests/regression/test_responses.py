"""Censored, ordered and bounded responses from table to figure, and the figures that go with them."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sivi_numpyro as sn
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.checking.cross_validation import log_scores
from tests.regression.test_joint import AtOnePoint

pytestmark = pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")

GRADES = ["low", "mid", "high"]


def known(spec, table):
    return spec.fit(table, method=AtOnePoint(), num_draws=8)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"u": rng.normal(size=60), "z": 500 * rng.gamma(2, 1, 60), "year": np.arange(60) % 5}
    )
    frame = frame.assign(low=frame.index % 4 == 0, high=frame.index % 4 == 1, count=rng.poisson(3, 60) + 1)
    return frame.assign(grade=rng.choice(GRADES, 60), plot=frame.index // 3, seen=rng.random(60) < 0.3)


def test_the_likelihood_of_censored_rows_is_in_the_users_units(table):
    fitted = known(sn.SpatialGLMM("z ~ u", "gamma", left_censored="low", right_censored="high"), table)
    shape, means = fitted.summary().loc["shape", "mean"], fitted.predict(table[["u"]])["mean"]
    law = stats.gamma(shape, scale=means / shape)
    expected = np.select(
        [table.low, table.high], [law.logcdf(table.z), law.logsf(table.z)], law.logpdf(table.z)
    )
    in_model = fitted.to_arviz(log_likelihood=True)["log_likelihood"]["y"].values[0, 0]
    np.testing.assert_allclose(
        [in_model, -log_scores(fitted, table, table.z.to_numpy())], [expected] * 2, atol=1e-3
    )
    assert "15 on the left and 15 on the right" in fitted.notes[0]


def test_flags_events_and_signs_say_the_same(table):
    def read(formula, family="weibull", frame=table, **options):
        seen = Observations.of(sn.SpatialGLMM(formula, family, **options), frame)
        return seen.y.tolist(), seen.side.tolist()

    expected = table.z.tolist(), (1 * table.high).tolist()
    coded = table.assign(status=2 - table.high, said=np.where(table.high, "Yes", "no"))
    assert read("z ~ u", right_censored="high") == read("Surv(z, status == 2) ~ u", frame=coded) == expected
    assert read("z ~ u", frame=coded, right_censored="said") == expected
    typed = pd.DataFrame({"k": ["<5", "≤ 5", 5, ">5", ">=5"]})
    assert read("k ~ 1", "poisson", typed) == ([4, 5, 5, 5, 4], [-1, -1, 0, 1, 1])
    assert read("k ~ 1", "gamma", typed) == ([5] * 5, [-1, -1, 0, 1, 1])


@pytest.mark.parametrize("family", ["lognormal", "negbinomial", "delta_gamma"])
def test_residuals_of_a_known_censored_model_are_standard_normal(family, table):
    spec = sn.SpatialGLMM("z ~ u", family, left_censored="low", right_censored="high")
    start = table.assign(z=table["count"] - (family != "lognormal"), low=False, high=False)
    fitted, rows = known(spec, start), pd.DataFrame({"u": np.random.default_rng(1).normal(size=3000)})
    z = fitted.predict_draws(rows, scale="observation")[0]
    lowest = -1 if family == "delta_gamma" else 1
    residuals = fitted.residuals(rows.assign(z=z.clip(lowest, 3), low=z <= lowest, high=z > 3))
    assert np.mean(z > 3) > 0.1 and stats.kstest(residuals, "norm").pvalue > 0.01
    assert abs(residuals.corr(rows.u)) < 0.06


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (
            ("z ~ u",),
            {"left_censored": "low", "right_censored": "low"},
            r"row 0 \(and 14 more\) is censored both",
        ),
        (
            ("z ~ u",),
            {"left_censored": "year"},
            "left_censored: year must be true or false, but is '2' in row 2",
        ),
        (("z ~ u",), {"right_censored": "gap"}, "gap must be true or false, but is missing in row 7"),
        (("gap ~ u",), {"left_censored": "seven"}, "row 7 is censored, so its response must be the limit"),
        (("Surv(z, count) ~ u",), {}, r"Surv: count must be true or false.* write Surv\(time, count == "),
        (("Surv(z, u, low) ~ u",), {}, r"as Surv\(time, event\)"),
        (("Surv(z, year > 9) ~ u",), {}, "censored in every row"),
        (("year ~ u", "delta_gamma"), {"left_censored": "low"}, "row 0 .* fits zeros apart"),
        (("seen ~ 1", "occupancy"), {"site": "plot", "left_censored": "low"}, "no distribution function"),
        (("year ~ u", "ordinal"), {"right_censored": "high"}, "row 9 .* no value lies above its limit"),
        (("grade ~ u", "ordinal"), {}, r"'high', 'low', 'mid', which have no order.*classes=\["),
        (("grade ~ u", "ordinal"), {"classes": GRADES[:2]}, "grade is 'high' in row .* classes are low, mid"),
        (("grade ~ u", "ordinal"), {"classes": set(GRADES)}, "classes must list"),
        (("I(z // 1) ~ u", "ordinal"), {}, "takes 2 to 30 classes"),
        (("I(year / 4) ~ u", "beta"), {}, "ordered_beta family takes exact zeros and ones"),
    ],
)
def test_bad_responses_are_named(table, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        sn.SpatialGLMM(*arguments, **options).numpyro_model(
            table.assign(gap=table.low.where(table.index != 7), seven=table.index == 7)
        )


def test_a_level_with_no_event_is_noted(table):
    fitted = known(sn.SpatialGLMM("Surv(z, year > 0) ~ I(year == 0)", "weibull"), table)
    assert "singles out rows that are all censored" in fitted.notes[1]


def test_classes_keep_their_order_and_their_chances_follow_the_summary(table, tmp_path):
    known(sn.SpatialGLMM("grade ~ u", "ordinal", classes=GRADES), table).save(tmp_path / "fit.nc")
    fitted = sn.load(tmp_path / "fit.nc")
    intercept, slope, width = fitted.summary().loc[["Intercept", "u", "width(mid)"], "mean"]
    below = special.expit([-np.inf, 0, width, np.inf] - (intercept + slope * table[["u"]].to_numpy()))
    found = fitted.predict_categories(table.drop(columns="grade"))
    pd.testing.assert_frame_equal(found, pd.DataFrame(np.diff(below), columns=GRADES), atol=1e-6)
    np.testing.assert_allclose(fitted.predict(table)["mean"], found @ np.arange(3), rtol=1e-5)
    numbered = known(sn.SpatialGLMM("k ~ u", "ordinal"), table.assign(k=5 * table.year))
    assert list(numbered.predict_categories(table)) == [0, 5, 10, 15, 20]


def test_occupancy_given_detections_follows_bayes_rule(table):
    visits = table.assign(seen=table.seen.where(table["plot"] != 4), w=1 + table.year % 2)
    spec = sn.SpatialGLMM("seen ~ 1", "occupancy", site="plot", weights="w", formulas={"detection": "~ u"})
    fitted = spec.fit(visits, method=AtOnePoint(), num_draws=4000)
    psi, p = (fitted.predict(visits, part=part)["mean"] for part in ("occupancy", "detection"))
    missed = ((1 - p) ** visits.w).where(visits.seen.notna(), 1).groupby(visits["plot"]).transform("prod")
    is_seen = visits.seen.eq(True).groupby(visits["plot"]).transform("any")
    expected = np.where(is_seen, 1, psi * missed / (psi * missed + 1 - psi))
    np.testing.assert_allclose(fitted.predict(visits, given_detections=True)["mean"], expected, rtol=1e-4)
    sites, total = expected[::3], fitted.total(visits, given_detections=True).iloc[0]
    assert total["mean"] == pytest.approx(sites.sum(), abs=0.01)
    assert total["sd"] == pytest.approx(np.sqrt(sites @ (1 - sites)), rel=0.05)
    with pytest.raises(ValueError, match="given_detections is for the occupancy"):
        fitted.predict(visits, given_detections=True, part="detection")


def test_the_exceedance_of_an_effect_is_the_share_of_its_draws(table, fit_arbitrarily):
    fitted = fit_arbitrarily(sn.SpatialGLMM("count ~ 0 + (1 | year)", "poisson"), table)
    found, draws = fitted.effect("year", exceed=0.5), fitted.predict_draws(table[:5], scale="link")
    assert list(found) == ["mean", "sd", "lower", "upper", "exceedance"] and 0 < found.exceedance.mean() < 1
    np.testing.assert_allclose(found["exceedance"], (draws > 0.5).mean(axis=0))


def test_forward_folds_are_fitted_to_earlier_times_alone(table):
    spec, options = sn.SpatialGLMM("z ~ u"), {"folds": 2, "forward": "day", "method": AtOnePoint()}
    table["day"] = pd.Timestamp("2020-12-29") + pd.to_timedelta(table.year, unit="D")
    found = spec.cross_validate(table, **options)
    assert found["fold"].notna().equals(table.year >= 3)
    for year in (3, 4):
        expected = known(spec, table[table.year < year]).predict(table[table.year == year])["mean"]
        np.testing.assert_allclose(found["mean"][expected.index], expected, rtol=1e-5)
    ranking = sn.cross_validate({"slope": spec}, table, **options).iloc[0]
    assert ranking["rows"] == 24 and ranking["log_score"] == pytest.approx(found["log_score"].mean())
    with pytest.raises(ValueError, match="folds is 5, but only 4 values of year have an earlier one"):
        spec.cross_validate(table, forward="year")
    with pytest.raises(ValueError, match="forward: column 'grade' must hold finite numbers"):
        spec.cross_validate(table, folds=1, forward="grade")
