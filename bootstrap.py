"""Install the project into .venv, then run its demo or its tests. Needs only Python 3.11 or later.

    python3 bootstrap.py demo [arguments of sivi-numpyro demo]
    python3 bootstrap.py test [arguments of pytest]
    python3 bootstrap.py dev      installs the tools for linting and the docs as well, and runs nothing

Set SIVI_VENV to use another folder than .venv.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
TASKS = {
    "demo": ("", ["sivi_numpyro", "demo"]),
    # Tests in one file share compiled code, so each file stays on one worker.
    "test": ("[test]", ["pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "loadfile"]),
    "dev": ("[dev]", None),
}


def install(folder, extras):
    """Make the environment and install into it, unless that was done for this pyproject.toml."""
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp = folder / f"installed{extras}.toml"
    project = (ROOT / "pyproject.toml").read_bytes()
    if python.exists() and stamp.exists() and stamp.read_bytes() == project:
        return python
    print(f"Installing into {folder}; the first time takes a few minutes.", flush=True)
    venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.call([*pip, "--editable", f".{extras}"], cwd=ROOT):
        sys.exit("The installation failed; pip's messages above say why.")
    stamp.write_bytes(project)
    return python


def main():
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("sivi_numpyro needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    extras, command = TASKS[sys.argv[1]]
    python = install(Path(os.environ.get("SIVI_VENV", ROOT / ".venv")).resolve(), extras)
    if command:
        folder = ROOT if sys.argv[1] == "test" else None
        sys.exit(subprocess.call([python, "-m", *command, *sys.argv[2:]], cwd=folder))


if __name__ == "__main__":
    main()
