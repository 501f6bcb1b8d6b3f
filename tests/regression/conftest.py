from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import sivi_numpyro as sn


def _survey(rows=300, seed=0):
    """Poisson counts with an exposure, a factor, observers and a smooth field, all known."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.uniform(0, 5000, rows),
            "y": rng.uniform(0, 5000, rows),
            "depth": rng.uniform(10, 90, rows),
            "wind speed": rng.normal(5, 2, rows),
            "habitat": rng.choice(["field", "marsh", "wood"], rows),
            "year": rng.choice([2003, 2004], rows),
            "observer": rng.integers(0, 8, rows),
            "hours": rng.uniform(1, 4, rows),
        }
    )
    frame["field"] = 0.6 * np.sin(frame.x / 1500) + 0.6 * np.cos(frame.y / 1500)
    fixed = 0.5 + 0.01 * frame.depth + 0.5 * (frame.habitat == "wood")
    frame["rate"] = frame.hours * np.exp(fixed + frame.field + np.linspace(-0.5, 0.5, 8)[frame.observer])
    frame["count"] = rng.poisson(frame.rate)
    return frame


@pytest.fixture
def survey():
    return _survey()


@pytest.fixture(scope="session")
def counts():
    frame = _survey()
    spec = sn.SpatialGLMM(
        "count ~ depth + habitat + C(year) + poly(`wind speed`, 2)",
        "poisson",
        coords=("x", "y"),
        offset="log(hours)",
        groups=["observer"],
        rank=20,
    )
    fitted = spec.fit(frame, num_draws=1000, progress_bar=False)
    return SimpleNamespace(frame=frame, spec=spec, fitted=fitted, new=_survey(seed=1))
