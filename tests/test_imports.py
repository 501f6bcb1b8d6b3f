"""Imports run one way, and change nothing outside the package."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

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
    "formula": set(),
    "spatial": {"families", "formula"},
    "terms": {"target", "families", "formula", "spatial"},
    "distributions": {"families", "spatial", "terms"},
    "regression": {*ENGINE, "diagnostics", "families", "formula", "spatial", "terms"},
    "cli": {*ENGINE, "diagnostics", "families", "formula", "spatial", "terms", "regression"},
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


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


# The package's own file only lists the public names, and loads each on first use.
TREES = {
    module_name(path): (path, ast.parse(path.read_text(encoding="utf-8")))
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports(module):
    """(module, name) for everything imported from the package, wherever in the file and under any guard."""
    path, tree = TREES[module]
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            is_from = isinstance(node, ast.ImportFrom)
            base = resolve_name("." * node.level + (node.module or ""), package) + "." if is_from else ""
            for alias in node.names:
                top, _, rest = (base + alias.name).partition(".")
                if top == PACKAGE.name and rest != "__version__":
                    yield (rest, "") if rest in TREES else rest.rpartition(".")[::2]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names(tree):
    """The private names that a file defines, and those that it looks up on something."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self" else used).add(
                node.attr
            )
    return set(filter(is_private, defined)), set(filter(is_private, used))


def folder(module):
    return module.partition(".")[0]


def test_imports_run_one_way_between_folders():
    assert set(map(folder, TREES)) - {"__main__"} <= set(MAY_IMPORT)
    upwards = [
        (module, other)
        for module in set(TREES) - {"__main__"}
        for other, _ in imports(module)
        if folder(other) not in {folder(module), *MAY_IMPORT[folder(module)], *SHARED}
    ]
    assert upwards == []


def test_no_modules_import_each_other_in_a_circle():
    TopologicalSorter({module: {other for other, _ in imports(module)} for module in TREES}).prepare()


def test_no_folder_uses_the_private_names_of_another():
    defined = {}
    for module, (_, tree) in TREES.items():
        for name in private_names(tree)[0]:
            defined.setdefault(name, set()).add(folder(module))
    trespasses = []
    for module, (_, tree) in TREES.items():
        trespasses += [
            (module, name)
            for other, name in imports(module)
            if is_private(name) and folder(other) != folder(module)
        ]
        trespasses += [
            (module, name)
            for name in private_names(tree)[1]
            if folder(module) not in defined.get(name, {folder(module)})
        ]
    assert trespasses == []


def test_importing_changes_no_global_state():
    result = subprocess.run([sys.executable, "-c", IMPORT_EVERYTHING], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr
