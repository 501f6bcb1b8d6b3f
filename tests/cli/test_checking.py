"""The commands that check and report, on one fit whose labels try to be code."""

import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pandas as pd
import pytest

import sivi_numpyro as sn
from tests.cli.running import run

SCRIPT = "</td><script>document.title='ran'</script>"
IMAGE = '"><img src=x onerror="document.title=1">$^$'
COLUMN = "<b onclick=f()>depth"
# Looks into the report from a page of its own, since the report's policy lets no script run within it.
INSPECTOR = """<iframe src="report.html" onload="
  const page = this.contentDocument, all = [...page.querySelectorAll('*')];
  document.body.textContent = JSON.stringify({
    widths: [...page.images].map(image => image.naturalWidth),
    sources: [...page.querySelectorAll('[src], [href]')].map(one => (one.src || one.href).slice(0, 15)),
    tags: all.map(one => one.localName),
    attributes: all.flatMap(one => one.getAttributeNames()),
    headings: [...page.querySelectorAll('h2')].map(one => one.textContent),
    text: page.body.textContent,
    title: page.title,
  })"></iframe>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("checking"), np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 10, (150, 3)), columns=["x", "y", COLUMN])
    table["kind"], table["hours"] = rng.choice(["a", SCRIPT, IMAGE], 150), rng.uniform(1, 2, 150)
    table["n"] = rng.poisson(table.hours * np.exp(0.2 * table[COLUMN] + 0.5 * np.sin(table.x / 2)))
    table.to_csv(folder / "rows.csv", index=False)
    formula = f"n ~ kind + s(`{COLUMN}`, k=5) + offset(log(hours))"
    options = ("--family", "poisson", "--coords", "x", "y", "--rank", 8, "--draws", 400)
    status, out, err = run("fit", folder / "rows.csv", formula, *options, "--out", folder / "fit.nc")
    assert status == 0, err
    (folder / "printed.txt").write_text(out, "utf-8")
    return folder


def ran(command, folder, *words):
    status, out, err = run(command, folder / "fit.nc", *words)
    assert status == 0, err
    return out


def test_summary_prints_what_fit_did(folder):
    out = ran("summary", folder, "--out", folder / "summary.csv")
    assert out.partition("Saved")[0] == (folder / "printed.txt").read_text("utf-8").partition("Saved")[0]
    np.testing.assert_allclose(
        pd.read_csv(folder / "summary.csv").iloc[:, 1:], sn.load(folder / "fit.nc").summary()
    )


def test_residuals_and_marginals_are_those_of_python(folder):
    fitted, table = sn.load(folder / "fit.nc"), pd.read_csv(rows := folder / "rows.csv")
    out = ran("residuals", folder, rows, "--out", folder / "r.csv", "--plot", folder / "r.png", "--seed", 3)
    np.testing.assert_allclose(
        pd.read_csv(folder / "r.csv").residual, fitted.residuals(table, seed=3), atol=1e-5
    )
    assert float(re.search(r"p = (\S+)\.", out)[1]) > 0.01 and (folder / "r.png").exists()
    ran("marginal", folder, rows, COLUMN, "--at", 2, 8, "--out", folder / "m.csv", "--plot", folder / "m.png")
    curve = pd.read_csv(folder / "m.csv", index_col=0)
    np.testing.assert_allclose(curve, fitted.marginal(table, COLUMN, at=[2, 8]), rtol=1e-5)
    assert np.log(curve["median"][8] / curve["median"][2]) == pytest.approx(1.2, abs=0.3)


def test_cross_validation_ranks_formulas(folder):
    formulas = ("log1p(n) ~ x", f"log1p(n) ~ `{COLUMN}`")
    status, _, err = run(
        "cross-validate", folder / "rows.csv", *formulas, "--folds", 2, "--out", folder / "cv.csv"
    )
    ranking = pd.read_csv(folder / "cv.csv")
    assert status == 0 and ranking.model[0] == formulas[1], err
    assert ranking.difference[1] > 3 * ranking.difference_se[1] > 0
    assert (
        "keeps its own options"
        in run("cross-validate", folder / "rows.csv", folder / "fit.nc", "--rank", 3)[2]
    )


def test_the_options_of_joint_models_reach_the_model(folder, monkeypatch):
    specs = []
    monkeypatch.setattr(sn.SpatialGLMM, "fit", lambda spec, *_, **__: specs.append(spec) or 1 / 0)
    words = ("--family", "a=negbinomial, b=bernoulli", "--source", "kind", "--formula", "a: kappa", "~ x")
    run("fit", folder / "rows.csv", "n ~ 1", *words)
    families = {"a": "negbinomial", "b": "bernoulli"}
    assert specs == [sn.SpatialGLMM("n ~ 1", families, source="kind", formulas={"a: kappa": "~ x"})]
    assert (
        "part must name a formula" in run("total", folder / "fit.nc", folder / "rows.csv", "--part", "x")[2]
    )


def test_a_browser_finds_the_reports_figures_and_no_script(folder):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("needs Chromium or Chrome on the PATH")
    ran("report", folder, folder / "rows.csv", "--out", folder / "report.html")
    (folder / "inspector.html").write_text(INSPECTOR, "utf-8")
    flags = [
        *("--headless", "--disable-gpu", "--no-first-run", "--allow-file-access-from-files", "--dump-dom"),
        *(
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--disable-quic",
        ),
        f"--user-data-dir={folder / 'profile'}",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]
    result = subprocess.run(
        [browser, *flags, (folder / "inspector.html").as_uri()], capture_output=True, timeout=120
    )
    page = json.loads(unescape(re.search(r"<body>(.*)</body>", result.stdout.decode(), re.DOTALL)[1]))

    assert page["headings"] == ["Model", "What ran", "Checks", "Estimates", "Effects", "Residuals", "Maps"]
    # Two marginals, two terms, the residuals and the map.
    assert len(page["widths"]) == 6 and min(page["widths"]) > 300 and "Not drawn" not in page["text"]
    assert set(page["sources"]) == {"data:image/png;"}
    assert not {"script", "b"} & set(page["tags"]) and not [
        a for a in page["attributes"] if a.startswith("on")
    ]
    assert SCRIPT in page["text"] and page["title"].startswith(f"n ~ kind + s(`{COLUMN}`")


def test_marginal_gives_a_curve_for_each_value_of_set(folder):
    words = ("x", "--at", 5, "--set", "hours=2,8", "--out", folder / "s.csv", "--plot", folder / "s.png")
    ran("marginal", folder, folder / "rows.csv", *words)
    fitted, table = sn.load(folder / "fit.nc"), pd.read_csv(folder / "rows.csv")
    expected = [fitted.marginal(table.assign(hours=at), "x", at=[5])["mean"].item() for at in (2, 8)]
    found = pd.read_csv(folder / "s.csv")
    assert found["hours"].tolist() == [2, 8] and found["mean"].tolist() == pytest.approx(expected, rel=1e-5)
