"""The code in the README and the manual runs, and the API page is complete."""

import ast
import re
import textwrap
from contextlib import nullcontext
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sivi_numpyro as sn

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


@pytest.mark.filterwarnings("error::sivi_numpyro.FitWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    """A fit may warn only in a statement that ends with `# warns of ...`, and there it must."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    text = page.read_text(encoding="utf-8")
    lines, names = text.splitlines(), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Padding makes a traceback give the line on the page.
        padding = "\n" * text.count("\n", 0, block.start(2))
        for statement in ast.parse(padding + textwrap.dedent(block[2])).body:
            expected = re.search(r"# warns of (.+)", lines[statement.end_lineno - 1])
            with pytest.warns(sn.FitWarning, match=f"(?i){expected[1]}") if expected else nullcontext():
                exec(compile(ast.Module([statement], []), str(page), "exec"), names)
    plt.close("all")


def test_the_api_page_has_every_public_name():
    documented = re.findall(r"^::: \S+\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert set(sn.__all__) - {"__version__"} <= set(documented)
