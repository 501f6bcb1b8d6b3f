"""Run notebooks and store their outputs: `python notebooks/execute.py notebooks/*.ipynb`."""

import sys

import nbformat
from nbclient import NotebookClient

from sivi_numpyro.files import atomic_path


def execute(path, *, parameters=None, folder=None):
    """The notebook, run in `folder`. The code `parameters` replaces its cell that is tagged so."""
    notebook = nbformat.read(path, as_version=4)
    if parameters is not None:
        [cell] = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ())]
        cell.source = parameters
    return NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute(cwd=folder)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        notebook = execute(path)
        with atomic_path(path) as temporary:
            nbformat.write(notebook, temporary)
