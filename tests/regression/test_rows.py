"""Every figure reads a table's rows as the fit did, whatever the family."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import integrate, special, stats

import sivi_numpyro as sn
from sivi_numpyro.families.table import FAMILIES
from sivi_numpyro.regression.building import preparation
from sivi_numpyro.regression.building.observations import Observations
from sivi_numpyro.regression.building.settling import settled
from sivi_numpyro.regression.checking.cross_validation import log_scores

pytestmark = pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")

SOURCES = {"a": "binomial", "b": "poisson", "c": "gamma"}
MODELS = {
    "scaled": ("scale(amount)", "gaussian", {}),
    "counts": ("count", "negbinomial", {}),
    "categories": ("fate", "bernoulli", {}),
    "proportions": ("share", "betabinomial", {"trials": "n"}),
    "two parts": ("amount", "delta_gamma", {}),
    "sources": ("mixed", SOURCES, {"source": "kind", "trials": "n_if_a"}),
    "survival": ("Surv(day, seen)", "weibull", {}),
    "limits": ("reported", "lognormal", {}),
    "classes": ("grade", "ordinal", {}),
    "bounded": ("share", "ordered_beta", {}),
    "sites": ("seen", "occupancy", {"site": "plot", "formulas": {"detection": "~ day"}}),
}
same = partial(assert_frame_equal, rtol=1e-4, atol=1e-5)


class Scattered:
    """A method that compiles nothing. Its draws say nothing of the data."""

    def __init__(self, spread=0.4):
        self.spread = spread

    def run(self, key, target, *, num_draws, progress_bar):
        rng, shapes = np.random.default_rng(0), target.outputs.output_shapes()
        draws = {
            site: 0.5 + self.spread * rng.uniform(-1, 1, (num_draws, *shape))
            for site, shape in shapes.items()
        }
        return sn.Posterior(draws=draws, method="scattered", model=target.model)


def survey(seed):
    """Three visits to each of 16 plots, some of whose labels differ only by a zero."""
    rng, plot = np.random.default_rng(seed), np.arange(48) % 16
    table = pd.DataFrame(
        {"plot": [str(k % 8).zfill(1 + k // 8) for k in plot], "u": rng.normal(size=16)[plot]}
    )
    table = table.assign(zone=np.array(["east", "west"])[plot % 2], kind=rng.choice(list("abc"), 48), n=4)
    table = table.assign(
        v=np.linspace(0, 1, 48), day=rng.random(48), w=rng.integers(0, 4, 48), count=rng.poisson(2, 48)
    )
    table["seen"], table["share"] = rng.random(48) < 0.4, rng.integers(0, 5, 48) / 4
    table["fate"] = pd.Categorical.from_codes(1 * table.seen, ["lived", "died"])
    table["amount"] = table["count"] * rng.gamma(3, 1, 48)
    table["reported"] = table.day.map(str).where(table.day > 0.3, "<0.3")
    table["grade"] = pd.Categorical.from_codes(table["count"].clip(upper=2), ["low", "mid", "high"], True)
    table["n_if_a"] = table.n.where(table.kind == "a")
    table["mixed"] = np.select(
        [table.kind == "a", table.kind == "b"], [table.share, table["count"]], table.day
    )
    return table


def sums(fitted, table):
    """The figures that pool rows."""
    figures = [fitted.total(table, by="zone"), fitted.marginal(table, "u", at=[0, 1])]
    figures += [fitted.total(table, scale="observation"), fitted.marginal(table, "zone", scale="observation")]
    if fitted.spec.family != "gaussian":
        figures += [fitted.weighted_mean(table, "u"), fitted.area_occupied(table, by="zone")]
    return pd.concat(figures)


def by_row(fitted, table):
    """The figures that have a value for each row."""
    scales = [fitted.predict(table, scale=scale) for scale in ("link", "response", "observation")]
    draws = [fitted.predict_draws(table), fitted.simulate(table, num_draws=3, scale="response")]
    draws = pd.DataFrame(np.concatenate(draws).T, table.index)
    return pd.concat([*scales, draws, fitted.residuals(table, with_expected=True)], axis=1)


def total_score(fitted, table):
    seen = Observations.of(fitted.spec, table, fitted.readings)
    return seen.weights @ log_scores(fitted, seen.table, seen.y)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(MODELS)))
def test_all_figures_follow_weights_subsets_order_and_saving(seed, name, tmp_path):
    (response, family, options), table = MODELS[name], survey(seed)
    terms = "u + (1 | zone)" if name == "sites" else "u + v + (1 | zone)"
    spec = sn.SpatialGLMM(f"{response} ~ {terms}", family, weights="w", **options)
    fitted = spec.fit(table, method=Scattered(), num_draws=16)
    assert fitted.num_rows == (table.w > 0).sum()
    pooled, each = sums(fitted, table), by_row(fitted, table)
    assert each["residual"].notna().equals(table.w > 0) and pooled["mean"].notna().all()

    # A site that has no visit of any weight is still a site.
    made = table[table.w > 0]
    repeated = made.loc[made.index.repeat(made.w)].assign(w=1)
    same(sums(fitted, repeated), sums(fitted, made))
    same(fitted.repeated_rows(table), repeated)
    assert total_score(fitted, repeated) == pytest.approx(total_score(fitted, table), rel=1e-4)

    shuffled = table.sample(frac=1, random_state=seed)
    same(by_row(fitted, shuffled.reset_index(drop=True)).set_axis(shuffled.index), each.loc[shuffled.index])
    expected = slice(None, 4)
    same(sums(fitted, shuffled)[expected], pooled[expected])

    # These rows hold one category, no fraction and another mean, so they cannot show how to read them.
    some = made[made["plot"] == "01"] if name == "sites" else made[made.share == 1]
    some = some[some.seen] if name == "categories" else some
    same(by_row(fitted, some), each.loc[some.index])

    fitted.save(tmp_path / "fit.nc")
    loaded, as_text = sn.load(tmp_path / "fit.nc"), some.astype({"fate": str, "grade": str})
    same(sums(loaded, table), pooled)
    same(by_row(loaded, as_text), each.loc[some.index])


def test_rows_that_are_the_same_get_residuals_of_their_own_in_any_order():
    table = pd.DataFrame({"y": np.random.default_rng(0).poisson(1, 200)})
    fitted = sn.SpatialGLMM("y ~ 1", "poisson").fit(table, method=Scattered(), num_draws=8)
    residuals = fitted.residuals(table)
    assert residuals.nunique() == 200 and fitted.residuals(table[::-1])[::-1].equals(residuals)


def test_totals_and_marginals_count_rows_by_weight_and_sites_once():
    table = survey(0).assign(area=2.0)
    fitted = sn.SpatialGLMM("count ~ u", "poisson", weights="w").fit(table, method=Scattered(), num_draws=16)
    draws = fitted.predict_draws(table)
    for weight, factor in (("w", table.w), ("area", 2 * table.w)):
        np.testing.assert_allclose(fitted.total_draws(table, weight=weight)["total"], draws @ factor, 1e-5)
    np.testing.assert_allclose(fitted.total_draws(table.drop(columns="w"))["total"], draws.sum(axis=1), 1e-5)
    with pytest.raises(ValueError, match="w is missing in row 3"):
        fitted.total(table.assign(w=table.w.where(table.index != 3)))
    with pytest.warns(sn.FitWarning, match="one residual whatever its weight"):
        fitted.residuals(table)

    spec = sn.SpatialGLMM("seen ~ u + zone", "occupancy", site="plot")
    fitted, uneven = spec.fit(table, method=Scattered(), num_draws=16), table[:30]
    draws = fitted.predict_draws(table[:16])
    np.testing.assert_allclose(fitted.total_draws(uneven)["total"], draws.sum(axis=1), 1e-5)
    east = fitted.predict_draws(table[:16].assign(zone="east")).mean()
    assert fitted.marginal(uneven, "zone").loc["east", "mean"] == pytest.approx(east, 1e-5)
    with pytest.raises(ValueError, match="day changes between the visits"):
        fitted.total(table, weight="day")


def test_a_total_over_sources_of_different_units_warns():
    table = survey(0)
    spec = sn.SpatialGLMM("mixed ~ kind", SOURCES, source="kind", trials="n")
    fitted = spec.fit(table, method=Scattered(), num_draws=16)
    with pytest.warns(sn.FitWarning, match="a count and a probability and an amount, which are pooled"):
        fitted.total(table)


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("seen ~ zone", "occupancy", {"site": "plot"}, "occupancy: Separation: zone[T.west]"),
        (
            "seen ~ 1",
            "occupancy",
            {"site": "plot", "formulas": {"detection": "zone"}},
            "detection: Separation",
        ),
        ("amount ~ zone", "delta_poisson_link_gamma", {}, "presence: zone[T.west] singles out"),
        ("count ~ zone", {"a": "poisson", "b": "gamma"}, {"source": "one"}, "zone[T.west] singles out"),
        ("seen ~ zone", {"a": "bernoulli", "b": "gamma"}, {"source": "one"}, "Separation: zone[T.west]"),
        ("I(count + 1) ~ zone", "truncated_negbinomial", {}, "zone[T.west] singles out rows that are all 1"),
    ],
)
def test_separation_is_asked_of_each_source_and_part(formula, family, options, message):
    def messages(table):
        seen = Observations.of(spec, table)
        return [text for text, _ in preparation.prepare(spec, seen, table, padded=False)[0].separation]

    spec, table = sn.SpatialGLMM(formula, family, **options), survey(1).assign(one="a")
    table.loc[table.index % 16 < 2, ["seen", "amount"]] = False, 0.0
    assert messages(table) == []
    for name in ("seen", "count", "amount"):
        table[name] = table[name] * (table.zone == "east")
    assert messages(table)[0].startswith(message)


def test_overdispersion_is_asked_of_each_source():
    rng, table = np.random.default_rng(0), pd.DataFrame({"kind": ["calm", "wild"] * 100})
    table["y"] = np.where(table.kind == "calm", rng.poisson(20, 200), rng.geometric(0.05, 200))
    spec = sn.SpatialGLMM("y ~ 1", {"calm": "poisson", "wild": "poisson"}, source="kind")
    problems = spec.fit(table, progress_bar=False, num_draws=200).check()
    assert [problem[:20] for problem in problems] == ["wild: Overdispersion"]


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        (("seen", "bernoulli", {}), MODELS["sites"], "the visits to a site together"),
        (("count", "poisson", {}), ("count", "poisson", {"weights": "n"}), "other weights"),
        (("share", "binomial", {"trials": "n"}), ("share", "gaussian", {}), "a probability where"),
        (
            ("count", dict.fromkeys("abc", "poisson"), {"source": "kind"}),
            ("count", "tweedie", {}),
            "a density",
        ),
    ],
)
def test_a_refusal_to_rank_says_why(first, second, reason):
    models = {
        k: sn.SpatialGLMM(f"{y} ~ u", name, **more) for k, (y, name, more) in enumerate((first, second))
    }
    with pytest.raises(ValueError, match=f"{reason}.* cannot be compared"):
        sn.cross_validate(models, survey(0))


def test_default_marginals_keep_to_the_values_that_a_column_can_take():
    table = pd.DataFrame({"year": np.arange(40) ** 2, "eggs": np.arange(40) * 3, "z": np.arange(40.0) % 7})
    fitted = sn.SpatialGLMM("z ~ series(year) + eggs").fit(table, method=Scattered(), num_draws=8)
    assert [fitted.kind_of(name) for name in ("year", "eggs")] == ["time", "number"]
    assert fitted.marginal(table, "year").index.tolist() == table.year.tolist()
    assert (fitted.marginal(table, "eggs").index % 1 == 0).all()


@pytest.mark.parametrize(("fixed", "by"), [("u", "center(u)"), ("scale(u)", "u"), ("u", "I((u - 3) / 10)")])
def test_a_drifting_coefficient_includes_its_fixed_part_however_that_is_written(fixed, by):
    table = survey(0).assign(t=np.arange(48) % 4)
    formula = f"amount ~ {fixed} + abs(u) + series(t, by={by})"
    fitted = sn.SpatialGLMM(formula).fit(table, method=Scattered(), num_draws=8)
    ends = [fitted.predict(pd.DataFrame({"t": range(4), "u": u}))["mean"] for u in (-1, 1)]
    slopes = (ends[1] - ends[0]) / 2 * (10 if "10" in by else 1)
    np.testing.assert_allclose(fitted.effect("series")["mean"], slopes, rtol=1e-4)


def test_residuals_of_large_counts_integrate_over_a_new_level():
    table = pd.DataFrame({"g": np.arange(12) % 3, "y": np.geomspace(2000, 400_000, 12).round()})
    fitted = sn.SpatialGLMM("y ~ (1 | g)", "poisson").fit(table, method=Scattered(0), num_draws=8)
    centre, sd = fitted.summary()["mean"]
    z = np.linspace(-8, 8, 200_001)[:, None]
    chance = integrate.simpson(
        special.pdtr(table.y.to_numpy(), np.exp(centre + sd * z)) * stats.norm.pdf(z), x=z[:, 0], axis=0
    )
    np.testing.assert_allclose(fitted.residuals(table.assign(g=9)), stats.norm.ppf(chance), atol=2e-3)


@pytest.mark.parametrize(("eta", "precision"), [(0.3, 20.0), (-2.0, 0.5), (0.1, 1e6), (6.0, 3000.0)])
def test_betabinomial_chances_of_many_trials_match_the_sum_of_the_masses(eta, precision):
    law = stats.betabinom(5000, precision * special.expit(eta), precision * special.expit(-eta))
    y = np.r_[law.ppf([0.01, 0.3, 0.6, 0.99]), 201, 4999]
    ours = FAMILIES["betabinomial"].cumulative(y, np.full(6, eta), np.log(precision), 5000)
    np.testing.assert_allclose(ours, law.cdf(y), atol=1e-5)


def test_simulation_takes_no_coefficients_and_many_batches_and_refuses_millions():
    table = pd.DataFrame({"x": [0.0, 1, 5], "y": [0.0, 3, 1]})
    spec, values = sn.SpatialGLMM("z ~ 0 + field()", coords=("x", "y")), {"field_sd": 2, "residual_sd": 0}
    draws = spec.simulate(table, values=values, num_draws=90_001)
    assert len(np.unique(draws[:, 0])) > 89_000 and draws.std() == pytest.approx(2, rel=0.02)
    with pytest.raises(ValueError, match="the limit is 1,000,000"):
        spec.simulate(table, num_draws=12 * 10**6)


def test_a_default_smoothness_reads_as_a_number_and_is_saved_as_unstated(tmp_path):
    assert sn.SpatialGLMM("z ~ u").smoothness == 0.5 == sn.SpatialGLMM("z ~ u", smoothness=None).smoothness
    for given in ({}, {"smoothness": 0.5}):
        sn.SpatialGLMM("day ~ u", **given).fit(survey(0), method=Scattered()).save(tmp_path / "fit.nc")
        assert sn.load(tmp_path / "fit.nc").spec.stated["smoothness"] == given.get("smoothness")


@pytest.mark.parametrize("first", [0, 1])
def test_a_graph_file_from_zero_counts_as_the_table_does(first, tmp_path):
    (path := tmp_path / "path.graph").write_text("3\n0 1 1\n1 2 0 2\n2 1 1\n")
    spec = replace(sn.SpatialGLMM("z ~ areas(id)", neighbours=path), family="poisson")
    pairs = settled(spec, pd.DataFrame({"id": [first, first + 1]}))[0].neighbours
    assert {tuple(sorted(int(area) - first for area in pair)) for pair in pairs} == {(0, 1), (1, 2)}
