import contextlib

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

from sivi_numpyro.formula import columns as table_columns
from sivi_numpyro.formula.design import Design
from sivi_numpyro.formula.parsing import parse_side, split
from sivi_numpyro.formula.syntax import columns_in

COLUMNS = ["y", "x", "forest", "site", "dist.m", "tree cover", "forêt"]
FRAME = pd.DataFrame(np.random.default_rng(0).uniform(1, 5, (12, 7)), columns=COLUMNS).assign(
    site=list("abc") * 4
)


def formula_columns(formula):
    response, right = split(formula)
    return [*columns_in(response), *parse_side(right).columns]


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("y ~ 1", ["y"]),
        ("y ~ 0 + x", ["y", "x"]),
        ("log(y) ~ x * site - 1", ["y", "x", "site"]),
        ("y ~ (x + forest)**2 + site/x", ["y", "x", "forest", "site"]),
        ("y ~ dist.m + log(`dist.m`) + `tree cover`", ["y", "dist.m", "tree cover"]),
        ("y ~ scale(forêt) + np.sin(2 * np.pi * x / 10**3)", ["y", "forêt", "x"]),
        ("y ~ bs(x, df=4, degree=2) + poly(forest, 2) + {x**2}", ["y", "x", "forest"]),
        ("y ~ C(site, Treatment('b')) + I((x > 2) & (site == 'a'))", ["y", "site", "x"]),
        ("y ~ C(site, contr.sum) + cr(x, knots=[2, 3.5])", ["y", "site", "x"]),
    ],
)
def test_ordinary_formulas_give_the_matrix_and_names_that_formulaic_does(formula, columns):
    assert set(formula_columns(formula)) == set(columns)
    design = Design.learn(parse_side(split(formula)[1]).products, FRAME[columns])
    expected = model_matrix(formula, FRAME, context={}).rhs
    assert design.names == list(expected.columns)
    np.testing.assert_allclose(design(FRAME), expected)


@pytest.mark.parametrize(
    ("text", "calls"),
    [
        ("x + s(log(`a b`), k = 5) + (1|g)", ["s(log(`a b`), k=5)", "(1 | g)"]),
        ("(x | g) + (0 + x | h)", ["(1 + x | g)", "(0 + x | h)"]),
        ("(1 | a/b)", ["(1 | a)", "(1 | a:b)"]),
        ("(1 + x || g)", ["(1 | g)", "(0 + x | g)"]),
        ("s(x) + s(z) - s(x) + I((x > 0) | (z > 0))", ["s(z)"]),
    ],
)
def test_calls_are_set_aside(text, calls):
    assert list(map(str, parse_side(text, {"s", "|"}).calls)) == calls


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ open('x')", "function open is not allowed"),
        ("y ~ np.load('x')", "function np.load is not allowed"),
        ("y ~ scale(print(x))", "function print is not allowed"),
        ("y ~ I(x.to_csv('x'))", "function x.to_csv is not allowed"),
        ("y ~ I(x.__class__)", "not allowed"),
        ("y ~ I(__builtins__)", "not allowed"),
        ("y ~ I(x[0])", "not allowed"),
        ("y ~ I([v for v in x])", "not allowed"),
        ("y ~ I(lambda: x)", "not allowed"),
        ("y ~ C(site, f'{x}')", "not allowed"),
        ("y ~ scale(x, _state=x)", "not allowed"),
        ("y ~ log(x, forest)", "takes one argument"),
        ("y ~ I('a' * 1000)", "not allowed"),
        ("y ~ poly(x, 100000)", "up to 200"),
        ("y ~ (x + forest + site)**9", "limit of 2000 terms"),
        ("y ~ " + "*".join("x" * 40), "limit of 2000 terms"),
        ("y ~ " + "x + " * 2000 + "x", "limit of 5000 characters"),
        ("y ~ forrest", "no column 'forrest'; did you mean 'forest'"),
        ("y ~ log(FOREST)", "did you mean 'forest'"),
        ("y ~ qqq", "the columns are 'y', 'x'"),
        ("y ~ ns(x)", r"use cr\(x"),
        ("y ~ 1 | site", "needs brackets"),
        ("y ~ .", "name each covariate"),
        ("y ~ I(x^2)", r"\*\*"),
        ("y ~ log(dist.m)", "`dist.m`"),
        ("y ~ tree cover", "backticks"),
        ("y ~ log(x", "cannot parse"),
        (" ", "response ~ covariates"),
    ],
)
def test_refusals_name_the_cause_in_one_line(formula, message):
    with pytest.raises(ValueError, match=message) as caught:
        table_columns.select(FRAME, [("formula", formula_columns(formula))])
    assert "\n" not in str(caught.value)


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*"xy~+-*:/()`'{}[].,|^ 01", "log(", "%in%"]), max_size=10).map("".join))
def test_any_text_passes_or_raises_value_error(formula):
    with contextlib.suppress(ValueError):
        assert all(name in formula for name in parse_side(formula, {"|"}).columns)
