import numpy as np
import pandas as pd
import pytest

import sivi_numpyro as sn


class Arbitrary:
    """A method that compiles nothing: its draws have the right shapes, and say nothing of the data."""

    def run(self, key, target, *, num_draws, progress_bar):
        rng, shapes = np.random.default_rng(0), target.outputs.output_shapes()
        draws = {site: rng.uniform(0.1, 0.9, (num_draws, *shape)) for site, shape in shapes.items()}
        return sn.Posterior(draws=draws, method="arbitrary", model=target.model)


@pytest.fixture(scope="session")
def fit_arbitrarily():
    return lambda spec, table: spec.fit(table, method=Arbitrary(), num_draws=64)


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
