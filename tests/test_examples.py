import re

import numpy as np
import pandas as pd

from examples import real_data


def test_the_temperature_example_fills_a_gap_in_a_smooth_surface(tmp_path, capsys):
    lon, lat = (values.ravel() for values in np.meshgrid(np.linspace(-96, -92, 30), np.linspace(34, 37, 30)))
    temp = np.random.default_rng(0).normal(40 + 4 * np.sin(2 * lon), 0.5)
    cloud = (np.abs(lon + 94) < 1.5) & (np.abs(lat - 35.5) < 0.2)
    cells = pd.DataFrame({"lon": lon, "lat": lat, "temp": temp, "test": cloud.astype(int)})
    cells.to_csv(tmp_path / "modis_lst.csv.gz")
    real_data.main([str(tmp_path), "--only", "modis"])
    printed = capsys.readouterr().out
    assert float(re.search(r"RMSE (\S+);", printed)[1]) < temp[cloud].std() / 2
