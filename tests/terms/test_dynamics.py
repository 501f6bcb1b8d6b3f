"""Clocks, chains and their fitted processes, against dense Gaussian algebra."""

from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sivi_numpyro as sn
from sivi_numpyro.terms.effect import pooled_normals
from sivi_numpyro.terms.time.chain import Chain
from sivi_numpyro.terms.time.clock import Clock
from sivi_numpyro.terms.time.process import Process

DRAWS = 40_000


def clock_of(times):
    table = pd.DataFrame({"t": times})
    return Clock.learn("t", SimpleNamespace(table=table, reference=table))


def covariance(kind, correlation, times):
    gaps = abs(times[:, None] - times)
    if kind == "rw":
        return np.minimum.outer(times, times) + 1
    return abs(correlation) ** gaps * (np.cos(np.pi * gaps) if correlation < 0 else 1)


MONTHS = np.array([0, 1, 2, 3, 5, 6, 7, 20])
SPELLINGS = {
    "seconds": lambda month: 1.6e9 + 2.6e6 * month,
    "decimal years": lambda month: 2020 + month / 12,
    "rounded years": lambda month: np.round(2020 + month / 12, 2),
    "dates": lambda month: pd.to_datetime({"year": 2020 + month // 12, "month": month % 12 + 1, "day": 1}),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_months_have_the_same_positions_however_they_are_written(spelling):
    clock, wanted = clock_of(SPELLINGS[spelling](MONTHS)), np.array([0, 2, 4, 13, 20, 21, 23])
    assert clock.slack and list(clock.positions) == list(MONTHS)
    assert list(clock(pd.DataFrame({"t": SPELLINGS[spelling](wanted)}))) == list(wanted)


@given(st.floats(1e-6, 1e6), st.floats(-1e3, 1e3))
def test_uneven_times_do_not_depend_on_unit_origin_or_rounding(unit, origin):
    times = np.array([0, 0.7, 2, 2 + 1e-11, 5.5, 6.5])
    clock = clock_of(unit * (origin + times))
    assert not clock.slack and len(clock.times) == 5
    positions = clock(pd.DataFrame({"t": unit * (origin + np.array([0.7 + 1e-4, 3.25, 9]))}))
    np.testing.assert_allclose(positions, [0.7, 3.25, 9], rtol=1e-6)


@pytest.mark.parametrize(("kind", "correlation"), [("ar1", 0.7), ("ar1", -0.8), ("rw", None)])
def test_a_process_continues_known_states_as_the_gaussian_conditional_does(kind, correlation):
    fitted, new = np.array([0.0, 1, 2, 6]), np.array([1.0, 3, 4, 7, 9])
    persistence = None if correlation is None else np.full(DRAWS, correlation)
    process = Process(kind, clock_of(fitted), None, persistence)
    joint, known = covariance(kind, correlation, np.append(fitted, new)), np.array([0.5, -1, 2, 1])
    weights = np.linalg.solve(joint[:4, :4], joint[:4, 4:])
    mean, spread = known @ weights, joint[4:, 4:] - joint[4:, :4] @ weights

    def noise(position):
        return pooled_normals((0,), str(position), np.zeros(1, int), DRAWS)[0]

    def prior(rows, positions):
        return np.array([process.state(position, noise) for position in positions])

    by_state = np.array([process.state(at, noise, lambda k: np.full(DRAWS, known[k])) for at in new])
    sides = process.around(new)
    centre, rest = process.given(
        new, sides, np.ones(5), lambda side, rows: known[sides[side, rows], None], np.ones((5, DRAWS)), prior
    )
    for draws in (by_state, centre + np.sqrt(rest.variance) * rest.normals()):
        np.testing.assert_allclose(draws.mean(axis=1), mean, atol=0.03)
        np.testing.assert_allclose(np.cov(draws), spread, atol=0.03 * spread.max())


def test_an_alternating_process_keeps_its_variance_between_rungs():
    process, times = (
        Process("ar1", clock_of([0, 1, 2]), None, np.full(DRAWS, -0.8)),
        np.array([0, 0.25, 0.5, 1]),
    )
    noise = lambda position: pooled_normals((1,), str(position), np.zeros(1, int), DRAWS)[0]  # noqa: E731
    found = np.cov([process.state(time, noise) for time in times])
    np.testing.assert_allclose(found[0], covariance("ar1", -0.8, times)[0], atol=0.03)
    np.testing.assert_allclose(np.diag(found), 1, atol=0.03)


def test_a_chain_whitens_its_covariance_and_states_its_precision(float64):
    kept = np.array([0, 0.8, -0.5, 0.9, 0, 0.3])
    chain = Chain(kept, 1 - kept**2, kept == 0)
    root = jax.jacobian(lambda x: chain.whiten()(x)[0])(np.zeros(6))
    np.testing.assert_allclose(np.linalg.inv(root.T @ root)[0], [1, 0.8, -0.4, -0.36, 0, 0], atol=1e-12)
    np.testing.assert_allclose(chain.precision().toarray(), root.T @ root, atol=1e-12)


def test_pooled_normals_are_independent_between_keys():
    normals = pooled_normals((3,), "cells", np.arange(20_000), 400)
    assert normals.sum(axis=0).std() == pytest.approx(20_000**0.5, rel=0.1)
    assert abs(normals.mean()) < 0.002 and normals.std() == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(("kind", "kept"), [("ar1", 0.6), ("ar1", -0.6), ("rw", None)])
def test_a_path_at_the_fitted_times_has_the_covariance_of_its_dynamics(kind, kept):
    times = np.array([0.0, 1, 3, 4, 7])
    process = Process(kind, Clock(None, times, times, 1.0), None, kept and np.full(5, kept))
    root = process.path(np.eye(5))
    exact = kept ** abs(times[:, None] - times) if kept else np.minimum.outer(times, times) + 1
    np.testing.assert_allclose(root @ root.T, exact, atol=1e-9)


@pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")
def test_a_field_takes_ten_thousand_times_and_no_more(fit_arbitrarily):
    day = np.arange(10_001)
    rows = pd.DataFrame({"x": day % 3, "y": day % 3 // 2, "day": day, "z": np.sin(day)})
    spec = sn.SpatialGLMM("z ~ field(time=day, dynamics='ar1') - field()", coords=("x", "y"))
    with pytest.raises(ValueError, match="10,001 different values.* 2 to 10,000"):
        spec.fit(rows)
    fitted = fit_arbitrarily(spec, rows[:-1])
    assert np.isfinite(fitted.predict(rows[-3:])).all(axis=None)
