"""Any rows predict as they do in the full table, whatever the terms, the columns' types and the family."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import sivi_numpyro as sn
from sivi_numpyro.terms.matrices import as_operator

pytestmark = pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")

TERMS = [
    "scale(u) * kind + I(scale(u) ** 2)",
    "poly({time}, 2) + offset(log(u))",
    "s(u, by=kind, k=5)",
    "s({time}, by=u)",
    "s(x, cyclic=True, k=5)",
    "(1 | kind/{site})",
    "(1 + scale({time}) | {site})",
    "(0 + log(u) | kind)",
    "areas(district)",
    "areas(district, time={time}, dynamics='rw')",
    "s(y, log(u), k=4)",
    "series({time}, by=kind)",
    "series({time}, by=u, dynamics='rw')",
    "field(by=center(u), range=30)",
    "field(time={time}, dynamics='ar1', range=30)",
    "field(time={time}, by=u, dynamics='rw', range=30)",
    "field(anisotropic=True)",
]
TIMES = {
    "integer": lambda year: year,
    "categorical": pd.Categorical,
    "text": lambda year: year.astype(str),
    "date": lambda year: pd.to_datetime(year.astype(str)),
    "date as text": lambda year: year.astype(str) + "-06-01",
    "period": lambda year: pd.to_datetime(year.astype(str)).dt.to_period("Y"),
}
SITES = {"integer": lambda site: site, "float": lambda site: site * 1.0, "categorical": pd.Categorical}
RING = [(k, (k + 1) % 14) for k in range(14)]


@settings(max_examples=12)
@given(
    terms=st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    family=st.sampled_from(["gaussian", "poisson", "hurdle_negbinomial"]),
    names=st.sampled_from([("year", "site"), ("class", "site id"), ("time", "s")]),
    time=st.sampled_from(list(TIMES)),
    site=st.sampled_from(list(SITES)),
    rows=st.lists(st.integers(0, 239), min_size=1, max_size=6, unique=True),
)
@example(TERMS, "hurdle_negbinomial", ("year", "site"), "date", "float", [200, 3, 77])
def test_any_rows_predict_as_in_the_full_table_also_after_saving(
    table, fit_arbitrarily, tmp_path_factory, terms, family, names, time, site, rows
):
    def typed(frame):
        columns = {
            names[0]: TIMES[time](frame.year),
            names[1]: SITES[site](frame.site),
            "district": frame.site,
        }
        return frame.drop(columns=["year", "site"]).assign(**columns)

    formula = "n ~ " + " + ".join(terms).format(time=f"`{names[0]}`", site=f"`{names[1]}`")
    neighbours = RING if "areas" in formula else None
    spec = sn.SpatialGLMM(formula, family, coords=("x", "y"), neighbours=neighbours, range=50)
    fitted = fit_arbitrarily(spec, typed(table))
    # New sites and levels, and years between and after those of the survey.
    rng = np.random.default_rng(1)
    new = table.sample(240, replace=True, random_state=0, ignore_index=True)
    new = typed(
        new.assign(x=new.x + rng.normal(size=240), year=new.year + new.index % 2, site=new.index % 14)
    )
    fitted.save(path := tmp_path_factory.mktemp("fit") / "fit.nc")
    loaded, some = sn.load(path), new.iloc[rows]

    whole = fitted.predict(new, scale="link")
    assert np.isfinite(whole).all(axis=None)
    assert_frame_equal(loaded.predict(some, scale="link"), whole.iloc[rows], atol=1e-5)
    draws = fitted.predict_draws(new, scale="link")
    np.testing.assert_allclose(loaded.predict_draws(some, scale="link"), draws[:, rows], atol=1e-4, rtol=1e-5)
    assert_frame_equal(loaded.summary(), fitted.summary())
    for term in fitted.terms:
        assert_frame_equal(loaded.effect(term, some), fitted.effect(term, new).iloc[rows], atol=1e-5)


@pytest.mark.parametrize("term", TERMS[:-1])
def test_a_term_predicts_the_training_rows_as_the_model_saw_them(table, fit_arbitrarily, term):
    formula = "n ~ " + term.format(time="year", site="site")
    options = {"coords": ("x", "y"), "range": 50} if "field" in term else {}
    spec = sn.SpatialGLMM(formula, neighbours=RING if "areas" in term else None, **options)
    fitted = fit_arbitrarily(spec, table := table.assign(district=table.site))
    posterior, eta = fitted.posterior, 0
    for one in posterior.model.blocks:
        mean = posterior.draws[one.site].mean(axis=0).ravel()
        eta = eta + as_operator(one.design, mean.size) @ mean
    offset = np.log(table.u) * ("offset" in term)
    expected = offset + (table.n - offset).mean() + (table.n - offset).std(ddof=0) * eta
    np.testing.assert_allclose(fitted.predict(table)["mean"], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        ("s(u)", {"u": 16.0}, r"u lies far outside its values in the survey"),
        ("field(time=year, range=30)", {"year": 9}, "year lies far outside the times"),
        ("field(by=u, range=30)", {"x": 5e4}, r"\(x, y\) lies far outside"),
        ("(1 + u | kind)", {"kind": "Bog"}, "kind matches no level"),
        ("s(log(u))", {"u": 0.0}, r"No prediction where s\(log\(u\)\) is not a finite number"),
    ],
)
def test_a_doubtful_row_is_named(table, fit_arbitrarily, term, change, message):
    fitted = fit_arbitrarily(sn.SpatialGLMM(f"n ~ {term} - field()", coords=("x", "y")), table)
    with pytest.warns(sn.FitWarning, match=message) as caught:
        fitted.predict(pd.concat([table[:5], table[7:8].assign(**change)]))
    assert "row 7" in str(caught[0].message) and "more" not in str(caught[0].message)
    assert caught[0].filename == __file__


def test_an_unknown_area_is_an_error_that_names_it(table, fit_arbitrarily):
    fitted = fit_arbitrarily(sn.SpatialGLMM("n ~ areas(site)", neighbours=RING), table)
    assert list(fitted.effect("site").index) == list(map(str, range(14)))
    with pytest.raises(ValueError, match="site has the level '99' in row 0"):
        fitted.predict(table.assign(site=99))
