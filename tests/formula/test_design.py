"""A formula computes what it says, whatever the types and names of its columns."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sivi_numpyro.formula.columns import find_levels
from sivi_numpyro.formula.design import Design
from sivi_numpyro.formula.parsing import parse_side
from sivi_numpyro.regression import storage

RNG = np.random.default_rng(0)
X, K = RNG.uniform(1, 5, 24), np.arange(24) % 6 + 1
DAYS = pd.Series(pd.Timestamp("2020-05-01") + pd.to_timedelta(40 * K, "D"))
TYPES = {
    "float": pd.Series(X),
    "integer": pd.Series(K),
    "nullable": pd.Series(K, dtype="Int64"),
    "categorical": pd.Series(pd.Categorical(K)),
    "numeric text": pd.Series(K).astype(str),
    "date": DAYS,
    "date object": DAYS.dt.date,
    "zoned": DAYS.dt.tz_localize("Europe/Oslo"),
    "period": DAYS.dt.to_period("M"),
    "duration": DAYS - DAYS.min() + pd.Timedelta(days=1),
}
NAMES = [
    "a",
    "soil ph",
    "soil_ph",
    "soil ph 2",
    "class",
    "lambda",
    "log",
    "C",
    "np",
    "Intercept",
    "2nd",
    "x0",
    "ﬁn",
]
PIECES = [
    *("{}", "C({})", "C({}, contr.sum)", "log({})", "scale({})", "center(sqrt({}))", "poly({}, 2)"),
    *("bs({}, df=4)", "cr({}, df=3)", "I(scale({0}) * scale({0}))", "I(({0} > 2) + ({0} > 3))"),
]


def learn(text, table):
    return Design.learn(parse_side(text).products, table)


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.sampled_from(NAMES), st.sampled_from(list(TYPES))),
        min_size=2,
        max_size=2,
        unique_by=lambda pair: pair[0],
    ),
    st.lists(st.sampled_from(PIECES), min_size=2, max_size=2),
    st.sampled_from([" + ", ":", " * "]),
    st.lists(st.integers(0, 23), min_size=1, max_size=5),
)
def test_any_rows_are_encoded_as_in_the_full_table_also_after_saving(columns, pieces, operator, rows):
    table = pd.DataFrame(
        {name: TYPES[kind].round(0) if kind == "float" else TYPES[kind] for name, kind in columns}
    )
    design = learn(
        operator.join(piece.format(f"`{name}`") for piece, name in zip(pieces, table, strict=True)), table
    )
    restored = storage._rebuild(Design, storage._flatten(design, None), None)
    assert len(set(design.names)) == len(design.names) and np.isfinite(design(table)).all()
    np.testing.assert_allclose(restored(table.iloc[rows]), design(table)[rows], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ("I((v > 2) + (v > 3))", K, (K > 2) * 1 + (K > 3)),
        ("I((v > 2) - (v > 3))", K, K == 3),
        ("I(~v & (1 < 2))", K > 3, K <= 3),
        ("I(-v * 2 + v)", K > 3, -1 * (K > 3)),
        ("I(2 < v <= 4)", K, (K > 2) & (K <= 4)),
        ("I(v == 3)", TYPES["categorical"], K == 3),
        ("I(v > 3)", TYPES["categorical"], K > 3),
        ("log(v)", TYPES["categorical"], np.log(K)),
        ("I(v == '3')", K, K == 3),
        ("I(v not in ['a', 'c'])", list("abc") * 8, [0, 1, 0] * 8),
        (
            "I(v >= 'mid')",
            pd.Categorical(["low", "mid", "high"] * 8, ["low", "mid", "high"], True),
            [0, 1, 1] * 8,
        ),
        ("I(v > '2020-08-01')", DAYS, K > 2),
        ("I(v == '2020-06-10')", DAYS.dt.date, K == 1),
        ("center(v)", DAYS, 40 * (K - 3.5)),
        ("v", TYPES["duration"], 40 * K - 39),
        ("v", TYPES["period"], 12 * 50 + DAYS.dt.month - 1),
        ("I(scale(v) * scale(v))", X, ((X - X.mean()) / X.std(ddof=1)) ** 2),
        ("I(v * 0 + 9**9**9 > 0)", X, np.ones(24)),
    ],
)
def test_an_expression_computes_what_it_says(text, column, expected):
    table = pd.DataFrame({"v": column})
    np.testing.assert_allclose(learn(f"0 + {text}", table)(table)[:, 0], np.asarray(expected, float))


@pytest.mark.parametrize("name", ["class", "in", "log", "np", "Intercept"])
def test_a_column_may_have_any_word_for_its_name(name):
    table = pd.DataFrame({name: X})
    np.testing.assert_allclose(learn(f"{name} + log({name})", table)(table), np.c_[np.ones(24), X, np.log(X)])


def test_terms_have_their_usual_names_whatever_the_types_of_a_new_table():
    kinds = pd.Categorical(["fen", "wood", "bog"] * 8, ["wood", "lake", "fen", "bog"])
    table = pd.DataFrame({"habitat": kinds, "year": pd.Categorical(2003 + K % 2), "day": DAYS})
    design = learn("habitat + C(year, contr.treatment(2004)) + day", table)
    assert design.names[1:] == [
        "habitat[T.fen]",
        "habitat[T.bog]",
        "C(year, contr.treatment(2004))[T.2003]",
        "day",
    ]
    np.testing.assert_array_equal(
        design(table.astype({"year": float, "habitat": str, "day": str})), design(table)
    )
    with pytest.raises(ValueError, match="'day' must hold dates .* '3' in row 0"):
        design(table.assign(day=3))


@pytest.mark.parametrize(
    ("levels", "values"),
    [
        (["8", "9"], ["9.0", " 8", "10"]),
        (["01001", "01003"], [1003, 1001, 1002]),
        (["False", "True"], [1, 0, 2]),
        (
            ["2020-05-01 00:00:00", "2020-05-02 00:00:00"],
            ["2020-05-02", "2020-05-01T00:00", "2020-05-01 12:00"],
        ),
        (["1", "01"], ["01", "1", "001"]),
    ],
)
def test_labels_match_across_types_unless_that_is_ambiguous(levels, values):
    assert list(find_levels(pd.Series(values), levels)) == [1, 0, -1]


def test_a_spline_outside_its_range_says_what_to_do():
    table = pd.DataFrame({"depth": X})
    with pytest.raises(ValueError, match="bs.depth.*extrapolation="):
        learn("bs(depth, df=4)", table)(table.assign(depth=500))
