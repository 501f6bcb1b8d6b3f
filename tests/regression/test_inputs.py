"""Everything between a table and the model's arguments. No test here fits."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sivi_numpyro as sn
from sivi_numpyro.formula.coordinates import Coords
from sivi_numpyro.regression.building import preparation
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.building.padding import padded_rows
from sivi_numpyro.terms.gram_schmidt import GramSchmidt
from sivi_numpyro.terms.matrices import Noise

pytestmark = pytest.mark.filterwarnings("error::sivi_numpyro.FitWarning")


def spec_of(formula="count ~ depth", family="poisson", **options):
    return sn.SpatialGLMM(formula, family, **{"coords": ("x", "y"), "rank": 5, "range": 2000} | options)


def prepare(spec, frame):
    return preparation.prepare(spec, Observations.of(spec, frame), frame, padded=False)[0]


@given(st.floats(1e-6, 1e6), st.floats(-1e3, 1e3), st.booleans())
def test_whitening_is_the_same_in_any_units(unit, origin, intercept):
    rng = np.random.default_rng(0)
    x, kind = rng.normal(size=50), rng.random(50) < 0.3

    def whitened(x):
        X = np.column_stack([np.ones(50) if intercept else ~kind, kind, x, x**2])
        return X @ GramSchmidt.of(X).matrix

    np.testing.assert_allclose(whitened((x + origin) * unit), whitened(x), atol=1e-6)
    np.testing.assert_allclose(whitened(x)[:, 0], 1)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "tweedie"])
def test_the_model_sees_the_same_numbers_in_any_units(survey, family):
    spec = spec_of("rate ~ depth + habitat", family, range=None)
    other = survey.assign(
        x=survey.x / 1e3 + 40, y=survey.y / 1e3, depth=survey.depth * 1e6, rate=survey.rate * 1e5
    )
    (_, args, kwargs), (_, other_args, other_kwargs) = spec.numpyro_model(survey), spec.numpyro_model(other)
    for one, another in zip(args, other_args, strict=True):
        np.testing.assert_allclose(one, another, atol=1e-5)
    for name in ("y", "offset"):
        np.testing.assert_allclose(kwargs[name], other_kwargs[name], atol=1e-6)


def test_polars_gives_the_same_model_as_pandas(survey):
    spec = spec_of("count ~ depth + habitat")
    np.testing.assert_array_equal(
        spec.numpyro_model(pl.from_pandas(survey))[1][0], spec.numpyro_model(survey)[1][0]
    )


@pytest.mark.parametrize(
    ("names", "scale", "expected"),
    [
        (("lon", "lat"), 1, ("lon", "lat", "lonlat")),
        (("decimalLatitude", "decimalLongitude"), 1, ("decimalLongitude", "decimalLatitude", "lonlat")),
        (("x", "y"), 1, ("x", "y", "projected")),
        (("along", "plate"), 1, ("along", "plate", "projected")),
        (("long", "lat"), 1000, ("long", "lat", "projected")),
    ],
)
def test_the_kind_of_coordinates_follows_names_and_values(names, scale, expected):
    frame = pd.DataFrame(scale * np.array([[10, 50], [11, 51], [12, 52]]), columns=names)
    assert Coords.learn(names, "auto", frame) == Coords(*expected)


def test_degrees_give_true_distances_across_the_date_line():
    points = Coords("lon", "lat", "lonlat")(pd.DataFrame({"lon": [179.5, -179.5, 180.5], "lat": 60}))
    assert np.linalg.norm(points[0] - points[1]) == pytest.approx(111.195 / 2, rel=1e-4)
    np.testing.assert_allclose(points[1], points[2])


def test_one_impossible_latitude_is_an_error_and_not_a_projection(survey):
    frame = survey.assign(lon=survey.x / 1e3, lat=survey.y / 1e3)
    frame.loc[12, "lat"] = -999
    with pytest.raises(ValueError, match="-999.* row 12"):
        spec_of(coords=("lon", "lat")).numpyro_model(frame)


def test_incomplete_rows_are_dropped_and_counted(survey):
    survey.loc[[0, 1], "count"] = np.nan
    survey.loc[[1, 2], "depth"] = np.nan
    survey.loc[3, "x"] = np.nan
    survey["hours"] = np.nan
    with pytest.warns(sn.FitWarning, match=r"Dropped 4 of 300 rows.*count: 2, depth: 2, x: 1\)"):
        _, _, kwargs = spec_of().numpyro_model(survey)
    np.testing.assert_array_equal(kwargs["y"], survey["count"][4:])


def test_constant_and_collinear_terms_are_named_and_left_out(survey):
    frame = survey.assign(one=3.0, feet=survey.depth * 3.28, kind="a")
    causes = "kind has only one level; one is constant; feet is collinear with depth"
    with pytest.warns(sn.FitWarning, match=causes):
        _, (X, *_), _ = spec_of("count ~ one + depth + feet + kind").numpyro_model(frame)
    assert X.shape == (300, 2)


def test_a_cubic_spline_beside_the_intercept_is_no_cause_for_warning(survey):
    assert spec_of("count ~ cr(depth, df=4)").numpyro_model(survey)[1][0].shape == (300, 4)


def test_separation_is_found_and_named(survey):
    deep = survey.assign(seen=survey.depth > 50)
    assert (
        "Separation: depth can"
        in prepare(spec_of("seen ~ hours + depth", "bernoulli"), deep).separation[0][0]
    )
    deep.loc[deep.depth.nlargest(3).index, "seen"] = False
    assert prepare(spec_of("seen ~ hours + depth", "bernoulli"), deep).separation == []
    survey.loc[survey.habitat == "marsh", "count"] = 0
    assert "habitat[T.marsh] singles out" in prepare(spec_of("count ~ habitat"), survey).separation[0][0]


def test_a_nugget_is_integrated_or_latent_or_left_out(survey):
    model, designs, _ = spec_of(nugget=True).numpyro_model(survey)
    assert len(model.terms) == 3 and isinstance(designs[-1], Noise)
    designs = spec_of(nugget=True).numpyro_model(pd.concat([survey, survey]))[1]
    assert len(np.unique(designs[-1].indices)) == 300
    with pytest.warns(sn.FitWarning, match="residual_sd already is the nugget"):
        assert len(spec_of(family="gaussian", nugget=True).numpyro_model(survey)[0].terms) == 2


def test_options_and_their_terms_give_the_same_model(survey):
    by_option = spec_of(offset="log(hours)", groups=["observer"]).numpyro_model(survey)
    by_term = spec_of("count ~ depth + offset(log(hours)) + (1 | observer)", groups="observer")
    np.testing.assert_equal(by_term.numpyro_model(survey)[1:], by_option[1:])


def test_coords_bring_a_field_that_the_formula_can_change_or_remove(survey):
    def widths(formula, **options):
        return [term.shape[0] for term in sn.SpatialGLMM(formula, **options).numpyro_model(survey)[0].terms]

    assert widths("rate ~ depth") == widths("rate ~ depth - field()", coords=("x", "y")) == [2]
    assert widths("rate ~ 0 + depth + field(rank=7)", coords=("x", "y"), rank=4) == [1, 7]
    assert widths("rate ~ field(by=depth, rank=7)", coords=("x", "y"), rank=4) == [1, 4, 7]


@pytest.mark.parametrize(
    ("response", "values"),
    [
        ("seen", lambda yes: np.where(yes, "Yes", "no ")),
        ("seen", lambda yes: pd.Categorical(np.where(yes, "present", "absent"), ["present", "absent"])),
        ("seen", lambda yes: pd.Categorical(np.where(yes, "dead", "alive"))),
        ("seen", lambda yes: pd.Categorical(yes * 1, [1, 0])),
        ("seen", lambda yes: yes.astype("boolean")),
        ("I(seen == 'dead')", lambda yes: np.where(yes, "dead", "alive")),
    ],
)
def test_a_yes_or_no_response_is_read_as_one_or_zero(survey, response, values):
    yes = survey["count"] > 5
    data = spec_of(f"{response} ~ depth", "bernoulli").numpyro_model(survey.assign(seen=values(yes)))[2]
    np.testing.assert_array_equal(data["y"], yes)


@pytest.mark.parametrize("response", ["share", "rounded", "I(share * sown)"])
def test_proportions_with_their_trials_are_counts(survey, response):
    sown = survey["count"].clip(upper=60) + 7
    frame = survey.assign(sown=sown, share=survey.observer / sown, rounded=(survey.observer / sown).round(2))
    data = spec_of(f"{response} ~ depth", "binomial", trials="sown").numpyro_model(frame)[2]
    np.testing.assert_array_equal(data["y"], survey.observer)


@given(st.integers(1, 10**5))
def test_rows_are_padded_to_a_rung_that_is_not_far_above(count):
    size = padded_rows(count)
    assert count <= size <= max(1.5 * count, 64) and padded_rows(size) == size


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, {"count": 0}, "count is zero in every row"),
        ({}, {"count": 1.5}, "whole number.* 1.5 in row 0"),
        ({}, {"count": "many"}, "'count' must hold finite numbers.*'many'"),
        ({}, {"depth": np.inf}, "'depth' must hold finite numbers"),
        ({}, {"depth": np.nan}, "every row has a missing value .depth: 300"),
        ({}, {"depth": ["n/a", *map(str, range(299))]}, "mostly numbers but holds 'n/a' in row 0"),
        ({}, {"depth": [f"site {i}" for i in range(300)]}, "'depth' has 300 levels"),
        ({}, {"x": pd.Timestamp("2020-01-01")}, "dates or times"),
        ({"offset": "depth"}, {}, "offset runs from .* give its log"),
        ({"family": "bernoulli"}, {"count": ["dead", "alive"] * 150}, r"as in I\(count == 'dead'\)"),
        ({"family": "binomial", "weights": "hours"}, {"count": 0.5}, "'hours' as trials and not as weights"),
        ({"family": "binomial", "trials": "n"}, {"count": 0.5, "n": 3}, "no whole number of successes"),
        ({}, {"x": 1.0, "y": 2.0}, "3 or more distinct sites"),
        ({"formula": "count ~ depth + count"}, {}, "also among the covariates"),
        ({"formula": "count ~ dept"}, {}, "did you mean 'depth'"),
        ({"formula": "count ~ log(depth)"}, {"depth": 0.0}, r"log\(depth\) is not a finite number in row 0"),
        ({"formula": "count + hours ~ depth"}, {}, "one number a row"),
        ({"offset": "log(hours)"}, {"hours": 0.0}, r"offset: log\(hours\) is not a finite number"),
        ({"family": "binomial"}, {}, "no trials column is named"),
        ({"family": "binomial", "trials": "hours"}, {}, "'hours' must hold counts"),
        ({"family": "bernoulli"}, {"count": 1}, "is 1 in every row"),
        ({"family": "delta_gamma"}, {"count": 1.5}, "count is never zero"),
        ({"weights": "hours"}, {"hours": -1.0}, "'hours' is negative"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(survey, options, change, message):
    with pytest.raises(ValueError, match=message):
        spec_of(**options).numpyro_model(survey.assign(**change))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "depth"}, "response ~ covariates"),
        ({"formula": "count ~ depth:(1 | observer)"}, "cannot be part of an interaction"),
        ({"formula": "count ~ field(time=year, dynamics='ar2')"}, "dynamics must be one of"),
        ({"formula": "count ~ field(tme=year)"}, "no option tme"),
        ({"formula": "count ~ field(rank=depth)"}, "rank must be a number"),
        ({"formula": "count ~ s(open('x'))"}, "function open is not allowed"),
        ({"neighbours": [(1, 2)]}, r"no term such as areas\(id\)"),
        ({"priors": {"range": "print(1)"}}, "range needs one scalar distribution"),
        ({"priors": {"range": "LogNormal(0, -1)"}}, "valid arguments"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"coords": "xy"}, "two columns"),
        ({"coords": ("x", "x")}, "different columns"),
        ({"coord_kind": "utm"}, "coord_kind"),
        ({"trials": "hours"}, "binomial family only"),
        ({"offset": np.zeros(3)}, "name of a column"),
        ({"rank": 0}, "rank"),
        ({"rank": 10**6}, "limit"),
        ({"range": -1}, "range"),
        ({"smoothness": 9}, "smoothness"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        spec_of(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "count ~ field(time=year)", "coords": None}, r"field\(time=year\): it needs .* coords"),
        ({"formula": "count ~ areas(id)"}, "needs the option neighbours"),
    ],
)
def test_options_that_a_geodataframe_could_supply_are_missed_at_the_fit(survey, options, message):
    with pytest.raises(ValueError, match=message):
        spec_of(**options).fit(survey)
