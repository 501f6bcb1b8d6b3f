import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sivi_numpyro as sn
from sivi_numpyro.diagnostics.colours import Scale, log_ticks

SITES = np.random.default_rng(0).uniform(size=(50, 2))
RISKS = np.geomspace(0.4, 4, 50)


def drawn(values, **options):
    """The colour of any value on the map, and its colour bar."""
    image = sn.plots.surface(SITES, values, **options).collections[0]
    plt.close("all")
    return lambda value: np.ravel(image.to_rgba(np.array([value], float)))[:3], image.colorbar


@pytest.mark.parametrize("limits", [None, (0.5, 4), (None, 2)])
def test_a_relative_risk_diverges_from_one(limits):
    colour, bar = drawn(RISKS, log=True, centre=1, limits=limits)
    assert colour(1).min() > 0.93 and colour(0.6).argmax() == 2 and colour(1.7).argmax() == 0
    labels = [label.get_text() for label in bar.ax.get_yticklabels()]
    assert "1" in labels[1:-1] and list(map(float, labels)) == pytest.approx(bar.get_ticks())
    assert (bar.vmin, bar.vmax) == pytest.approx({None: (0.25, 4), (None, 2): (0.25, 2)}.get(limits, limits))


@pytest.mark.parametrize("log", [False, True])
def test_an_outlier_is_clipped_and_marked(log):
    assert drawn(RISKS, log=log)[1].extend == "neither"
    colour, bar = drawn(np.r_[RISKS[:-1], 5000], log=log)
    assert (bar.vmin, bar.vmax) == pytest.approx((0.4, RISKS[-2])) and bar.extend == "max"
    assert np.abs(colour(5000) - colour(RISKS[-2])).max() > 0.3
    assert [text.get_text() for text in bar.ax.texts] == ["max 5,000"]


def test_a_zero_on_a_log_scale_is_clipped_and_not_left_blank():
    image = sn.plots.surface(SITES, np.r_[0, RISKS[1:]], log=True).collections[0]
    assert image.colorbar.extend == "min" and image.to_rgba(image.get_array())[0, 3] == 1
    plt.close("all")


@given(st.floats(0.01, 30), st.floats(0.01, 30))
def test_log_ticks_are_few_and_apart(below, above):
    ticks = np.log(log_ticks(np.exp(-below), np.exp(above), 1))
    assert 3 <= len(ticks) <= 10 and 0 in ticks and np.diff(ticks).min() > (below + above) / 25
    assert ticks[0] < 0 or below < above / 2
    assert ticks[-1] > 0 or above < below / 2


@pytest.mark.parametrize(
    "options",
    [{"limits": (2, 1)}, {"limits": 3}, {"limits": (0, 1), "log": True}, {"limits": (2, 3), "centre": 1}],
)
def test_impossible_scales_are_refused(options):
    with pytest.raises(ValueError, match="limits"):
        Scale.of(RISKS, **options)
