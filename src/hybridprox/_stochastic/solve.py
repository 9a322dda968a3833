"""`solve_svi`."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._methods.monitor import Callback, Monitor
from .._methods.recovery import recover
from .._native.termination import NOT_MEASURED
from .._problem import checks
from .._problem.options import gives_maxiter, read_method, read_threads, read_tol
from .._problem.types import Array
from .._result import MESSAGES, Result, Status, make_result
from .communicator import Communicator
from .diagnosis import Diagnosis, find_feasible_point
from .extensive import Extensive, first_infeasible
from .hedging import Hedging
from .metric import first_metric
from .options import COMMON_OPTIONS, HedgingOptions
from .problem import Problem, padded
from .scenarios import Scenario, StackedScenarios
from .sets import by_scenario
from .tree import Tree, read_stages

METHODS = ("auto", "extensive", "newton", "fixed-point")
#: After a time limit, the lower bound may take this part of the limit (or of 1 s, if more).
OVERTIME = 0.25

_SCENARIO_MESSAGES = {
    Status.INFEASIBLE: "Scenario {} has no feasible point; `certificate` weights its rows.",
    Status.NOT_FINITE: "A function of scenario {} is not finite. Give an x0 inside its domain.",
    Status.STALLED: (
        "The subproblem of scenario {} could not be solved. Check that its F is monotone, "
        "or raise options['r']."
    ),
}
_TREE_MESSAGES = {
    Status.INFEASIBLE: (
        "The scenarios have no common decision, provided that their rows are convex. "
        "`certificate` weights the rows of each that conflict, with one another or with bounds."
    ),
    Status.UNBOUNDED: (
        "There is no solution: the mean of F(x + t d)'d stays negative along the feasible ray from "
        "`x` in the direction d = `certificate`. Look for a missing bound or constraint."
    ),
}
_UNFINISHED = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STOPPED, Status.STALLED)
_PAPERS_TEST = "The paper's stopping test holds. It loosens as r grows, so see `residuals`."


def solve_svi(
    scenarios: Iterable[Scenario] | StackedScenarios,
    stages: Any,
    *,
    x0: Any = None,
    w0: Any = None,
    comm: Any = None,
    method: str | None = "auto",
    tol: float | None = 1e-6,
    callback: Callback | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve a monotone multistage stochastic variational inequality, or stochastic program.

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
        "extensive" solves a tree of affine scenarios with linear rows as one problem. "newton" and
        "fixed-point" are progressive hedging, and say how its subproblems are solved. "auto" is
        "extensive" if that applies and fits in memory, and no `comm`, `callback`, `w0` or option
        of hedging is given; otherwise "newton".
    tol
        The limit on the relative residuals, of which one is the disagreement among scenarios.
    options
        `time_limit`, `disp` and `threads`. For hedging also `maxiter`, `r`, `sigma`, `tau`,
        `adaptive`, `anderson`, `scale` and `stop`.

    Returns
    -------
    Result
        `x`, `w` and the multipliers `y` and `z` have a row for each scenario. Each row of `x` is
        feasible for its scenario, and the rows agree on shared decisions to within `tol`. `method`
        and `algorithm` are those used, and `fun` is the expected cost, if every scenario has one.
        Hedging that stops early on a linear or quadratic program adds a `lower_bound` on it. If
        one scenario is the cause of a failure, `scenario` is its index.
    """
    communicator = Communicator(comm)
    with communicator.propagate_errors():
        settings = HedgingOptions.read(options)
        method, tol = read_method(method, METHODS), read_tol(tol)
        monitor = Monitor(
            dataclasses.replace(settings, disp=settings.disp and communicator.rank == 0), callback
        )
        monitor.listening = bool(communicator.sum(monitor.listening))
        problem = Problem(scenarios, read_stages(stages), communicator)
        x, w = _read_start("x0", x0, problem.tree), _read_start("w0", w0, problem.tree)
        threads = read_threads(
            1 if comm is not None and settings.threads is None else settings.threads
        )
        own_options = [name for name in options or () if name not in COMMON_OPTIONS]
        if not gives_maxiter(options):
            own_options = [name for name in own_options if name != "maxiter"]
        result = None
        if method == "extensive":
            _require_extensive(problem, own_options)
            result = _solve_extensive(problem, x, tol, monitor, int(settings.maxiter))
        elif method == "auto" and comm is None and callback is None and w0 is None:
            result = None if own_options else _try_extensive(problem, x, tol, monitor)
        if result is None:
            result = _hedge(problem, x, w, method != "fixed-point", tol, settings, monitor, threads)
        if (cost := problem.expected_cost(result.x)) is not None:
            result.fun = cost
        return monitor.finish(result)


def _read_start(name: str, value: Any, tree: Tree) -> Array:
    shape = (tree.p.size, tree.n)
    array = np.zeros(tree.n) if value is None else checks.as_real(name, value)
    if array.shape not in (shape, shape[1:]):
        raise ValueError(f"{name} must have shape {shape[1:]} or {shape}, not {array.shape}")
    checks.require_finite(name, array)
    return np.broadcast_to(array, shape)


def _require_extensive(problem: Problem, own_options: list[str]) -> None:
    cause = None
    if not problem.is_affine:
        cause = "takes only scenarios whose F is an Affine, with bounds and LinearConstraint"
    elif problem.tree.communicator.size > 1:
        cause = "runs in one process"
    elif unknown := [name for name in own_options if name != "maxiter"]:
        cause = f"has no option {unknown[0]!r}, which belongs to hedging"
    if cause:
        raise ValueError(f"method 'extensive' {cause}; use 'newton' or 'auto'")
    if not problem.fits_extensive():
        raise MemoryError("the extensive form does not fit in memory; use method 'newton'")


def _try_extensive(problem: Problem, x: Array, tol: float, monitor: Monitor) -> Result | None:
    """None leaves the problem to hedging, which needs less memory, and may solve a problem that
    is not monotone."""
    if not (problem.is_affine and problem.fits_extensive()):
        return None
    try:
        result = _solve_extensive(problem, x, tol, monitor, HedgingOptions.maxiter)
    except MemoryError:
        return None
    return None if result.status == Status.STALLED else result


def _solve_extensive(
    problem: Problem, x: Array, tol: float, monitor: Monitor, maxiter: int
) -> Result:
    data, tree, n = problem.joined, problem.tree, problem.tree.n
    extra, columns = data.same_stage_as.size - n, tree.number(data.same_stage_as)
    form = Extensive(data, tree.p, columns)
    monitor.shape = lambda whole: whole[columns[:, :n]]
    try:
        result = form.solve(padded(x, data), tol, monitor, maxiter)
    finally:
        monitor.shape = None

    def own_rows(values: Array) -> Any:
        rows = by_scenario(values, data.sets.starts)
        return np.asarray(rows)[:, :-extra] if extra else rows

    if extra:  # the multiplier of nonanticipativity for t = U'x adds U times itself to that for x
        assert problem.stack is not None
        result.w = result.w[:, :n] + (result.w[:, None, n:] @ problem.stack._u)[:, 0]
    result.update(x=result.x[:, :n], y=own_rows(result.y), z=result.z[:, :n], method="extensive")
    if result.message == MESSAGES[result.status]:
        result.message = _TREE_MESSAGES.get(result.status, result.message)
    if result.status == Status.UNBOUNDED:
        result.certificate = result.certificate[:, :n] / abs(result.certificate[:, :n]).max()
    elif result.status == Status.INFEASIBLE:
        result.certificate = own_rows(
            result.certificate / (abs(result.certificate).max(initial=0) or 1)
        )
        if found := first_infeasible(data.sets, tol, monitor):
            _name_scenario(result, found[0], found[1][: found[1].size - extra])
    return result


def _name_scenario(result: Result, scenario: int, certificate: Array | None) -> None:
    result.update(message=_SCENARIO_MESSAGES[result.status].format(scenario), scenario=scenario)
    if certificate is not None:
        result.certificate = certificate


def _hedge(
    problem: Problem,
    x: Array,
    w: Array,
    newton: bool,
    tol: float,
    options: HedgingOptions,
    monitor: Monitor,
    threads: int,
) -> Result:
    solver, diagnosis = problem.solver(x, newton, tol, threads), Diagnosis(x)
    metric = first_metric(solver, solver.curvature(), problem.tree, options, newton, tol, threads)
    hedging = Hedging(solver, metric, tol, options, monitor, diagnosis)
    attempts = _Attempts(hedging, diagnosis, x, w)
    result = attempts.run()
    if hedging.failure is None:
        result = recover(result, attempts)
    result.update(nit=hedging.nit, method="newton" if newton else "fixed-point")
    result.algorithm = "progressive hedging"
    if result.status in _TREE_MESSAGES and hedging.failure is None:
        if result.message == MESSAGES[result.status]:
            result.message = _TREE_MESSAGES[result.status]
        if result.status == Status.INFEASIBLE:
            result.certificate = by_scenario(result.certificate, solver.starts)
    elif result.status in _UNFINISHED:
        seconds = max(monitor.seconds_left(), OVERTIME * max(monitor.time_limit, 1))
        if (bound := problem.lower_bound(result.x, result.w, seconds)) is not None:
            result.lower_bound = bound
        result = attempts.no_worse_than_start(result)
    return result


class _Attempts:
    """Hedging's first attempt, and the further ones of recovery.py."""

    def __init__(self, hedging: Hedging, diagnosis: Diagnosis, x0: Array, w0: Array) -> None:
        self.hedging, self.diagnosis, self.x0, self.w0 = hedging, diagnosis, x0, w0
        self.tol, self._z = hedging.tol, hedging.metric.join(x0, w0)
        self._statuses = hedging.run(self._z)

    def run(self) -> Result:
        hedging = self.hedging
        status = next(self._statuses) if hedging.options.maxiter else hedging.test_start(self._z)
        by_paper = status == Status.SOLVED and hedging.options.stop == "paper"
        if (trial := hedging.trial) is None:
            result = self._unmeasured(status)
        else:
            y, _ = hedging.scenario_multipliers(trial)
            result = self._measured(status, trial.pairs.w_hat, trial.multipliers(), y)
        result.message = _PAPERS_TEST if by_paper else result.message
        if hedging.failure is not None and status in _SCENARIO_MESSAGES:
            _name_scenario(result, hedging.failure.scenario, hedging.failure.certificate)
        elif status == Status.UNBOUNDED:
            result.certificate = self.diagnosis.ray
        return result

    def find_feasible_point(self) -> Result:
        return find_feasible_point(self.hedging, self.x0)

    def test(self, x: Array) -> Result:
        no_rows = np.zeros(self.hedging.solver.starts[-1])
        return self._measured(Status.ITERATION_LIMIT, x, 0 * x, no_rows)

    def restart(self, stalled: Result, is_feasible: bool) -> Result:
        """A stall here means only that the scenarios were slow to agree, so hedging goes on."""
        return self.run()

    def no_worse_than_start(self, result: Result) -> Result:
        """Takes the start if its residuals are smaller, with y from the first subproblems."""
        hedging = self.hedging
        if hedging.first is None:
            return result
        x = hedging.solver.sets(hedging.first.pairs.w_hat).clip(self.x0)
        w = self.w0 - hedging.metric.tree.expected(self.w0)
        start = self._measured(result.status, x, w, hedging.scenario_multipliers(hedging.first)[0])
        largest = max(start.residuals.values())
        if hedging.trial is None or largest < min(max(result.residuals.values()), 1):
            result.update({key: start[key] for key in ("x", "w", "y", "z", "residuals")})
        if largest <= self.tol:
            result.update(status=Status.SOLVED, message=MESSAGES[Status.SOLVED], success=True)
        return result

    def _measured(self, status: Status, x: Array, w: Array, y: Array) -> Result:
        solver = self.hedging.solver
        residuals, sets = self.hedging.test.measure(x, w, y).for_user(), solver.sets(x)
        z = sets.at_bounds(x, -(solver.operator_values(x) + w + sets.jty(y)))
        rows = by_scenario(y, solver.starts)
        return make_result(status, x=x, w=w, y=rows, z=z, residuals=residuals)

    def _unmeasured(self, status: Status) -> Result:
        x, starts = np.array(self.x0), self.hedging.solver.starts
        y, residuals = by_scenario(np.zeros(starts[-1]), starts), NOT_MEASURED.for_user()
        return make_result(status, x=x, w=0 * x, y=y, z=0 * x, residuals=residuals)
