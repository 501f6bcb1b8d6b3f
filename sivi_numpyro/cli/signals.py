"""Leaving no file behind when the process is told to end, as by a scheduler or a closed terminal."""

import os
import shutil
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sivi_numpyro.files import discard_unfinished

# How long the main thread has to act on a signal before another thread does.
_GRACE_SECONDS = 1.0


@contextmanager
def cleaning_up() -> Iterator[None]:
    """Make SIGTERM and SIGHUP delete unfinished outputs and temporary files, and then end the process.

    No exception is raised, since libraries may swallow one or wait for their threads.
    """
    known = (getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name))
    # One that is ignored, as under nohup, stays so.
    numbers = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
    scratch = None
    with suppress(OSError):
        scratch = tempfile.tempdir = tempfile.mkdtemp(prefix="sivi-numpyro-")

    def clean() -> None:
        discard_unfinished()
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)

    def end(number: int, _: object) -> None:
        clean()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        # The first process of a container outlives a signal that has no handler.
        os._exit(128 + number)

    def watch() -> None:
        """Python runs a handler only between its own steps, and compiled code may take minutes over one."""
        while received := reader.recv(1):
            if received[0] in numbers:
                time.sleep(_GRACE_SECONDS)
                clean()
                os._exit(128 + received[0])

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=watch, daemon=True).start()
    for number in numbers:
        signal.signal(number, end)
    try:
        yield
    finally:
        clean()
        tempfile.tempdir = None
        signal.set_wakeup_fd(-1)
        writer.close()
