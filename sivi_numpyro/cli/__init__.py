"""The `sivi-numpyro` command. Nothing heavy is imported until the arguments have been parsed."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from sivi_numpyro.cli.arguments import PROGRAM, build_parser
from sivi_numpyro.cli.signals import cleaning_up


def main() -> NoReturn:
    """Run the command as a process of its own, which may change settings that a library must not."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    _keep_compiled_code()
    with cleaning_up():
        sys.exit(run(sys.argv[1:]))


def run(argv: Sequence[str]) -> int:
    """Run one command and return its exit status. Errors and warnings go to standard error, a line each."""
    options = build_parser().parse_args(argv)
    try:
        from sivi_numpyro.cli import commands

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            getattr(commands, options.command.replace("-", "_"))(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does; keep Python from complaining when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if options.debug:
            raise
        expected = isinstance(error, ValueError | OSError | FloatingPointError | ImportError)
        _say("error", error if expected else f"{type(error).__name__}: {error} (--debug shows where)")
        return 1
    return 0


def _say(kind: str, message: object) -> None:
    line = "".join(letter if letter.isprintable() else " " for letter in " ".join(str(message).split()))
    print(f"{PROGRAM}: {kind}: {line}", file=sys.stderr)


def _keep_compiled_code() -> None:
    """Turn on JAX's persistent cache, unless the user has set it up. JAX reads these when it is imported."""
    from platformdirs import user_cache_path

    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = user_cache_path(PROGRAM)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(500 * 10**6))
