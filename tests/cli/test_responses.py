"""Limits, classes, tallies and visits from the shell."""

import numpy as np
import pandas as pd
import pytest

import sivi_numpyro as sn
from sivi_numpyro.cli.tables import read_table
from tests.cli.running import run

pytestmark = pytest.mark.filterwarnings("ignore::sivi_numpyro.FitWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"u": rng.normal(size=20).repeat(3), "plot": np.arange(60) // 3, "year": [1, 2, 3] * 20}
    )
    frame = frame.assign(cover=rng.choice(["<5%", "5-50%", ">50%"], 60), seen=1 * (rng.random(60) < 0.3))
    frame = frame.assign(tally=rng.integers(1, 4, 60))
    frame.rename(columns=str.upper).to_csv("rows.csv", index=False)
    return frame


@pytest.mark.parametrize(
    "content",
    [
        "u,lead\n1,<1.9\n2,1200.5\n3,\n4,>=100\n",
        "u;lead\n1;< 1,9\n2;1.200,5\n3;NA\n4;≥100\n",
        'u,lead\n1," ＜1.90"\n2,"1,200.5"\n3,-\n4,>= 1e2\n',
    ],
)
def test_limits_are_read_in_any_spelling(folder, content):
    (folder / "soil.csv").write_text(content, "utf-8")
    found = read_table("soil.csv", ["lead"], limits=["lead"])["lead"]
    assert found.fillna("").tolist() == ["<1.9", "1200.5", "", ">=100.0"]


def test_a_limit_that_could_be_thousands_is_read_as_any_number_is(folder):
    (folder / "soil.csv").write_text("u,lead\n1,<1.900\n2,3.750\n")
    assert read_table("soil.csv", ["lead"], limits=["lead"])["lead"].tolist() == ["<1.9", "3.75"]
    (folder / "soil.csv").write_text("u;lead\n1;<1.900\n2;3.750\n")
    with pytest.raises(ValueError, match="--decimal"):
        read_table("soil.csv", ["lead"], limits=["lead"])


@pytest.mark.parametrize("cell", ["<", "<LOD", "ND", "<<2", "< -"])
def test_a_limit_with_no_number_is_named(folder, cell):
    (folder / "soil.csv").write_text(f"u,lead\n1,<1.9\n2,3.5\n3,{cell}\n4,7\n")
    with pytest.raises(ValueError, match="in column 'lead' on line 4 is neither a number nor a limit"):
        read_table("soil.csv", ["lead"], limits=["lead"])


def test_limits_are_fitted_and_checked(folder):
    values = np.random.default_rng(0).lognormal(1, 1, 400).round(2)
    pd.DataFrame({"lead": np.where(values < 2, "<2", values.astype(str))}).to_csv("soil.csv", index=False)
    status, out, _ = run(
        "fit", "soil.csv", "lead ~ 1", "--family", "lognormal", "--out", "fit.nc", "--draws", 200
    )
    assert status == 0 and f"{(values < 2).sum()} on the left" in out
    assert sn.load("fit.nc").summary().loc["sdlog", "mean"] == pytest.approx(1, abs=0.1)
    assert float(run("residuals", "fit.nc", "soil.csv")[1].split("p = ")[1].rstrip(".\n")) > 0.01
    assert "take the lognormal family for its log" in run("fit", "soil.csv", "log(lead) ~ 1")[2]


def test_classes_are_never_sorted_and_are_predicted_by_name(table, fit_arbitrarily):
    assert "--classes" in run("fit", "rows.csv", "cover ~ u", "--family", "ordinal")[2]
    fitted = fit_arbitrarily(sn.SpatialGLMM("cover ~ u", "ordinal", classes=["<5%", "5-50%", ">50%"]), table)
    fitted.save("fit.nc")
    assert run("predict", "fit.nc", "rows.csv", "--out", "out.csv")[0] == 0
    expected = fitted.predict_categories(table).add_prefix("chance_")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv").iloc[:, -3:], expected)
    assert run("residuals", "fit.nc", "rows.csv", "--out", "out.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("out.csv").residual, fitted.residuals(table))


def test_sums_count_rows_as_in_python(table, fit_arbitrarily):
    fitted = fit_arbitrarily(sn.SpatialGLMM("seen ~ u + year", "bernoulli", weights="tally"), table)
    fitted.save("fit.nc")
    assert run("marginal", "fit.nc", "rows.csv", "year", "--out", "out.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], fitted.marginal(table, "year")["mean"])
    assert run("residuals", "fit.nc", "rows.csv")[1].startswith(f"{table.tally.sum()} residuals")
    fitted = fit_arbitrarily(sn.SpatialGLMM("seen ~ u", "occupancy", site="plot"), table)
    fitted.save("fit.nc")
    for flags in ([], ["--given-detections"]):
        assert run("total", "fit.nc", "rows.csv", "--out", "out.csv", *flags)[0] == 0
        expected = fitted.total(table, given_detections=bool(flags))["mean"]
        np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], expected)
