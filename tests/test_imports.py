"""Imports run one way, and change nothing outside the package."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import sivi_numpyro as sn

PACKAGE = Path(sn.__file__).parent
SHARED = {"files", "gis", "machine", "validation"}
ENGINE = {"target", "gaussian", "guide", "inference"}
MAY_IMPORT = {
    **{name: set() for name in SHARED},
    "target": set(),
    "gaussian": {"target"},
    "guide": {"target", "gaussian"},
    "diagnostics": set(),
    "inference": {*ENGINE, "diagnostics"},
    "families": set(),
    "spatial": {"families"},
    "regression": {*ENGINE, "diagnostics", "families", "spatial", "terms"},
    "cli": {*ENGINE, "diagnostics", "families", "spatial", "terms", "regression"},
}

IMPORT_EVERYTHING = """
import importlib, logging, os, pkgutil, sys, warnings
# What the dependencies do on import is theirs to answer for.
import flax.linen, formulaic, jax, numpy, numpyro, optax, pandas, threadpoolctl, xarray
import scipy.interpolate, scipy.optimize, scipy.sparse.linalg, scipy.spatial, scipy.special, scipy.stats
from jax._src import xla_bridge

def state():
    return {
        "jax options": dict(jax.config.values),
        "jax devices started": xla_bridge.backends_are_initialized(),
        "warning filters": list(warnings.filters),
        "environment": dict(os.environ),
        "numpy errors": numpy.geterr(),
        "numpy seed": numpy.random.get_state()[1].tolist(),
        "logging": (logging.root.level, list(logging.root.handlers)),
        "slow imports": {"arviz", "matplotlib"} & set(sys.modules),
    }

before = state()
import sivi_numpyro
for module in pkgutil.walk_packages(sivi_numpyro.__path__, "sivi_numpyro."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
after = state()
print([name for name in before if before[name] != after[name]])
"""


def imported_parts(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            is_from = isinstance(node, ast.ImportFrom)
            base = resolve_name("." * node.level + (node.module or ""), package) + "." if is_from else ""
            for alias in node.names:
                top, *rest = (base + alias.name).split(".")
                if top == PACKAGE.name and rest != ["__version__"]:
                    yield rest[0] if rest else "the whole package"


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_imports_run_one_way(part):
    paths = [*(PACKAGE / part).rglob("*.py"), *PACKAGE.glob(f"{part}.py")]
    assert paths
    allowed = {part, *MAY_IMPORT[part], *SHARED}
    assert [
        (path.name, other) for path in paths for other in imported_parts(path) if other not in allowed
    ] == []


def test_importing_changes_no_global_state():
    result = subprocess.run([sys.executable, "-c", IMPORT_EVERYTHING], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr
