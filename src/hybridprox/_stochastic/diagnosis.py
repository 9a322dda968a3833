"""Notices when the iterates of hedging diverge, and finds out whether the tree has no solution."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._methods.monitor import Monitor, quiet_monitor
from .._problem.types import Array
from .._result import Result, Status, make_result
from . import certificates
from .affine_tree import AffineTree
from .engine_solver import EngineSolver
from .extensive import Extensive
from .function_solver import FunctionSolver
from .hedging import Hedging, Trial
from .metric import first_metric
from .options import HedgingOptions
from .problem import fits_in_memory
from .subproblems import Subproblems
from .tree import Tree

#: The iterates are examined after this many iterations, then after twice as many, and so on.
FIRST_CHECK, LONGEST_INTERVAL = 16, 512
#: The feasibility phase gets this many iterations, if it uses hedging.
MAX_FEASIBILITY_ITERATIONS = 2000
#: Iterates may be following a ray once their distance from the start is this many times their
#: violation of nonanticipativity.
FAR = 1e3


@dataclass(frozen=True)
class _Checkpoint:
    """The conditional mean of x; and the scaled norms of x - mean, of w, and of mean - start."""

    mean: Array
    violation: float
    w: float
    distance: float


class Diagnosis:
    """A `Diagnostic`. It gives UNBOUNDED with a `ray`, and STALLED, once, if the violation of
    nonanticipativity does not fall while w grows."""

    def __init__(self, start: Array) -> None:
        self.ray: Array | None = None
        self._start, self._next, self._has_stalled = start, FIRST_CHECK // 2, False
        self._last: _Checkpoint | None = None

    def __call__(self, hedging: Hedging, trial: Trial) -> Status | None:
        if hedging.nit < self._next:
            return None
        self._next = hedging.nit + min(hedging.nit, LONGEST_INTERVAL)
        before, now = self._last, self._checkpoint(hedging, trial)
        self._last, ray = now, None
        if before is None:
            return None
        if now.distance > 1.1 * before.distance:
            step, x = now.mean - before.mean, trial.pairs.w_hat
            ray = certificates.ray(hedging.solver, hedging.metric, x, step, now.distance)
            if ray is None and now.distance > FAR * now.violation and hedging.nit > 2 * FIRST_CHECK:
                ray = _ray_by_extensive_form(hedging, x, step, now.distance)
        if ray is not None:
            self.ray = ray
            return Status.UNBOUNDED
        if (
            not self._has_stalled
            and now.violation > before.violation / 2
            and now.w > 1.3 * before.w
        ):
            self._has_stalled = True
            return Status.STALLED
        return None

    def _checkpoint(self, hedging: Hedging, trial: Trial) -> _Checkpoint:
        tree, scale, x = hedging.metric.tree, hedging.metric.scale, trial.pairs.w_hat
        mean = tree.expected(x)
        arrays = (x - mean) / scale, trial.multipliers() * scale, (mean - self._start) / scale
        return _Checkpoint(
            mean, *tree.communicator.max([abs(a).max(initial=0) for a in arrays]).tolist()
        )


def find_feasible_point(hedging: Hedging, start: Array) -> Result:
    """The feasibility phase. It solves the extensive form if the rows are linear and it fits in
    one process, and otherwise uses hedging. A certificate lists the rows scenario by scenario."""
    solver, tree = hedging.solver, hedging.metric.tree
    monitor = quiet_monitor(hedging.monitor.seconds_left())
    if isinstance(solver, FunctionSolver) and solver.is_nonlinear:
        return _hedge_for_point(hedging, solver.without_operator(start), start, monitor)
    data = AffineTree.feasibility(solver.sets(start))
    if _fits_extensive(tree, data):
        return Extensive(data, tree.p, tree.number(data.same_stage_as)).solve(
            start, hedging.tol, monitor
        )
    zero = EngineSolver(data, start, True, hedging.tol, hedging.metric.threads)
    return _hedge_for_point(hedging, zero, start, monitor)


def _hedge_for_point(
    hedging: Hedging, solver: Subproblems, start: Array, monitor: Monitor
) -> Result:
    found: dict[str, Array] = {}

    def diagnose(phase: Hedging, trial: Trial) -> Status | None:
        if phase.nit % 10 == 0:
            x, (y, z) = trial.pairs.w_hat, phase.scenario_multipliers(trial)
            weights = certificates.infeasibility(solver.sets(x), phase.metric, x, y, z)
            if weights is not None:
                found["certificate"] = weights
        return Status.INFEASIBLE if found else None

    old, options, tol = (
        hedging.metric,
        HedgingOptions(maxiter=MAX_FEASIBILITY_ITERATIONS),
        hedging.tol,
    )
    metric = first_metric(solver, old.estimate[None], old.tree, options, True, tol, old.threads)
    phase = Hedging(solver, metric, tol, options, monitor, diagnose)
    status = next(phase.run(metric.join(start, 0 * start)))
    x = start if phase.trial is None else phase.trial.pairs.w_hat
    return make_result(status, None, x=x, **found)


def _fits_extensive(tree: Tree, data: AffineTree) -> bool:
    return tree.communicator.size == 1 and fits_in_memory(data.q.size, data.entries)


def _ray_by_extensive_form(
    hedging: Hedging, x: Array, step: Array, distance: float
) -> Array | None:
    """The steps may take thousands of iterations to come near a ray. So if the extensive form
    fits, this solves a QP on the recession cone: the problem's own, or the step's projection."""
    solver, metric, tree = hedging.solver, hedging.metric, hedging.metric.tree
    sets, limits = solver.sets(x), ("lower", "upper", "row_lower", "row_upper")
    zeroed = {name: np.where(np.isinf(limit := getattr(sets, name)), limit, 0.0) for name in limits}
    cone = replace(sets, **zeroed)
    if isinstance(solver, EngineSolver) and solver.data.symmetric:
        data, is_own = replace(solver.data, sets=cone), True
    else:
        weights = np.tile(metric.estimate, (len(x), 1))
        jacobian = sparse.diags_array(weights.ravel(), format="csr")
        data, is_own = AffineTree(cone, jacobian, -weights * step, True, np.arange(tree.n)), False
    if not _fits_extensive(tree, data):
        return None
    monitor = quiet_monitor(hedging.monitor.seconds_left())
    result = Extensive(data, tree.p, tree.number(data.same_stage_as)).solve(0 * x, 1e-9, monitor)
    if is_own:
        return result.certificate if result.status == Status.UNBOUNDED else None
    return certificates.ray(solver, metric, x, result.x, distance)
