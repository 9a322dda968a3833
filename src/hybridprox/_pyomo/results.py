"""A `Result` as Pyomo's `SolverResults`."""

from typing import Any

from pyomo.core import maximize, minimize
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from .._result import Result, Status
from . import private
from .translate import Translation

_STATUSES = {
    Status.SOLVED: (TerminationCondition.optimal, SolutionStatus.optimal),
    Status.INFEASIBLE: (TerminationCondition.infeasible, SolutionStatus.infeasible),
    Status.UNBOUNDED: (TerminationCondition.unbounded, SolutionStatus.unbounded),
    Status.ITERATION_LIMIT: (TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit),
    Status.TIME_LIMIT: (TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit),
    Status.STALLED: (TerminationCondition.minStepLength, SolutionStatus.bestSoFar),
    Status.NOT_FINITE: (TerminationCondition.invalidProblem, SolutionStatus.error),
    Status.STOPPED: (TerminationCondition.userInterrupt, SolutionStatus.bestSoFar),
}


def solver_results(translation: Translation, result: Result, seconds: float) -> Any:
    model, results = translation.model, SolverResults()
    problem, solver, solution = results.problem, results.solver, Solution()
    problem.name = model.name
    problem.sense = maximize if model.maximize else minimize
    problem.number_of_variables = len(model.variable_names)
    problem.number_of_constraints = len(model.row_names)
    problem.number_of_objectives = int(model.has_objective)
    if result.success and model.has_objective:
        # A local solution bounds the optimum on one side only.
        if model.maximize or model.kind == "lp":
            problem.lower_bound = float(result.fun)
        if not model.maximize or model.kind == "lp":
            problem.upper_bound = float(result.fun)
    solver.name, solver.message, solver.time = "hybridprox", result.message, seconds
    solver.iterations = int(result.nit)
    # Pyomo refuses to load the point that comes with a status of "error".
    solver.status = SolverStatus.ok if result.success else SolverStatus.warning
    solver.termination_condition, solution.status = _STATUSES[result.status]

    symbols, is_program = SymbolMap(), model.kind != "mcp"
    for j, variable in enumerate(translation.variables):
        symbols.addSymbol(variable, f"v{j}")
        solution.variable[f"v{j}"] = {"Value": float(result.x[j])}
        if is_program:
            solution.variable[f"v{j}"]["Rc"] = float(result.reduced_costs[j])
    for i, constraint in enumerate(translation.constraints):
        if is_program and constraint is not None:
            symbols.addSymbol(constraint, f"c{i}")
            solution.constraint[f"c{i}"] = {"Dual": float(result.duals[i])}
    results.solution.insert(solution)
    private.attach_symbols(results, symbols)
    return results
