"""What the benchmarks share: where results are kept, how they are written, and peak memory."""

import json
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sivi_numpyro.files import atomic_path

RUNS = Path(__file__).parent / "runs"


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """A path to write to, which becomes `path` once whole, so that no killed run is taken for a result."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as temporary:
        yield temporary


def save_json(record: dict, path: Path) -> None:
    with writing(path) as temporary:
        temporary.write_text(json.dumps(record))


def peak_gb(children: bool = False) -> float:
    """The peak resident memory of this process, or of the largest of its finished children."""
    peak = resource.getrusage(resource.RUSAGE_CHILDREN if children else resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9
