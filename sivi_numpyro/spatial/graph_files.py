"""GeoDa's GAL files and INLA's graph files.

After a header with the number of areas, both list each area, its number of neighbours, and those neighbours.
They differ only in where the lines break, which is ignored here.
"""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

from sivi_numpyro.files import PathLike, first_bytes
from sivi_numpyro.formula.columns import meaning
from sivi_numpyro.formula.decoding import decode

SUFFIXES = (".gal", ".graph", ".adj")
# Far more than the graph of any map, so that a wrong file is refused before it fills the memory.
MAX_BYTES = 100_000_000

_WORD = re.compile(r'"([^"]*)"|([^\s,;"]+)')
_COUNT = re.compile(r"[0-9]{1,9}")


def is_graph_file(path: PathLike) -> bool:
    """Whether the name says so, or the first line is the header of one."""
    if Path(path).suffix.lower() in SUFFIXES:
        return True
    start = first_bytes(path, 2000).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return bool(re.match(rb"(\s*#[^\r\n]*[\r\n])*\s*([0-9]+[ \t]*[\r\n]|0[ \t]+[0-9]+[ \t]+[^\s0-9])", start))


def read_graph(
    path: PathLike, labels: Collection[str] = (), encoding: str | None = None
) -> dict[str, list[str]]:
    """Each area's neighbours.

    As INLA does, this renumbers from 1 a graph file that counts from 0, unless the table's `labels` do too.
    """
    with Path(path).open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES // 10**6} MB")
    if data.startswith(b"\xff" * 4):
        raise ValueError(
            'it is a binary INLA graph; write it with inla.write.graph(graph, file, mode="ascii")'
        )
    lines = [
        (number, words)
        for number, line in enumerate(decode(data, encoding, ()).splitlines(), start=1)
        if (words := [a or b for a, b in _WORD.findall(re.split(r"(?:^|\s)#", line)[0].strip("\x1a"))])
    ]
    if not lines:
        raise ValueError("it is empty")
    number, header = lines[0]
    # GeoDa's header is a zero, the number of areas, and the names of their layer and key.
    is_geoda = header[0] == "0" and len(header) > 1
    lines[0] = number, header[1:2] if is_geoda else header
    graph = _entries((number, word) for number, words in lines for word in words)
    is_inla = not is_geoda and Path(path).suffix.lower() != ".gal"
    if is_inla and set(graph) == set(map(str, range(len(graph)))) and "0" not in map(meaning, labels):
        return {str(int(area) + 1): [str(int(one) + 1) for one in others] for area, others in graph.items()}
    return graph


def _entries(words: Iterator[tuple[int, str]]) -> dict[str, list[str]]:
    """From each word of the file, with the number of its line."""
    graph: dict[str, list[str]] = {}

    def take() -> tuple[int, str]:
        if (found := next(words, None)) is None:
            raise ValueError(
                f"it ends after {len(graph)} of its {size} areas; it is cut short, or a count is wrong"
            )
        return found

    def count(what: str) -> int:
        line, word = take()
        if not _COUNT.fullmatch(meaning(word)):
            raise ValueError(f"line {line} has {word[:40]!r} in place of {what}")
        return int(meaning(word))

    size = count("the number of areas, with which a GAL or INLA graph file starts")
    while len(graph) < size:
        line, area = take()
        if area in graph:
            raise ValueError(f"line {line} lists area {area!r} again; look above it for a wrong count")
        graph[area] = [take()[1] for _ in range(count(f"the number of neighbours of area {area!r}"))]
    if extra := next(words, None):
        raise ValueError(f"line {extra[0]} goes on after the {size} areas that its first line announces")
    spelling = {meaning(area): area for area in graph}
    for area, others in graph.items():
        others[:] = [one if one in graph else spelling.get(meaning(one), one) for one in others]
        if unknown := [one for one in others if one not in graph]:
            raise ValueError(f"area {area!r} has the neighbour {unknown[0]!r}, which has no entry of its own")
    return graph
