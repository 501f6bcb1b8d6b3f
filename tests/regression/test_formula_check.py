import contextlib

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given
from hypothesis import strategies as st

from sivi_numpyro.regression.formula_check import check_formula, formula_columns

COLUMNS = ["y", "x", "forest", "site", "dist.m", "tree cover", "forêt"]


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("y ~ 1", ["y"]),
        ("0 + x", ["x"]),
        ("log(y) ~ x * site - 1", ["y", "x", "site"]),
        ("y ~ (x + forest)**2 + site/x", ["y", "x", "forest", "site"]),
        ("y ~ dist.m + log(`dist.m`) + `tree cover`", ["y", "dist.m", "tree cover"]),
        ("y ~ scale(forêt) + np.sin(2 * np.pi * x / 10**3)", ["y", "forêt", "x"]),
        ("y ~ bs(x, df=4, degree=2) + poly(forest, 2) + {x**2}", ["y", "x", "forest"]),
        ("y ~ C(site, Treatment('b')) + I((x > 2) & (site == 'a'))", ["y", "site", "x"]),
        ("y ~ C(site, contr.sum) + cr(x, knots=[2, 3.5])", ["y", "site", "x"]),
    ],
)
def test_ordinary_formulas_pass_and_their_columns_suffice(formula, columns):
    check_formula(formula, COLUMNS)
    assert formula_columns(formula) == columns
    frame = pd.DataFrame({name: np.linspace(1, 5, 12) for name in COLUMNS}).assign(site=list("abc") * 4)
    model_matrix(formula, frame[columns], context={})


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
        ("""y ~ scale(x, center='a"b')""", "may not hold quotes"),
        ("y ~ I(x * 9**9**9)", "plain number"),
        ("y ~ I('a' * 1000)", "not allowed"),
        ("y ~ poly(x, 100000)", "up to 200"),
        ("y ~ (x + forest + site)**9", "limit of 2000 terms"),
        ("y ~ " + "*".join("x" * 40), "limit of 2000 terms"),
        ("y ~ " + "x + " * 2000 + "x", "limit of 5000 characters"),
        ("y ~ forrest", "no column 'forrest'; did you mean 'forest'"),
        ("y ~ log(FOREST)", "did you mean 'forest'"),
        ("y ~ qqq", "the columns are 'y', 'x'"),
        ("y ~ s(x)", r"use bs\(x"),
        ("y ~ x + (1 | site)", "groups"),
        ("y ~ .", "name each covariate"),
        ("y ~ I(x^2)", r"\*\*"),
        ("y ~ log(dist.m)", "`dist.m`"),
        ("y ~ tree cover", "backticks"),
        ("y ~ log(x", "cannot parse"),
        (" ", "empty"),
    ],
)
def test_refusals_name_the_cause_in_one_line(formula, message):
    with pytest.raises(ValueError, match=message) as caught:
        check_formula(formula, COLUMNS)
    assert "\n" not in str(caught.value)


@given(st.lists(st.sampled_from([*"xy~+-*:/()`'{}[].,|^ 01", "log(", "%in%"]), max_size=10).map("".join))
def test_any_text_passes_or_raises_value_error(formula):
    with contextlib.suppress(ValueError):
        assert all(name in formula for name in formula_columns(formula))
