"""`solve_svi`."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._base import checks
from .._base.monitor import Callback, Monitor
from .._base.options import read_method, read_threads, read_tol
from .._base.result import MESSAGES, Result, Status, make_result
from .._base.types import Array
from .general_solver import GeneralSolver
from .hedging import Hedging
from .metric import first_metric
from .options import HedgingOptions
from .scenarios import Scenario, StackedScenarios
from .stacked_solver import StackedSolver
from .subproblems import Subproblems
from .team import Team
from .tree import Tree, read_stages

METHODS = ("newton", "fixed-point")

_SCENARIO_MESSAGES = {
    Status.INFEASIBLE: "Scenario {} has no feasible point; `certificate` weights its rows.",
    Status.NOT_FINITE: "A function of scenario {} is not finite. Give an x0 inside its domain.",
    Status.STALLED: (
        "The subproblem of scenario {} could not be solved. Check that its F is monotone, "
        "or raise options['r']."
    ),
}
_NO_AGREEMENT = " If the residuals had stopped falling, the scenarios may have no common solution."
_PAPERS_TEST = "The paper's stopping test holds. It loosens as r grows, so see `residuals`."


def solve_svi(
    scenarios: Iterable[Scenario] | StackedScenarios,
    stages: Any,
    *,
    x0: Any = None,
    w0: Any = None,
    comm: Any = None,
    method: str | None = "newton",
    tol: float | None = 1e-6,
    callback: Callback | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve a monotone multistage stochastic variational inequality by progressive hedging.

    Finds nonanticipative decisions x(s), and multipliers w(s) of conditional mean zero, such that
    -F(x(s), s) - w(s) is normal to the feasible set of each scenario s at x(s).

    Parameters
    ----------
    scenarios
        A list of `Scenario`, or `StackedScenarios`. With `comm`, only those of this rank.
    stages
        The number of variables in each stage.
    x0, w0
        A start: one vector, or a row for each scenario.
    comm
        An mpi4py communicator. Every rank must call with the same other arguments.
    method
        How subproblems are solved: "newton" or "fixed-point".
    tol
        The limit on the relative disagreement among scenarios, and on the dual residual.
    options
        `maxiter`, `time_limit`, `disp`, `r`, `sigma`, `tau`, `adaptive`, `anderson`, `scale`,
        `stop` and `threads`.

    Returns
    -------
    Result
        `x` and `w` have a row for each scenario. Each row of `x` is feasible for its scenario,
        and the rows agree on shared decisions to within `tol`. If one scenario is the cause of
        a failure, `scenario` is its index.
    """
    team = Team(comm)
    with team.together():
        settings = HedgingOptions.read(options)
        newton, tol = read_method(method, METHODS) == "newton", read_tol(tol)
        monitor = Monitor(
            dataclasses.replace(settings, disp=settings.disp and team.rank == 0), callback
        )
        monitor.listening = bool(team.sum(monitor.listening))
        given = scenarios if isinstance(scenarios, StackedScenarios) else _listed(scenarios)
        tree = _read_tree(given, read_stages(stages), team)
        x, w = _read_start("x0", x0, tree), _read_start("w0", w0, tree)
        threads = read_threads(
            1 if comm is not None and settings.threads is None else settings.threads
        )
        solver: Subproblems
        if isinstance(given, StackedScenarios) and len(given):
            solver = StackedSolver(given, newton, threads)
        else:
            solver = GeneralSolver(
                given if isinstance(given, list) else [], tree.first, x, newton, tol
            )
        metric = first_metric(solver, tree, settings, newton, tol, threads)
        hedging = Hedging(solver, metric, tol, settings, monitor)
        return monitor.finish(_result(hedging, hedging.run(metric.join(x, w)), x))


def _listed(scenarios: Any) -> list[Scenario]:
    listed: list[Any] = list(scenarios) if isinstance(scenarios, Iterable) else [None]
    if not all(isinstance(scenario, Scenario) for scenario in listed):
        raise TypeError("scenarios must be a list of Scenario, or StackedScenarios")
    return listed


def _read_tree(scenarios: list[Scenario] | StackedScenarios, stages: list[int], team: Team) -> Tree:
    if isinstance(scenarios, list):
        p = np.array([scenario.probability for scenario in scenarios])
        return Tree(stages, p, [scenario.history for scenario in scenarios], team)
    if (n := scenarios._q.shape[1]) != sum(stages):
        raise ValueError(f"stages has {sum(stages)} variables in all, but the scenarios have {n}")
    return Tree(stages, scenarios._p, scenarios._histories, team)


def _read_start(name: str, value: Any, tree: Tree) -> Array:
    shape = (tree.p.size, tree.n)
    array = np.zeros(tree.n) if value is None else checks.as_real(name, value)
    if array.shape not in (shape, shape[1:]):
        raise ValueError(f"{name} must have shape {shape[1:]} or {shape}, not {array.shape}")
    checks.require_finite(name, array)
    return np.broadcast_to(array, shape)


def _result(hedging: Hedging, status: Status, start: Array) -> Result:
    trial, failure = hedging.trial, hedging.failure
    fields: dict[str, Any] = {"x": np.array(start), "w": np.zeros(start.shape)}
    residuals = {"primal": np.nan, "dual": np.nan}
    if trial is not None:
        fields = {"x": trial.pairs.w_hat, "w": trial.multipliers()}
        residuals = hedging.residuals(trial)
    message = MESSAGES[status] + _NO_AGREEMENT * (status == Status.ITERATION_LIMIT)
    if status == Status.SOLVED and hedging.options.stop == "paper":
        message = _PAPERS_TEST
    if failure is not None and status in _SCENARIO_MESSAGES:
        message, fields["scenario"] = (
            _SCENARIO_MESSAGES[status].format(failure.scenario),
            failure.scenario,
        )
        if failure.certificate is not None:
            fields["certificate"] = failure.certificate
    return make_result(status, message, **fields, nit=hedging.nit, residuals=residuals)
