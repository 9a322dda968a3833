"""What is public is supported for good. Extend this file; change nothing in it."""

import dataclasses
import inspect
import pkgutil
import re
from importlib import metadata
from pathlib import Path

import pytest
from nl_files import Model

import hybridprox as hp
from hybridprox._convex.options import ConvexOptions, MinimizeOptions
from hybridprox._stochastic.options import HedgingOptions
from hybridprox._variational.options import VariationalOptions
from hybridprox.hs_problems import PROBLEMS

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
        f"constraints=(), {COMMON}, *, y0=None, hess_sparsity=None"
    ),
    "minimize_many": f"problem, starts, *, method='hybrid', {COMMON}, y0=None, threads=None",
    "read_mps": "path, *, max_bytes=268435456, relax=False",
    "read_nl": "path, *, max_bytes=268435456, relax=False",
    "read_smps": (
        "path, *, samples=None, seed=0, core=None, time=None, comm=None, max_bytes=268435456, "
        "relax=False, omitted='auto'"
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
        f"{COMMON}, jac_sparsity=None, names=None"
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
METHODS = {
    "minimize": "hybrid hybrid-projection proximal classical relative",
    "solve_qp": "hybrid hybrid-projection proximal classical relative",
    "solve_vi": "hybrid interior generalized",
    "solve_svi": "auto extensive newton fixed-point",
}
MEMBERS = {
    "Affine": "M q",
    "CompiledProblem": "n objective bounds constraints name x0 f_star x_star y_star z_star",
    "QPSolver": "update solve solve_many",
    "Scenario": "F probability args jac bounds constraints history fun",
    "read_mps": "name P q constant bounds constraints maximize variable_names row_names objective",
    "read_nl": (
        "name variable_names row_names maximize has_objective x0 duals0 bounds row_lower row_upper "
        "partners options expressions kind objective gradient rows jacobian hessian solve"
    ),
    "read_smps": (
        "name scenarios stages maximize variable_names row_names stage_names count is_sample "
        "constant objective"
    ),
}
OUTPUTS = "help version json csv"
FLAGS = {
    "hybridprox solve": (
        f"{OUTPUTS} method tol time-limit maxiter max-bytes quiet relax core time samples seed "
        "omitted"
    ),
    "reproduce-paper": (
        f"{OUTPUTS} plot starts seed problems methods criterion c sigma threads protocol"
    ),
    "reproduce-paper hedging": f"{OUTPUTS} plot draws seed full methods threads",
}


def test_names():
    modules = {module.name for module in pkgutil.iter_modules(hp.__path__)}
    assert {name for name in modules if name[0] != "_"} == {"cvxpy", "hs_problems", "pyomo"}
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


@pytest.mark.parametrize("name", METHODS)
def test_methods(name):
    F = hp.Affine([[2]], [-2])
    problem = {
        "minimize": (lambda x: (x[0] - 1) ** 2, [0]),
        "solve_qp": (F.M, F.q),
        "solve_vi": (F, [0]),
        "solve_svi": ([hp.Scenario(F, 1)], [1]),
    }[name]
    for method in METHODS[name].split():
        result = getattr(hp, name)(*problem, method=method)
        assert result.success and result.x.item() == pytest.approx(1, abs=1e-5)
        assert {"x", "success", "status", "message", "nit", "residuals"} <= set(result)


@pytest.mark.parametrize("name", MEMBERS)
def test_members(name, tmp_path):
    (tmp_path / "empty.nl").write_bytes(Model(1).content())
    files, F = Path(__file__).parents[1] / "examples/smps", hp.Affine([[1]], [1])
    made = {
        "Affine": F,
        "CompiledProblem": PROBLEMS["S21"],
        "QPSolver": hp.QPSolver(F.M, F.q),
        "Scenario": hp.Scenario(F, 1),
        "read_mps": hp.read_mps(files / "power.cor"),
        "read_nl": hp.read_nl(tmp_path / "empty.nl"),
        "read_smps": hp.read_smps(files / "power.sto"),
    }[name]
    assert {member for member in dir(made) if member[0] != "_"} == set(MEMBERS[name].split())


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, capsys):
    program, *words = command.split()
    (entry,) = metadata.entry_points(group="console_scripts", name=program)
    with pytest.raises(SystemExit, match="0"):
        entry.load()([*words, "--help"])
    flags = re.findall(r"(?m)^  (?:-h, )?--([\w-]+)", capsys.readouterr().out)
    assert sorted(flags) == sorted(FLAGS[command].split())
