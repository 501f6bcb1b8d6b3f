"""Each term's prior on the linear predictor, against its covariance written out. No test here fits."""

import math

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import linalg, special, stats
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

import sivi_numpyro as sn
from sivi_numpyro.terms.matrices import as_operator
from sivi_numpyro.terms.priors import SoftlyCut

XY = {"coords": ("x", "y")}


def last_term(table, formula, **options):
    return sn.SpatialGLMM(f"n ~ {formula}", "poisson", **options).numpyro_model(table)[0].terms[-1]


def covariance(term, **sites):
    """That of the term's part of the linear predictor. Its log-determinant is checked on the way."""

    def parts():
        prior = handlers.substitute(term.prior, sites)()
        prior = prior[0] if isinstance(prior, list) else prior
        whiten = prior.chain.whiten(prior.whiten) if prior.chain else prior.whiten
        whiten, zeros = whiten or (lambda x: (x, 0.0)), np.zeros(term.shape, np.float32)
        return prior.sd + zeros, jax.jacfwd(lambda x: whiten(x)[0])(zeros), whiten(zeros)[1]

    sd, whitening, log_determinant = jax.device_get(jax.jit(parts)())
    whitening = whitening.reshape(sd.size, sd.size).astype(float)
    assert log_determinant == pytest.approx(np.linalg.slogdet(whitening)[1], abs=1e-3)
    root = as_operator(term.design, sd.size) @ (sd.reshape(-1, 1) * np.linalg.inv(whitening))
    return root @ root.T


def exponential(table, range_, stretch=((1, 0), (0, 1))):
    points = table[["x", "y"]].to_numpy() @ np.array(stretch)
    return np.exp(-2 * cdist(points, points) / range_)


@pytest.mark.parametrize(
    ("dynamics", "in_time"),
    [
        ("iid", lambda s, t: s == t),
        # The priors are for the median gap, which is two years.
        ("ar1", lambda s, t: 0.6 ** (abs(s - t) / 2)),
        ("rw", lambda s, t: (np.minimum(s, t) - 2000) / 2),
    ],
)
def test_a_field_in_time_is_separable_across_uneven_gaps(table, dynamics, in_time):
    term = last_term(table, f"field(time=year, dynamics='{dynamics}', range=40)", **XY)
    found = covariance(term, log_field_sd_1=math.log(2), logit_correlation_1=special.logit(0.6))
    year = table.year.to_numpy()
    np.testing.assert_allclose(found, 4 * exponential(table, 40) * in_time(year[:, None], year), atol=1e-3)


def test_a_varying_coefficient_multiplies_its_field(table):
    found = covariance(last_term(table, "field(by=u, range=40) - field()", **XY), log_field_sd_1=0.0)
    expected = exponential(table, 40) * np.outer(table.u, table.u) / np.mean(table.u**2)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("range_", [15, 400])
@pytest.mark.parametrize("option", ["time=year", "by=C(year)", "by=u"])
def test_a_field_of_unknown_range_is_matern_at_any_range(table, option, range_):
    term = last_term(table, f"field({option}) - field()", **XY)
    sites = {f"log_field_sd_1{end}": 0.0 for end in ("", "_0", "_1", "_2", "_3")}
    found = covariance(term, log_range_1=np.log(range_ / term.surface.sites.extent), **sites)
    year = table.year.to_numpy()
    between = np.outer(table.u, table.u) / np.mean(table.u**2) if option == "by=u" else year[:, None] == year
    np.testing.assert_allclose(found, exponential(table, range_) * between, atol=0.01)


def test_an_anisotropic_field_follows_the_stretched_covariance(table):
    term = last_term(table, "field(anisotropic=True, range=40)", **XY)
    vector = term.surface.anisotropy.first + [0.2, -0.15]
    ratio, angle = np.exp(np.hypot(*vector)), np.arctan2(vector[1], vector[0]) / 2
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    expected = exponential(table, 40, axes * [ratio**-0.5, ratio**0.5])
    at_first = covariance(term, log_field_sd=0.0, anisotropy=term.surface.anisotropy.first)
    error = np.abs(covariance(term, log_field_sd=0.0, anisotropy=vector) - expected).max()
    assert error < 0.2 * np.abs(at_first - expected).max()


def test_slopes_have_the_covariance_that_their_priors_name(table):
    term = last_term(
        table, "(1 + u | site)", priors={"sd(site)": "HalfNormal(1)", "sd(u | site)": "HalfNormal(1)"}
    )
    found = covariance(
        term, group_sd_0_0=2.0, group_sd_0_1=0.5, atanh_group_correlation_0_0_1=np.arctanh(-0.6)
    )
    Z, site = np.column_stack([np.ones(48), table.u]), table.site.to_numpy()
    np.testing.assert_allclose(
        found, Z @ [[4, -0.6], [-0.6, 0.25]] @ Z.T * (site[:, None] == site), atol=1e-4
    )


def test_nested_groups_share_an_effect_only_within_a_cell(table):
    cell = (table.kind + table.year.astype(str)).to_numpy()
    found = covariance(last_term(table, "(1 | kind/year)"), log_group_sd_1=0.0)
    np.testing.assert_allclose(found, cell[:, None] == cell, atol=1e-6)


@pytest.mark.parametrize("cyclic", [False, True])
def test_a_smooth_penalises_squared_curvature_and_averages_zero(table, cyclic):
    term = last_term(table, f"u + s(u, k=7, cyclic={cyclic})")
    knots, values = term.spline.knots, term.to_knots * term.sizes
    ends = "periodic" if cyclic else "natural"
    curves = CubicSpline(knots, np.vstack([values, values[:1]]) if cyclic else values, bc_type=ends)
    curvature = curves(np.linspace(knots[0], knots[-1], 20001), 2)
    gram = curvature.T @ curvature
    np.testing.assert_allclose(gram / gram[0, 0], np.eye(6 if cyclic else 5), atol=1e-3)
    np.testing.assert_allclose(curves(table.u), term.design * term.sizes, atol=1e-9)
    np.testing.assert_allclose(term.design.mean(axis=0), 0, atol=1e-9)
    assert np.diag(covariance(term, log_smooth_sd_0_0=math.log(3))).mean() == pytest.approx(9, rel=1e-4)


@pytest.mark.parametrize(("fixed", "added"), [("1", 5), ("u", 4), ("kind", 3), ("kind * u", 0), ("0 + x", 6)])
def test_curves_by_a_factor_add_only_the_levels_and_lines_that_the_fixed_effects_lack(table, fixed, added):
    X, design = sn.SpatialGLMM(f"n ~ {fixed} + s(u, by=kind, k=5)").numpyro_model(table)[1]
    assert design.shape[1] == added + 9
    assert np.linalg.matrix_rank(np.hstack([X, design]), tol=1e-3) == X.shape[1] + design.shape[1]


def test_areas_are_scaled_within_each_component(table):
    # A path listed twice, a ring with an area that has no data, and an island.
    path, ring = [(k, k + 1) for k in range(4)], [(5, 6), (6, 7), (7, 8), (8, 9), (9, 10), (10, 12), (12, 5)]
    term = last_term(
        table, "areas(site)", neighbours=[*path, *(edge[::-1] for edge in path), *ring, (11, 11)]
    )
    assert term.area.levels == list(map(str, range(13)))
    whitening = jax.jit(jax.jacfwd(lambda u: term.graph.whiten(u)[0]))(np.zeros(13, np.float32))
    found = np.linalg.inv(np.array(whitening.T @ whitening, float))
    assert found[11, 11] == pytest.approx(1) and np.abs(found[:5, 5:]).max() < 1e-6
    for edges in (path, ring):
        members = np.unique(edges)
        incidence = np.array([1.0 * (members == a) - (members == b) for a, b in edges])
        intrinsic = linalg.pinv(incidence.T @ incidence)
        expected = intrinsic / stats.gmean(np.diag(intrinsic))
        np.testing.assert_allclose(found[np.ix_(members, members)], expected, atol=0.003)


def test_a_users_prior_is_on_the_row_of_the_summary_in_its_units(table):
    priors = {"sd(site)": dist.Exponential(0.01), "residual_sd": "Gamma(2, 0.01)", "u": "StudentT(4, 20, 30)"}
    frame = table.assign(z=100.0 * table.n)
    model, designs, data = sn.SpatialGLMM("z ~ u + (1 | site)", priors=priors).numpyro_model(frame)

    @jax.jit
    def run(key):
        trace = handlers.trace(handlers.seed(model, key)).get_trace(*designs, **data)
        values = {name: site["value"] for name, site in trace.items() if site["type"] != "plate"}
        laws = {
            name: trace[name]["fn"].log_prob(values[name]) for name in ("group_sd_0", "given_residual_sd")
        }
        return values, laws, trace["beta_prior"]["fn"].log_factor, trace["y"]["fn"].extra[0]

    values, laws, factor, log_variance = jax.device_get(run(jax.random.key(0)))
    assert laws["group_sd_0"] == pytest.approx(stats.expon(0, 100).logpdf(values["group_sd_0"]), rel=1e-5)
    assert np.exp(log_variance / 2) * frame.z.std(ddof=0) == pytest.approx(
        values["given_residual_sd"], rel=1e-5
    )
    slope = values["beta"][1] * frame.z.std(ddof=0) / frame.u.std(ddof=0)
    expected = stats.t(4, 20, 30).logpdf(slope) + values["beta"][1] ** 2 / (2 * 2.5**2)
    assert factor == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("field(time=kind)", XY, r"field\(time=kind\): time must be a number or a date.*'bog'"),
        ("field(time=I(0 * year))", XY, "1 different values"),
        ("field(dynamics='rw')", XY, "dynamics needs the option time"),
        ("field(by=I(0 * u))", XY, "is constant"),
        ("field(time=year) + field(time=year, dynamics='rw')", XY, r"already gives range\(year\)"),
        ("s(I(site % 3))", {}, r"s\(I\(site % 3\)\): .* only 3 different values \(0, 1, 2\)"),
        ("s(kind)", {}, r"s\(kind\): column 'kind' must hold finite numbers"),
        ("s(u, k=2)", {}, r"s\(u, k=2\): .*k"),
        ("(1 + u | site:year)", {}, r"\(1 \+ u \| site:year\): site:year has one row for each level"),
        ("(1 + x | site)", {}, "x never varies within a level of site"),
        ("(1 + u | one)", {}, "one has only one level"),
        (
            "areas(kind)",
            {"neighbours": [(1, 2), (2, 3)]},
            r"areas\(kind\): neighbours does not have 3 .*'bog'",
        ),
        ("areas(kind)", {"neighbours": {"bog": ["fen"], "woods": []}}, "not in neighbours.*'wood'"),
        ("s(u)", {"priors": {"sd(u)": "HalfNormal(1)"}}, r"'sd\(u\)' is not a parameter.*sd\(s\(u\)\)"),
        ("(1 | site)", {"priors": {"sd(site)": "Normal(0, 1)"}}, r"sd\(site\) lies between 0 and inf"),
    ],
)
def test_a_term_that_cannot_be_learnt_is_named_with_the_cause(table, formula, options, message):
    with pytest.raises(ValueError, match=message):
        last_term(table.assign(one=pd.Series(["a"] * 48)), formula, **options)


def test_an_area_without_an_edge_is_an_island_and_is_named(table):
    with pytest.warns(sn.FitWarning, match="taken for islands: wood"):
        assert last_term(table, "areas(kind)", neighbours=[("bog", "fen")]).shape == (3,)


def test_the_softly_cut_prior_is_a_truncated_normal_plus_noise():
    law, x = SoftlyCut(-1.6, 1.2, np.array([-3.0])), np.linspace(-3.4, 1, 12)
    cut = np.linspace(-3, 6, 18_001)
    mixed = stats.truncnorm.pdf(cut, -1.4 / 1.2, np.inf, -1.6, 1.2) * stats.norm.pdf(x[:, None], cut, 0.1)
    np.testing.assert_allclose(jax.jit(law.log_prob)(x), np.log(np.trapezoid(mixed, cut)), atol=2e-3)
    draws = jax.jit(lambda key: law.sample(key, (20_000,)))(jax.random.key(0))
    assert np.mean(draws) == pytest.approx(stats.truncnorm.mean(-1.4 / 1.2, np.inf, -1.6, 1.2), abs=0.03)


def test_only_a_default_rank_below_the_sites_cuts_the_range_and_a_fit_against_it_says_so():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((400, 2)), columns=["x", "y"]).assign(n=rng.poisson(3, 400))
    for rows, options in ((table[:150], {}), (table, {"rank": 200})):
        assert last_term(rows, "1", **XY, **options).surface.range.least is None
    surface = (term := last_term(table, "1", **XY)).surface
    assert np.trace(surface.basis.covariance(np.exp(least := surface.range.least[0]))) == pytest.approx(
        0.7, abs=0.02
    )
    assert term.remarks({"log_range": np.full(9, least - 0.1)}) and not term.remarks(
        {"log_range": np.zeros(9)}
    )
