import numpy as np
import pytest
from scipy.signal import lfilter

from sivi_numpyro.diagnostics import chains


def autoregression(rho, shape=(4, 10_000, 3)):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], np.random.default_rng(0).normal(size=shape), axis=1)


@pytest.mark.parametrize("rho", [0.0, 0.8, -0.3])
def test_errors_match_the_closed_form_for_an_autoregression(rho):
    size = 40_000 * (1 - rho) / (1 + rho)
    np.testing.assert_allclose(chains.effective_size(autoregression(rho)), size, rtol=0.15)
    np.testing.assert_allclose(chains.batch_means_error(autoregression(rho)), size**-0.5, rtol=0.15)


def test_r_hat_sees_a_shift_and_a_change_of_scale():
    draws = autoregression(0.0)
    draws[0] = draws[0] * [1, 1, 3] + [0, 1, 0]
    assert list(chains.r_hat(draws) > 1.01) == [False, True, True]


def test_uneven_chains_are_cut_to_the_shortest():
    assert chains.split_by_chain(np.arange(8), 3).tolist() == [[0, 1], [3, 4], [6, 7]]


@pytest.mark.arviz
def test_diagnostics_match_arviz():
    import arviz as az

    from sivi_numpyro.diagnostics.inference_data import to_arviz

    draws = np.exp(autoregression(0.7, (4, 500, 3)))
    data = to_arviz({"x": draws.reshape(2000, 3)}, num_chains=4)
    np.testing.assert_allclose(chains.effective_size(draws), az.ess(data)["x"], rtol=0.05)
    np.testing.assert_allclose(chains.r_hat(draws), az.rhat(data)["x"], rtol=1e-4)
