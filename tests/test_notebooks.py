import json
import re
from pathlib import Path

import pytest

from notebooks.execute import execute

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
SMALL = {
    "1_first_spatial_model": ("num_sites, rank = 500, 10", "RMSE of the fit"),
    "2_guide_in_your_own_svi": ("num_steps = 500", "Gaussian guide differs from NUTS"),
    "3_checking_with_arviz": ("num_sites, rank, num_draws = 300, 7, 400", "elpd"),
    "4_survey_to_map": ("num_simulated, rank = 200, 10", "Using simulated data"),
    "5_trawl_survey_to_index": ("num_simulated, rank, num_draws = 150, 6, 400", "Using simulated data"),
    "6_districts_to_risk_map": ("num_simulated, num_draws = 20, 400", "Using simulated data"),
    "7_formula_in_your_own_svi": ("num_points, rank, num_steps = 60, 5, 50", "hold the true log density"),
}
CASES = [pytest.param(name, marks=[pytest.mark.arviz] if "arviz" in name else []) for name in SMALL]


def outputs(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", ())]


def has_a_plot(notebook):
    return any("image/png" in output.get("data", ()) for output in outputs(notebook))


@pytest.mark.parametrize("name", CASES)
def test_a_notebook_runs_at_small_size(name, tmp_path, monkeypatch):
    monkeypatch.delenv("SIVI_DATA", raising=False)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    parameters, expected = SMALL[name]
    notebook = execute(FOLDER / f"{name}.ipynb", parameters=parameters, folder=str(tmp_path))
    assert expected in json.dumps(outputs(notebook))
    assert has_a_plot(notebook)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_committed_notebook_has_plots_and_no_noise(path):
    assert path.stem in SMALL
    notebook = json.loads(path.read_text(encoding="utf-8"))
    assert has_a_plot(notebook)
    for output in outputs(notebook):
        assert output["output_type"] != "error"
        assert output.get("name") != "stderr"
        text = "".join(output.get("text") or output["data"].get("text/plain", ""))
        assert not re.search(r"site-packages|(^|\s)/\w+/|it/s", text)
