"""Redraw the pictures of the manual's task pages, by running their code: python -m benchmarks.pictures"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks import records

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGES = (
    "yearly-index",
    "disease-map",
    "mixed-model",
    "smooths-and-series",
    "coastlines",
    "occupancy",
    "joint-models",
    "own-model",
    "checking",
)


def main() -> None:
    for page in sys.argv[1:] or PAGES:
        blocks = re.findall(r"```python\n(.*?)```", (DOCS / f"{page}.md").read_text("utf-8"), re.DOTALL)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("".join(blocks), {})
        for number in plt.get_fignums():
            with records.writing(DOCS / "pictures" / f"{page}-{number}.png") as temporary:
                plt.figure(number).savefig(temporary, format="png", dpi=90)
        plt.close("all")


if __name__ == "__main__":
    main()
