import contextlib
import io

from sivi_numpyro import cli


def run(*argv):
    """The exit status, standard output and standard error of a command."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        try:
            status = cli.run([str(argument) for argument in argv])
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue(), err.getvalue()
