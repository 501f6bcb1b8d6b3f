"""Write the result tables, the figures and the pages that show them."""

from collections.abc import Iterable
from pathlib import Path

from paper_repro import figures, results, tables
from paper_repro.experiments import EXPERIMENTS, PROFILES

HERE = Path(__file__).resolve().parent
COMMITTED = HERE / "results"
DOCS = HERE.parent / "docs"
# The first has every table, and the second a few.
PAGES = (HERE / "README.md", DOCS / "paper.md")


def write(profile_name: str, runs: Path) -> Path:
    """Report on all the finished runs of a profile, in a folder beside them. Returns that folder."""
    profile, out = PROFILES[profile_name], runs / f"report-{profile_name}"
    results.save({name: results.collect(name, profile, runs) for name in EXPERIMENTS}, out)
    figures.draw_all(profile, runs, out)
    sections = (
        f"## {name}\n\n{table}\n" for name, table in tables.all_tables(results.read(out), profile).items()
    )
    (out / "tables.md").write_text("\n".join(sections), encoding="utf-8")
    return out


def publish(report: Path, experiments: Iterable[str]) -> None:
    """Copy some experiments of a full-profile report into the repository, and refill the pages' tables."""
    for name in experiments:
        figure = "densities" if name == "simulation" else name
        for pattern, folder in ((f"{name}.csv", COMMITTED), (f"{figure}*.png", DOCS / "paper")):
            folder.mkdir(exist_ok=True)
            for path in report.glob(pattern):
                (folder / path.name).write_bytes(path.read_bytes())
    for page in PAGES:
        page.write_text(filled(page), encoding="utf-8")


def filled(page: Path) -> str:
    """A page of results, with its tables made from the committed results."""
    return tables.fill(
        page.read_text(encoding="utf-8"), tables.all_tables(results.read(COMMITTED), PROFILES["full"])
    )
