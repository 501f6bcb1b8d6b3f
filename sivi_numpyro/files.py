"""Telling files by their first bytes, and writing them so that a failure never leaves half of one behind."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

_unfinished: set[Path] = set()


def first_bytes(path: PathLike, count: int) -> bytes:
    """Those of a regular file. Anything else has none, since looking into a pipe would use it up."""
    if not Path(path).is_file():
        return b""
    with Path(path).open("rb") as file:
        return file.read(count)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it over `path` if the block succeeds.

    The temporary name keeps the suffix, for writers that choose a format by it. A symbolic link is
    written through, and a file that is replaced keeps its permissions.
    """
    target = _replaceable(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}{Path(path).suffix}")
    _unfinished.add(temporary)
    try:
        try:
            temporary.touch(exist_ok=False)
        except OSError as error:
            raise type(error)(f"cannot write {path}: {error.strerror}") from None
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        _discard(temporary)


def discard_unfinished() -> None:
    """Delete what `atomic_path` is still writing, for a process that is about to be ended."""
    for temporary in list(_unfinished):
        _discard(temporary)


def _discard(temporary: Path) -> None:
    with suppress(OSError):
        temporary.unlink()
    _unfinished.discard(temporary)


def check_writable(path: PathLike, *, keep: Iterable[PathLike] = ()) -> None:
    """Raise now if `atomic_path(path)` would fail later, or would replace one of the files in `keep`."""
    target = _replaceable(path)
    for other in keep:
        if target == Path(other).resolve() or (
            target.exists() and os.path.exists(other) and target.samefile(other)
        ):
            raise ValueError(f"cannot write {path}: it would overwrite {other}, which this command also uses")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write {path}: its folder is read-only")


def _replaceable(path: PathLike) -> Path:
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {Path(path).parent} does not exist")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {path}: it is read-only")
    return target
