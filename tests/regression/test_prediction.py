import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

import sivi_numpyro as sn
from sivi_numpyro.families.table import get_family
from sivi_numpyro.regression.checking.folds import assign_folds
from sivi_numpyro.regression.storage import layout
from sivi_numpyro.spatial.summaries import summarise_draws

SCALES = ["link", "response", "observation"]


def test_the_summary_recovers_the_truth_under_the_terms_names(counts):
    summary = counts.fitted.summary(level=0.99)
    assert counts.fitted.check() == []
    assert list(summary.index[-3:]) == ["range", "field_sd", "sd(observer)"]
    truth = {"depth": 0.01, "habitat[T.wood]": 0.5, "C(year)[T.2004]": 0, "sd(observer)": 0.35}
    for name, value in truth.items():
        assert summary.lower[name] < value < summary.upper[name]
    assert summary.sd["depth"] < 0.002


def test_predictions_at_new_sites_are_accurate_and_calibrated(counts):
    new = counts.new
    response, observation = (counts.fitted.predict(new, scale=scale) for scale in SCALES[1:])
    assert np.sqrt(np.mean(np.log(response["mean"] / new.rate) ** 2)) < 0.15
    assert new.rate.between(response.lower, response.upper).mean() > 0.92
    assert new["count"].between(observation.lower, observation.upper).mean() > 0.93
    np.testing.assert_allclose(observation.sd**2, response["mean"] + response.sd**2, rtol=0.25)


@pytest.mark.parametrize("scale", SCALES)
def test_any_rows_predict_as_they_do_in_the_full_table(counts, scale):
    new = counts.new.set_axis([f"plot {i % 200}" for i in range(300)])
    full = counts.fitted.predict(new, scale=scale, exceed=3)
    assert full.index.equals(new.index)
    for rows in ([41], np.flatnonzero(new.habitat == "wood")[::-1]):
        assert_frame_equal(counts.fitted.predict(new.iloc[rows], scale=scale, exceed=3), full.iloc[rows])


def test_blocks_of_a_long_table_join_up(counts, monkeypatch):
    new = counts.new.assign(depth=counts.new.depth.where(counts.new.index % 150 > 80))
    whole = counts.fitted.predict(new)
    monkeypatch.setattr("sivi_numpyro.regression.predicting.new_rows._BLOCK_CELLS", 2000)
    assert_frame_equal(counts.fitted.predict(new), whole)


def test_the_offset_is_used_and_required(counts):
    new = counts.new[:5]
    doubled = counts.fitted.predict(new.assign(hours=2 * new.hours))
    assert_frame_equal(doubled, 2 * counts.fitted.predict(new))
    with pytest.raises(ValueError, match="offset: there is no column 'hours'"):
        counts.fitted.predict(new.drop(columns="hours"))


@pytest.mark.parametrize(("column", "level"), [("habitat", "lake"), ("year", 1999)])
def test_an_unseen_level_is_named(counts, column, level):
    with pytest.raises(ValueError, match=f"{column}.* has the level '{level}' in row 2"):
        counts.fitted.predict(counts.new[2:3].assign(**{column: level}))


def test_missing_inputs_give_missing_values_in_place(counts):
    new = counts.new[:8].copy()
    for row, column in enumerate(["depth", "x", "habitat", "hours", "observer", "year", "count"]):
        new.loc[row, column] = np.nan
    predicted = counts.fitted.predict(new)
    assert predicted[:6].isna().all(axis=None)
    assert_frame_equal(predicted[6:], counts.fitted.predict(counts.new[6:8]))
    assert counts.fitted.predict(new[:2]).isna().all(axis=None)
    assert counts.fitted.predict(new[:0]).shape == (0, 5)
    assert list(np.isnan(counts.fitted.predict_draws(new)).all(axis=0)) == [True] * 6 + [False] * 2
    with pytest.warns(sn.FitWarning, match="offset is not a finite number in row 0"):
        predicted = counts.fitted.predict(counts.new[:2].assign(hours=[0, 1]))
    assert list(predicted["mean"].isna()) == [True, False]


def test_polars_frames_predict_the_same(counts):
    assert_frame_equal(counts.fitted.predict(pl.from_pandas(counts.new)), counts.fitted.predict(counts.new))


def test_without_field_and_groups_only_the_fixed_effects_remain(counts):
    fitted, new = counts.fitted, counts.new[:20].drop(columns=["x", "y", "observer"])
    link = fitted.predict(new, scale="link", field=False, groups=False)
    X = fitted.predictors[0].effects[0].design(new)
    np.testing.assert_allclose(link["mean"], X @ fitted.summary()["mean"][: X.shape[1]] + np.log(new.hours))


def test_far_sites_and_new_groups_get_their_whole_variance(counts):
    fitted, draws = counts.fitted, layout(counts.fitted.predictors)[0]
    rows = counts.new.iloc[[0, 0, 0]].assign(x=[1e8, 1e8, -1e8], observer=[98, 99, 99])
    with pytest.warns(sn.FitWarning) as caught:
        link = fitted.predict_draws(rows, scale="link")
    outside, unmatched = (str(warning.message) for warning in caught)
    assert (
        "row 0 (and 2 more), (x, y) lies far outside" in outside and "observer matches no level" in unmatched
    )
    assert np.var(link[:, 0] - link[:, 1]) == pytest.approx(2 * np.mean(draws["group_sd_0"] ** 2), rel=0.2)
    assert np.var(link[:, 1] - link[:, 2]) == pytest.approx(2 * np.mean(draws["field_sd"] ** 2), rel=0.2)


def test_exceedance_and_draws_agree_with_the_summaries(counts):
    new = counts.new[:20]
    predicted, draws = counts.fitted.predict(new, exceed=8.0), counts.fitted.predict_draws(new)
    np.testing.assert_allclose(predicted.exceedance, (draws > 8).mean(axis=0), atol=0.06)
    np.testing.assert_allclose(predicted["mean"], draws.mean(axis=0), rtol=0.03)


def test_a_mean_that_a_few_draws_or_rows_make_is_flagged(counts, recwarn):
    fitted, new = counts.fitted, counts.new
    fitted.total(new, by="year"), fitted.predict(new)
    assert not recwarn
    stormy = pd.concat([new, new[:1].assign(**{"wind speed": 45}).set_axis(["gale"])])
    with pytest.warns(sn.FitWarning, match="A few extreme draws make the mean of the total. .* rows gale\\."):
        fitted.total(stormy)
    with pytest.warns(sn.FitWarning, match="In row gale, a few extreme draws make the mean"):
        fitted.predict(stormy)
    with pytest.warns(sn.FitWarning, match="A few extreme predictions make .* for 200.* rows 7\\."):
        fitted.total(new.assign(hours=new.hours.where(new.index != 7, 1e4)), by="year")


def test_medians_and_interval_ends_are_order_statistics():
    for count in (1, 2, 3, 40, 501):
        draws = np.random.default_rng(count).normal(size=(4, count))
        tail, ordered = max(round((count + 1) * 0.05) - 1, 0), np.sort(draws)
        found = summarise_draws(draws, 0.9, median=True)
        np.testing.assert_array_equal(found[:, 2:], ordered[:, [tail, -1 - tail, (count - 1) // 2]])
        np.testing.assert_array_equal(found[:, :4], summarise_draws(draws, 0.9))


@pytest.mark.parametrize("formula", ["catch ~ 0 + C(year) + depth", "catch ~ C(year) + depth"])
def test_a_year_with_no_catch_has_the_same_index_in_any_unit(formula, fit_arbitrarily):
    rng = np.random.default_rng(0)
    tows = pd.DataFrame({"year": np.arange(60) % 3, "depth": rng.uniform(100, 200, 60)})
    tows["catch"] = (tows.year != 1) * rng.gamma(2, 10, 60)
    totals = []
    for unit, origin in ((1, 0), (1e4, 150)):
        table = tows.assign(catch=tows.catch / unit, depth=tows.depth - origin)
        with pytest.warns(sn.FitWarning, match="^positive: Left out of the fit"):
            fitted = fit_arbitrarily(sn.SpatialGLMM(formula, "delta_gamma"), table)
        with pytest.warns(sn.FitWarning, match="^positive: In row 1 .* not estimable"):
            totals.append(fitted.total(table, weight=unit, by="year"))
    assert_frame_equal(*totals, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")
@pytest.mark.parametrize("scale", SCALES)
def test_a_rows_draws_do_not_depend_on_the_call_that_it_is_in(counts, scale):
    new = counts.new.assign(observer=np.arange(300) % 20)
    together = counts.fitted.predict_draws(new, scale=scale)
    rows = [250, 19, 3]
    alone = counts.fitted.predict_draws(new.iloc[rows].astype({"observer": str}), scale=scale)
    np.testing.assert_allclose(alone, together[:, rows], rtol=1e-6)
    # Two visits to one site have counts of their own.
    twice = counts.fitted.predict_draws(new.iloc[[0, 0]], scale=scale)
    assert np.array_equal(*twice.T) == (scale != "observation")


def test_totals_are_the_weighted_sums_of_joint_draws(counts):
    new, fitted = counts.new, counts.fitted
    sums = (
        pd.DataFrame(fitted.predict_draws(new).T)
        .mul(new.depth, axis=0)
        .groupby([new.year, new.habitat])
        .sum()
    )
    totals = fitted.total(new, weight="depth", by=["year", "habitat"], level=0.8)
    assert totals.index.equals(sums.index)
    np.testing.assert_allclose(
        totals.iloc[:, :5],
        np.c_[sums.mean(axis=1), sums.std(axis=1), sums.quantile([0.1, 0.9, 0.5], axis=1).T],
    )
    assert fitted.total(new, weight=4)["mean"]["total"] == pytest.approx(4 * new.rate.sum(), rel=0.06)
    with pytest.raises(ValueError, match="depth is missing in row 7, so the total would be too small"):
        fitted.total(new.assign(depth=new.depth.where(new.index != 7)))


def test_a_term_is_found_by_its_name_or_column_and_adds_up_to_the_link(counts):
    fitted, new = counts.fitted, counts.new[:10]
    assert fitted.terms == ["field()", "(1 | observer)"]
    observers = fitted.effect("observer")
    assert np.corrcoef(observers["mean"], np.arange(8))[0, 1] > 0.95 and observers.index.name == "observer"
    gap = fitted.predict(new, scale="link") - fitted.predict(new, scale="link", groups=False)
    np.testing.assert_allclose(fitted.effect("(1|observer)", new)["mean"], gap["mean"], atol=1e-5)
    assert np.corrcoef(fitted.effect("field", counts.new[["x", "y"]])["mean"], counts.new.field)[0, 1] > 0.95
    with pytest.raises(ValueError, match=r"'depth' is not a term; choose from: field\(\)"):
        fitted.effect("depth")


@pytest.mark.parametrize("options", [{"scale": "mean"}, {"level": 95}, {"exceed": np.nan}, {"seed": -1}])
def test_bad_options_are_named(counts, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        counts.fitted.predict(counts.new, **options)


def test_blocked_folds_are_balanced_and_far_from_their_training_rows():
    points = np.tile(np.random.default_rng(0).random((500, 2)), (2, 1))

    def gap(folds):
        return np.linalg.norm(points[folds == 0, None] - points[folds != 0], axis=2).min(axis=1).mean()

    blocked, random = (assign_folds(points, 5, blocked, seed=0)[0] for blocked in (True, False))
    assert list(np.bincount(random)) == [200] * 5 and np.bincount(blocked).min() > 120
    np.testing.assert_array_equal(blocked[:500], blocked[500:])
    assert gap(blocked) > 5 * gap(random)
    with pytest.raises(ValueError, match="only 1000 rows"):
        assign_folds(points, 2000, False, seed=0)


def test_cross_validation_is_fit_and_predict_with_the_offset(counts):
    # Each half has the shape of the shared fit, so nothing new is compiled.
    frame = pd.concat([counts.frame, counts.new, counts.new[:1].assign(depth=np.nan)], keys=["a", "b", "c"])
    frame["half"] = frame.index.get_level_values(0)
    with pytest.warns(sn.FitWarning, match="Dropped 1 of 601"):
        held_out = counts.spec.cross_validate(frame, folds="half")
    assert held_out.index.equals(frame.index) and held_out.loc["c"].isna().all(axis=None)
    second = held_out.loc["b"]
    np.testing.assert_array_equal(second.observed, counts.new["count"])
    np.testing.assert_allclose(second["mean"], counts.fitted.predict(counts.new)["mean"], rtol=0.04)
    rates = counts.fitted.predict_draws(counts.new)
    densities = get_family("poisson").distribution(np.log(rates), {}).log_prob(second.observed.to_numpy())
    assert second.log_score.mean() == pytest.approx(sn.scores.log_score(densities), abs=0.02)
