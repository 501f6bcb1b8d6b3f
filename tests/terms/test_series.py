"""Series, and areas over time: priors and forecasts against their covariances written out. No test fits."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy import linalg, stats

import sivi_numpyro as sn
from sivi_numpyro.terms.matrices import as_operator

# A path, a ring and an island.
PATH, RING = [(k, k + 1) for k in range(4)], [(k, 5 + (k - 4) % 6) for k in range(5, 11)]
EDGES = [*PATH, *RING, (11, 11)]
YEARS = np.array([2001, 2002, 2003, 2005])
IN_TIME = {
    "iid": lambda s, t: 1.0 * (s == t),
    "ar1": lambda s, t: 0.6 ** abs(s - t),
    "rw": lambda s, t: np.minimum(s, t) - 2000,
}


@pytest.fixture(scope="module")
def visits(table):
    return table.assign(year=YEARS.repeat(12))


def bym2(share):
    def intrinsic(edges):
        incidence = np.array([1.0 * (np.unique(edges) == a) - (np.unique(edges) == b) for a, b in edges])
        inverse = linalg.pinv(incidence.T @ incidence)
        return inverse / stats.gmean(np.diag(inverse))

    return share * linalg.block_diag(intrinsic(PATH), intrinsic(RING), 1) + (1 - share) * np.eye(12)


def prior_covariance(spec, frame, **sites):
    """That of the last term at the rows of `frame`."""
    term = spec.numpyro_model(frame)[0].terms[-1]

    def roots():
        """For each latent, the map that whitens it and its effect on the term's coefficients."""
        priors, found = handlers.substitute(term.prior, sites)(), []
        zeros = [np.zeros(shape) for shape in term.latents.values()]
        effects = jax.jacfwd(lambda latents: term.combine(latents)[0])(zeros)
        for prior, zero, effect in zip(
            priors if isinstance(priors, list) else [priors], zeros, effects, strict=True
        ):
            whiten = prior.chain.whiten(prior.whiten) if prior.chain else prior.whiten or (lambda x: (x, 0))
            root = jax.jacfwd(lambda x, whiten=whiten, sd=prior.sd: whiten(x / sd)[0])(zero)
            log_determinant = whiten(zero)[1] - jnp.log(prior.sd + zero).sum()
            found.append((root.reshape(-1, zero.size), effect.reshape(-1, zero.size), log_determinant))
        return found

    total = 0
    for root, effect, log_determinant in jax.device_get(jax.jit(roots)()):
        # An autoregression's determinant is left out.
        if len(root) == len(root.T):
            assert log_determinant == pytest.approx(np.linalg.slogdet(root)[1], abs=1e-3)
        total += effect @ linalg.inv(np.float64(root.T) @ root) @ effect.T
    design = as_operator(term.design, len(total)).toarray()
    return design @ total @ design.T


def pairs(function, column):
    return function(column.to_numpy()[:, None], column.to_numpy())


@pytest.mark.parametrize(("dynamics", "by"), [("ar1", "kind"), ("rw", "u")])
def test_the_prior_of_a_series(visits, dynamics, by):
    spec = sn.SpatialGLMM(f"n ~ series(year, dynamics='{dynamics}', by={by})", "poisson")
    found = prior_covariance(
        spec, visits, log_series_sd_0=np.log(2), atanh_series_correlation_0=np.arctanh(0.6)
    )
    times = (
        pairs(np.equal, visits.kind) if by == "kind" else pairs(np.multiply, visits.u) / np.mean(visits.u**2)
    )
    np.testing.assert_allclose(found, 4 * times * pairs(IN_TIME[dynamics], visits.year), atol=1e-3)


@pytest.mark.parametrize("dynamics", IN_TIME)
def test_the_prior_of_areas_over_time(visits, dynamics):
    spec = sn.SpatialGLMM(f"n ~ areas(site, time=year, dynamics='{dynamics}')", "poisson", neighbours=EDGES)
    sites = {
        "log_area_sd_0": 0.0,
        "logit_spatial_share_0": np.log(3),
        "atanh_area_correlation_0": np.arctanh(0.6),
    }
    expected = np.kron(IN_TIME[dynamics](YEARS[:, None], YEARS), bym2(0.75))
    np.testing.assert_allclose(prior_covariance(spec, visits, **sites), expected, atol=0.01)


@pytest.mark.parametrize("dynamics", IN_TIME)
def test_missing_years_and_forecasts_are_joint_over_areas_and_times(visits, fit_arbitrarily, dynamics):
    # Time is counted in months, so that a walk's sd must be carried from one unit to one step.
    spec = sn.SpatialGLMM(f"n ~ areas(site, time=I(12 * year), dynamics='{dynamics}')", neighbours=EDGES)
    effect, count = fit_arbitrarily(spec, visits).predictors[0].effects[-1], 30_000
    states = np.random.default_rng(0).normal(size=(12, 4))
    effect = replace(
        effect,
        sd=replace(effect.sd, values=np.full(count, 12**-0.5 if dynamics == "rw" else 1.0)),
        share=replace(effect.share, values=np.full(count, 0.75)),
        states=replace(effect.states, values=np.broadcast_to(states, (count, 12, 4))),
        process=replace(effect.process, persistence=np.full(count, 0.6) if dynamics == "ar1" else None),
    )
    years = np.r_[YEARS, 2004, 2006, 2008]
    new = pd.DataFrame({"year": years[4:].repeat(12), "site": np.tile(np.arange(12), 3)})
    part, K = effect.part(effect.read(new), (0,)), IN_TIME[dynamics](years[:, None], years)
    weights = np.linalg.solve(K[:4, :4], K[:4, 4:])
    expected = np.kron(K[4:, 4:] - K[4:, :4] @ weights, bym2(0.75))
    sd = np.sqrt(np.diag(expected))
    np.testing.assert_allclose((part.mean - (states @ weights).T.ravel()) / sd, 0, atol=0.025)
    np.testing.assert_allclose((np.cov(part.deviations) - expected) / np.outer(sd, sd), 0, atol=0.035)


@pytest.mark.parametrize(
    "term", ["series(year, by=u, dynamics='rw')", "areas(site, time=year, dynamics='ar1')"]
)
def test_the_unit_of_time_and_the_order_of_rows_do_not_matter(visits, fit_arbitrarily, term):
    def dated(frame):
        return frame.assign(year=pd.to_datetime(frame.year.astype(str))).iloc[::-1]

    spec = sn.SpatialGLMM(f"n ~ {term}", neighbours=EDGES if "areas" in term else None)
    new = visits.assign(year=visits.year + 1)
    expected = fit_arbitrarily(spec, visits).predict(new)
    found = fit_arbitrarily(spec, dated(visits)).predict(dated(new)).sort_index()
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_effects_are_shown_at_the_fitted_times(visits, fit_arbitrarily):
    formula = "n ~ u + series(year, by=u) + areas(site) + areas(site, time=year, dynamics='ar1')"
    fitted = fit_arbitrarily(sn.SpatialGLMM(formula, neighbours=EDGES), visits)
    assert {"sd(site)", "sd(site, year)", "correlation(year)", "series_sd(u | year)"} < set(
        fitted.summary().index
    )
    slope = fitted.effect("series(year, by=u)")["mean"]
    at = [fitted.predict(pd.DataFrame({"year": YEARS, "site": 0, "u": u}))["mean"] for u in (0, 1)]
    np.testing.assert_allclose(slope, at[1] - at[0], atol=1e-5)
    assert list(slope.index) == list(YEARS)
    assert len(sn.plots.effect(fitted, "areas(site, time=year)")[0].get_legend().texts) == 12


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("series(kind)", "time must be a number or a date"),
        ("series(year, dynamics='ar2')", "dynamics must be one of"),
        ("areas(site, dynamics='rw')", "dynamics needs a time"),
        ("areas(site, by=u)", "no option by; the options are: time, dynamics"),
    ],
)
def test_a_term_in_time_that_has_no_meaning_is_refused(visits, term, message):
    with pytest.raises(ValueError, match=message):
        sn.SpatialGLMM(f"n ~ {term}", neighbours=EDGES if "areas" in term else None).numpyro_model(visits)


@pytest.mark.parametrize("dynamics", ["ar1", "rw"])
def test_many_subjects_are_known_at_their_own_visits_and_bridged_between(fit_arbitrarily, dynamics, tmp_path):
    table = pd.DataFrame(
        {"subject": np.arange(180) // 3, "year": np.resize([2001, 2002, 2005, 2001, 2003, 2004], 180)}
    )
    table["n"] = np.arange(180) % 4
    spec = sn.SpatialGLMM(f"n ~ series(year, by=C(subject), dynamics='{dynamics}')", "poisson")
    found = prior_covariance(spec, table, log_series_sd_0=0.0, atanh_series_correlation_0=np.arctanh(0.6))
    np.testing.assert_allclose(
        found, pairs(np.equal, table.subject) * pairs(IN_TIME[dynamics], table.year), atol=1e-3
    )

    fitted, count = fit_arbitrarily(spec, table), 30_000
    fitted.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sn.load(tmp_path / "fit.nc").effect("series"), fitted.effect("series"))
    effect, states = fitted.predictors[0].effects[-1], np.random.default_rng(0).normal(size=180)
    effect = replace(
        effect,
        sd=replace(effect.sd, values=np.ones(count)),
        states=replace(effect.states, values=np.broadcast_to(states, (count, 180))),
        process=replace(effect.process, persistence=np.full(count, 0.6) if dynamics == "ar1" else None),
    )
    # Subject 0 was seen in the first three of these years, and subject 99 never.
    years = np.array([2001, 2002, 2005, 2002, 2003, 2004, 2007])
    new = pd.DataFrame({"year": np.tile(years[3:], 2), "subject": np.repeat([0, 99], 4)})
    part, K = effect.part(effect.read(new), (0,)), IN_TIME[dynamics](years[:, None], years)
    draws = part.deviations + np.sqrt(part.unresolved.variance) * part.unresolved.normals()
    weights = np.linalg.solve(K[:3, :3], K[:3, 3:])
    np.testing.assert_allclose(draws.mean(axis=1), np.r_[states[:3] @ weights, np.zeros(4)], atol=0.05)
    expected = linalg.block_diag(K[3:, 3:] - K[3:, :3] @ weights, K[3:, 3:])
    np.testing.assert_allclose(np.cov(draws), expected, atol=0.03 * expected.max())
