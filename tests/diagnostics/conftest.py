import matplotlib
import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def offscreen_figures():
    matplotlib.use("Agg")
    yield
    plt.close("all")
