"""The package as a whole: what importing it does, and which way its own imports point."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import xpreg

ROOT = Path(xpreg.__file__).parent
LAYERS = ["_status", "_arrays", "_tuning", "_typing", "_kernels", "_backends", "_api"]


def python(code):
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_small_problem_loads_no_heavy_library_and_changes_no_setting():
    loaded = python("""
import os, sys, warnings, numpy as np
settings = lambda: (np.geterr(), dict(os.environ), list(warnings.filters))
before = settings()
import xpreg
assert xpreg.stepwise([[1], [2], [4], [5]], [1, 2, 3, 4]).kernel == "portable"
assert settings() == before
print(*sys.modules)
""").split()
    heavy = {"jax", "cupy", "numba", "scipy", "pandas", "narwhals", "dask", "matplotlib", "sklearn"}
    assert not heavy & set(loaded)


def imports(path):
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_point_downward_and_only_backends_name_array_libraries():
    def height(name):
        return LAYERS.index(name) if name in LAYERS else len(LAYERS)

    for path in ROOT.rglob("*.py"):
        layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for name in imports(path):
            top, second, *_ = f"{name}.".split(".")
            assert top != "xpreg" or height(second) <= height(layer), (path, name)
            assert top not in ("jax", "cupy", "dask") or layer == "_backends", (path, name)


def test_no_module_imports_itself_in_a_circle():
    """Imports inside functions count, and so do those for type checkers."""
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in ROOT.rglob("*.py")
    }
    del paths["xpreg"]  # The adapters are its attributes, and import its public names.
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)}
        for module, path in paths.items()
    }
    assert "xpreg._backends.selector" in graph["xpreg._backends.dispatch"]
    TopologicalSorter(graph).prepare()


def test_nothing_is_public_by_accident():
    public = {name for name in dir(xpreg) if not name.startswith("_")}
    assert public - {"nag", "plot", "sklearn"} == set(xpreg.__all__)
    assert all(getattr(xpreg, name).__name__ == name for name in xpreg.__all__)
