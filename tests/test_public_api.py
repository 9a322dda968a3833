"""What is public is supported for good. Extend this file; change nothing in it."""

import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import hybridprox as hp
from hybridprox._convex.options import ConvexOptions, MinimizeOptions
from hybridprox._stochastic.options import HedgingOptions
from hybridprox._variational.options import VariationalOptions

COMMON = "tol=1e-06, callback=None, options=None"
SIGNATURES = {
    "Affine": "M, q",
    "CompiledProblem": "objective, n, *, bounds=None, constraints=(), data=None",
    "QPSolver": f"P, q, *, bounds=None, constraints=(), method='hybrid', {COMMON}",
    "Scenario": (
        "F, probability, *, args=(), jac=None, bounds=None, constraints=(), history=(), fun=None"
    ),
    "StackedScenarios": (
        "M, q, probabilities, *, U=None, lower=-inf, upper=inf, groups=None, caps=None, "
        "history=None"
    ),
    "minimize": (
        "fun, x0, args=(), method='hybrid', jac=None, hess=None, hessp=None, bounds=None, "
        f"constraints=(), {COMMON}, *, y0=None"
    ),
    "minimize_many": f"problem, starts, *, method='hybrid', {COMMON}, y0=None, threads=None",
    "read_mps": "path, *, max_bytes=268435456, relax=False",
    "read_smps": (
        "path, *, samples=None, seed=0, core=None, time=None, comm=None, max_bytes=268435456, "
        "relax=False"
    ),
    "scipy_method": (
        "fun, x0, args=(), jac=None, hess=None, hessp=None, bounds=None, constraints=(), "
        "callback=None, **options"
    ),
    "solve_qp": (
        f"P, q, *, bounds=None, constraints=(), x0=None, y0=None, method='hybrid', {COMMON}"
    ),
    "solve_svi": f"scenarios, stages, *, x0=None, w0=None, comm=None, method='auto', {COMMON}",
    "solve_vi": (
        "F, x0, *, args=(), jac=None, bounds=None, constraints=(), y0=None, method='hybrid', "
        f"{COMMON}, jac_sparsity=None"
    ),
}
PROXIMAL = "maxiter time_limit disp c sigma adaptive scale"
OPTIONS = {
    ConvexOptions: f"{PROXIMAL} criterion",
    MinimizeOptions: f"{PROXIMAL} criterion maxfev inner memory check_derivatives x_scale",
    VariationalOptions: (
        f"{PROXIMAL} enlargement check_derivatives approximations chi delta regularizer "
        "regularizer_hess subspace gram"
    ),
    HedgingOptions: "maxiter time_limit disp r sigma tau adaptive anderson scale stop threads",
}
#: Each part of the package may import only from parts of a lower rank.
RANKS = {
    "_core": 0, "_base": 1, "_convex": 2, "_variational": 2, "_stochastic": 3, "hs_problems": 3,
    "_experiments": 4, "_files": 4, "_scipy": 4, "cvxpy": 4, "_commands": 5, "__init__": 5,
}  # fmt: skip


def test_names():
    modules = {module.name for module in pkgutil.iter_modules(hp.__path__)}
    assert {name for name in modules if name[0] != "_"} == {"cvxpy", "hs_problems"}
    public = {name for name in dir(hp) if name[0] != "_"} - modules
    assert public == set(hp.__all__) == {*SIGNATURES, "Result", "Status"}
    statuses = "SOLVED INFEASIBLE UNBOUNDED ITERATION_LIMIT TIME_LIMIT STALLED NOT_FINITE STOPPED"
    assert [hp.Status(k).name for k in range(len(hp.Status))] == statuses.split()


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    parameters = inspect.signature(getattr(hp, name)).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(bare) == f"({SIGNATURES[name]})"


@pytest.mark.parametrize("options", OPTIONS)
def test_options(options):
    assert [field.name for field in dataclasses.fields(options)] == OPTIONS[options].split()


def test_imports_point_one_way():
    root = Path(hp.__file__).parent
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        pattern = rf"(?m)^\s*from \.{{{len(parts)}}}(?: import )?(\w+)"
        for imported in re.findall(pattern, path.read_text()):
            assert RANKS[imported] < RANKS[parts[0]], f"{path} imports {imported}"
