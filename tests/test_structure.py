"""The layers of docs/architecture.md."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
BUILT = {"_core", "_declarations"}
#: Each part may use only itself and parts of a lower rank.
PYTHON_RANKS = {
    "_core": 0, "_declarations": 0, "_result": 0, "_problem": 1, "_moved": 1, "_native": 2,
    "_methods": 3, "_convex": 4, "_variational": 4, "_stochastic": 5, "hs_problems": 5,
    "_cvxpy": 5,
    "_papers": 6, "_files": 6, "_scipy": 6, "cvxpy": 6, "_pyomo": 7, "_commands": 7,
    "__init__": 7, "pyomo": 8,
}  # fmt: skip
FORTRAN_RANKS = {
    "base": 0, "linalg": 1, "sparse": 2, "kkt": 2, "lbfgsb": 2, "tape": 2,
    "presolve": 3, "qp": 4, "convex": 5,
    "variational": 5, "stochastic": 5, "bindings": 6,
}  # fmt: skip


def python_imports():
    """The modules that each imports, even inside a function or for type checking."""
    package = ROOT / "src/hybridprox"
    paths = {
        path.relative_to(package).with_suffix("").parts: path for path in package.rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = (*module[: -node.level], *(node.module or "").replace(".", " ").split())
                graph[module] |= {
                    source if source in paths else (*source, a.name) for a in node.names
                }
    return graph


def fortran_uses():
    paths = {
        path.stem: path for path in ROOT.glob("fortran/*/*.f90") if path.parent.name != "bindings"
    }
    return {
        (path.parent.name, path.stem): {
            (paths[name].parent.name, name)
            for name in re.findall(r"(?m)^\s*use (\w+)", path.read_text())
            if name in paths
        }
        for path in ROOT.glob("fortran/*/*.f90")
    }


def assert_layered(graph, ranks):
    assert {module[0] for module in graph} | BUILT == {*ranks, *BUILT}
    for module, used in graph.items():
        for other in used:
            assert other[0] == module[0] or ranks[other[0]] < ranks[module[0]], (module, other)
    graphlib.TopologicalSorter(graph).prepare()  # raises if there is a cycle


def test_python_imports_point_one_way():
    assert_layered(python_imports(), PYTHON_RANKS)


def test_fortran_modules_point_one_way():
    assert_layered(fortran_uses(), FORTRAN_RANKS)
