import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter

import sivi_numpyro as sn


def normal(seed, size=4000, width=3):
    return np.random.default_rng(seed).normal(size=(size, width))


def posterior(x, method, **fields):
    return sn.Posterior(draws={"x": x}, method=method, model=None, **fields)


def verdict(x, reference):
    return sn.compare({"fit": {"x": x}, "truth": {"x": reference}}).methods.loc["fit", "verdict"]


def test_measures_match_closed_forms():
    x = 2 * (normal(0, 40_000) * [1, 1, 0.5] + [0, 0.5, 0])
    found = sn.compare({"fit": {"x": x}, "truth": {"x": 2 * normal(1, 40_000)}})
    table = found.parameters.loc["fit"]
    np.testing.assert_allclose(table["mean_error"], [0, 0.5, 0], atol=0.02)
    np.testing.assert_allclose(table["width_ratio"], [1, 1, 0.5], atol=0.02)
    assert table.loc["x[1]", "ks"] == pytest.approx(2 * stats.norm.cdf(0.25) - 1, abs=0.01)
    assert list(table["differs"]) == [False, True, True]
    assert "fit differs from truth on 2 of 3 parameters. The furthest is x[1]" in str(found)


def test_stated_noise_is_the_scatter_between_equal_posteriors():
    sticky = lfilter([0.6], [1, -0.8], normal(1, width=200), axis=0)
    found = sn.compare({"fit": {"x": normal(0, width=200)}, "mh": {"x": sticky}})
    table = found.parameters
    assert table["mean_error"].std() == pytest.approx(table["mean_noise"].mean(), rel=0.2)
    assert table["width_ratio"].std() == pytest.approx(table["width_noise"].mean(), rel=0.2)
    assert 0.6 < table["ks"].mean() / table["ks_noise"].mean() < 1.1
    assert found.methods.loc["fit", "verdict"] == "agrees"


@given(st.integers(0, 1000), st.floats(1e-6, 1e6), st.floats(-100, 100))
def test_verdicts_do_not_depend_on_units(seed, scale, shift):
    x, reference = (scale * (normal(seed + offset, 1000) + shift) for offset in (0, 1))
    assert verdict(x, reference) == "agrees"
    assert verdict(x + 0.5 * scale, reference) == "differs"


def test_a_wrong_shape_with_the_right_mean_and_width_differs():
    flat = np.random.default_rng(0).uniform(-1, 1, (20_000, 3)) * 1.96 / 0.95
    assert verdict(flat, normal(1, 20_000)) == "differs"


def test_constants_agree_only_with_themselves():
    assert verdict(np.ones((1000, 3)), np.ones((1000, 3))) == "agrees"
    assert verdict(np.zeros((1000, 3)), normal(0)) == verdict(normal(0), np.zeros((1000, 3))) == "differs"


def test_a_weak_reference_is_inconclusive():
    assert verdict(normal(0), normal(1, 50)) == "inconclusive"
    found = sn.compare({"a": {"x": normal(0)}, "b": posterior(normal(1), "nuts", problems=("Diverged.",))})
    assert found.methods.loc["a", "verdict"] == "inconclusive"
    assert "Problem in b: Diverged." in found.verdict


def test_nuts_is_the_reference_for_speed_wherever_it_stands():
    fits = {
        "slow": posterior(normal(0), "nuts", seconds=30.0, num_chains=4),
        "<b>": posterior(normal(1), "sivi", seconds=2.0),
        "plain": {"x": normal(2), "extra": normal(3)},
    }
    found = sn.compare(fits)
    assert found.reference == "slow"
    np.testing.assert_array_equal(found.methods["speed_up"][list(fits)], [1, 15, np.nan])
    assert "lack them: extra" in found.verdict
    assert "<table" in found._repr_html_() and "<b>" not in found._repr_html_()
    assert sn.compare(fits, reference="plain").reference == "plain"


@pytest.mark.parametrize(
    ("other", "options", "words"),
    [
        ({"y": normal(1)}, {}, "no site in common"),
        ({"x": normal(1, width=2)}, {}, "different shapes"),
        ({"x": normal(1) * [1, np.nan, 1]}, {}, r"'b': draws of x\[1\]"),
        ({"x": np.broadcast_to(0.0, (4000, 40_000))}, {}, "at most 50,000,000"),
        ({"x": normal(1, 4)}, {}, "too few"),
        ({"x": normal(1)}, {"reference": "c"}, "reference must be"),
        ({"x": normal(1)}, {"sites": ["z"]}, "no site 'z'"),
    ],
)
def test_bad_input_is_named(other, options, words):
    with pytest.raises(ValueError, match=words):
        sn.compare({"a": {"x": normal(0)}, "b": other}, **options)
