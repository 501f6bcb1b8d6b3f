import numpy as np
import pandas as pd

import sivi_numpyro as sn


def test_simulate_takes_a_series_of_values_as_it_takes_a_dictionary():
    spec, table = sn.SpatialGLMM("z ~ x"), pd.DataFrame({"x": np.arange(5.0)})
    values = pd.Series({"Intercept": 3.0, "x": 2.0, "residual_sd": 0.1})
    draws = spec.simulate(table, values=values, num_draws=4, scale="response")
    np.testing.assert_allclose(draws, np.tile(3 + 2 * table["x"], (4, 1)), rtol=1e-5)
