import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def table():
    """Twelve sites, each visited in four uneven years."""
    rng, site = np.random.default_rng(0), np.arange(48) % 12
    x, y = rng.uniform(0, 100, (2, 12))[:, site]
    year, u = np.repeat([2001, 2002, 2004, 2009], 12), rng.uniform(1, 5, 48)
    kind = np.array(["bog", "fen", "wood"])[site % 3]
    return pd.DataFrame(
        {"x": x, "y": y, "site": site, "year": year, "u": u, "kind": kind, "n": rng.poisson(1.5, 48)}
    )
