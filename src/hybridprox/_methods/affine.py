"""The Newton engine of fortran/engine: an affine problem, kept between solves."""

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from scipy import sparse

from .. import _core
from .._native.declarations import mirrors_enumeration, structure
from .._native.host import Host
from .._native.lapack import LAPACK
from .._native.memory import out_of_memory
from .._native.outcomes import EXPLANATIONS, STATUSES, Outcome
from .._native.records import Closer, view_of
from .._native.scaling import Scaling
from .._problem import checks, matrices
from .._problem.options import ProximalOptions
from .._problem.region import Region
from .._problem.types import Array, Matrix
from .._result import Result, stall_message
from .monitor import Monitor, quiet_monitor
from .recovery import recover

#: A problem is kept dense if it is this small, or if its data fill this part of their matrices.
DENSE_SIZE, DENSE_SHARE = 24, 0.25
#: An answer ends with c, the objective, three residuals, the attainable tol, the outcome, and
#: two counts.
SCALARS = 9
NO_START = np.empty(0)
_STALL_HINT = " The problem may be nearly infeasible, or its data may span too many orders."


@mirrors_enumeration("summable")
class Criterion(IntEnum):
    """See acceptance.f90."""

    SUMMABLE = 0
    SUMMABLE_RELATIVE = 1
    HYBRID = 2
    SIMPLIFIED = 3
    PROJECTION = 4
    CLASSICAL = 5
    ECKSTEIN_SILVA = 6


@mirrors_enumeration("extragradient")
class Step(IntEnum):
    """See proximal_step.f90."""

    EXTRAGRADIENT = 0
    PROJECTION = 1
    TAKE_TRIAL = 2
    AUXILIARY = 3


@mirrors_enumeration("first_attempt", "_attempt")
class Attempt(IntEnum):
    """See solve_state.f90."""

    FIRST = 0
    ONLY_TEST = 1
    RESTART = 2
    FEASIBILITY_PHASE = 3


MethodRecord, SolverRecord = structure("method_t"), structure("solver_record_t")


def stored_forms(matrix: Matrix | None, rows: Matrix) -> tuple[Matrix, Matrix]:
    """M, which may be absent, and A in the forms that suit their factorisation."""
    m, n = rows.shape
    if n + m > DENSE_SIZE:
        filled = matrices.count_entries(rows) + (
            0 if matrix is None else matrices.count_entries(matrix)
        )
        if filled < DENSE_SHARE * n * (n + m):
            matrix = sparse.csr_array((n, n)) if matrix is None else matrices.sparsify(matrix)
            return matrix, matrices.sparsify(rows)
    if m * n <= 1000 or matrices.count_entries(rows) >= DENSE_SHARE * m * n:
        rows = matrices.densify(rows)
    return np.zeros((n, n)) if matrix is None else matrices.densify(matrix), rows


class AffineSolver:
    """0 in M x + q + A'y + N(x), with y normal to the rows' limits at A x.

    Its `vectors` are q, the lower limits of the variables and rows, and their upper limits.
    It reads its matrices in place, and serves one call at a time.
    """

    def __init__(self, matrix: Matrix, rows: Matrix, symmetric: bool | None) -> None:
        """`symmetric` None leaves it to be found out, and says that there is no objective."""
        self.has_objective, self.factorisations = bool(symmetric), 0
        self.m, self.n = rows.shape
        self._length = 2 * self.n + self.m + max(self.n, self.m) + SCALARS
        self._record = SolverRecord(lapack=LAPACK)
        self._host = Host(self._record.host, {})
        self._point_to(matrix, rows, symmetric)
        self.handle = _core.solver_open(ctypes.addressof(self._record))
        if not self.handle:
            raise out_of_memory(self._record.host)
        self._closer = Closer(_core.solver_close, self.handle)

    def _point_to(self, matrix: Matrix, rows: Matrix, symmetric: bool | None) -> None:
        self._views = self._record.matrix, self._record.rows = view_of(matrix), view_of(rows)
        if symmetric is None:
            symmetric = _core.asymmetry_of(ctypes.addressof(self._record.matrix)) <= 1e-14
        self._record.symmetric = symmetric

    def load(self, matrix: Matrix, rows: Matrix, symmetric: bool | None) -> None:
        """Takes new matrices of the same shapes. An unchanged pattern keeps its ordering."""
        self._point_to(matrix, rows, symmetric)
        _core.solver_reload(self.handle)

    def choose(
        self,
        options: ProximalOptions,
        tol: float,
        criterion: Criterion = Criterion.HYBRID,
        step: Step = Step.EXTRAGRADIENT,
        proximal: bool = True,
    ) -> None:
        flags = bool(options.adaptive), bool(options.scale)
        self._record.method = MethodRecord(criterion, step, proximal, *flags, options.c or 0, tol)

    @property
    def method(self) -> Any:
        return self._record.method

    def set_probabilities(self, probabilities: Array, units: Scaling) -> None:
        """Says by what each variable and row is weighted, and their units without those weights."""
        unit = np.append(units.variables, 1 / units.rows)
        self.require(_core.solver_set_probabilities(self.handle, probabilities, unit, units.length))

    def examine_matrix(self, seconds: float = math.inf) -> tuple[float, bool]:
        """How far M is from symmetric; and, if it is, whether it may be semidefinite."""
        skew, semidefinite, status = _core.check_hessian(ctypes.addressof(self._record), seconds)
        self.require(status)
        return skew, bool(semidefinite or status == Outcome.OUT_OF_TIME)

    def require(self, outcome: int) -> None:
        """Raises what ended the last call of the core, if that was no outcome of the solve."""
        if self._record.host.aborted:
            host, self._host = self._host, Host(self._record.host, {})
            try:
                host.raise_pending()
            finally:
                self._record.host.aborted = 0
        if outcome == Outcome.OUT_OF_MEMORY:
            raise out_of_memory(self._record.host)

    def solve(
        self,
        vectors: Array,
        start: Array,
        warm: bool,
        tolerance: Callable[[int], float],
        maxiter: int,
        monitor: Monitor,
    ) -> Result:
        """`start` is (x, y); without one, `warm` asks for the last solution."""
        attempt = Attempt.FIRST if maxiter else Attempt.ONLY_TEST
        result = self.iterate(attempt, vectors, start, warm, tolerance, maxiter or 1, monitor)
        if result.success:
            return result
        return recover(result, _Attempts(self, vectors, tolerance, maxiter, monitor, True))

    def iterate(
        self,
        attempt: Attempt,
        vectors: Array,
        start: Array,
        warm: bool,
        tolerance: Callable[[int], float],
        maxiter: int,
        monitor: Monitor,
        is_feasible: bool = False,
        keep: bool = True,
        done: int = 0,
    ) -> Result:
        """The outer loop, after `done` iterations of earlier attempts. If `keep`, a solution is the
        next warm start.

        Each call of the core takes the method's step from the last trial point, and then works on
        the new subproblem until a trial point meets `tolerance(k)`, or the solve ends.
        """
        flags = self.handle, attempt, is_feasible, keep
        for k in range(maxiter):
            limits = k + 1 == maxiter, tolerance(k), monitor.seconds_left()
            answer = _core.solver_iterate(*flags, k, *limits, vectors, start, warm, self._length)
            scalars = answer[-SCALARS:].tolist()
            outcome = int(scalars[-3])
            self.require(outcome)
            if monitor.listening and outcome <= Outcome.SOLVED and scalars[-2] > k:
                state = self.result(answer, scalars)
                fields = {"fun": state.fun, "c": scalars[0]} if self.has_objective else {}
                stop = monitor.report(done + k + 1, state.x, state.residuals, **fields)
                if stop and outcome != Outcome.SOLVED:
                    outcome = scalars[-3] = Outcome.STOPPED
            if outcome != Outcome.ACCEPTED:
                break
        self.factorisations = int(scalars[-1])
        return self.result(answer, scalars)

    def solve_many(
        self, own: Array, vectors: Array, tolerances: Array, seconds: float, threads: int
    ) -> list[Result]:
        """A result for each row of `vectors`, each from the last solution. The first attempts run
        in threads, and any recovery on this one."""
        monitor = quiet_monitor(seconds)
        answers, status = _core.solver_solve_many(
            self.handle, own, vectors, tolerances, seconds, threads, self._length
        )
        self.require(Outcome.OUT_OF_MEMORY if Outcome.OUT_OF_MEMORY in answers[:, -3] else status)
        results = list(map(self.result, answers, answers[:, -SCALARS:].tolist()))
        limits = tolerances.item, tolerances.size, monitor
        for k in np.flatnonzero(answers[:, -3] != Outcome.SOLVED).tolist():
            results[k] = recover(results[k], _Attempts(self, vectors[k], *limits, False))
        return results

    def last_solution(self) -> Array | None:
        """(x, y) and the side at which each component is held."""
        state, known = _core.solver_last_solution(
            self.handle, np.zeros(2 * (self.n + self.m)), False
        )
        return state if known else None

    def restore(self, last: Array) -> None:
        size = 2 * (self.n + self.m)
        _core.solver_last_solution(
            self.handle, checks.as_vector("the last solution", last, size), True
        )

    def result(self, answer: Array, scalars: list[Any]) -> Result:
        _, value, primal, dual, gap, attainable, outcome, nit, _ = scalars
        n, both = self.n, self.n + self.m
        result = Result(
            message=EXPLANATIONS[outcome],
            success=outcome == Outcome.SOLVED,
            status=STATUSES[outcome],
            fun=value,
            x=answer[:n],
            y=answer[n:both],
            z=answer[both : both + n],
            nit=int(nit),
            residuals={"primal": primal, "dual": dual, "gap": gap},
        )
        if outcome == Outcome.STALLED:
            result.message = stall_message(attainable, _STALL_HINT)
        elif outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
            result.certificate = answer[both + n :][: n if outcome == Outcome.UNBOUNDED else self.m]
        return result


@dataclass
class _Attempts:
    """The further attempts of recovery.py at an affine problem."""

    solver: AffineSolver
    vectors: Array
    tolerance: Callable[[int], float]
    maxiter: int
    monitor: Monitor
    keep: bool

    @property
    def tol(self) -> float:
        return float(self.solver.method.tol)

    def find_feasible_point(self) -> Result:
        monitor = quiet_monitor(self.monitor.seconds_left())
        return _feasibility_phase(self.solver, self.vectors, monitor)

    def test(self, x: Array) -> Result:
        start = np.append(x, np.zeros(self.solver.m))
        limits = self.tolerance, 1, self.monitor
        return self.solver.iterate(
            Attempt.ONLY_TEST, self.vectors, start, False, *limits, keep=False
        )

    def restart(self, stalled: Result, is_feasible: bool) -> Result | None:
        """Cold, in the user's units; unless the user has asked for the paper's fixed c. The stalled
        point is the start only so that it stays the best if none is better."""
        if stalled.nit >= self.maxiter or not self.solver.method.adaptive:
            return None
        start = np.append(stalled.x, stalled.y)
        limits = self.tolerance, self.maxiter - stalled.nit, self.monitor
        flags = is_feasible, self.keep, stalled.nit
        return self.solver.iterate(Attempt.RESTART, self.vectors, start, False, *limits, *flags)


def _feasibility_phase(solver: AffineSolver, vectors: Array, monitor: Monitor) -> Result:
    """From the point of the box nearest to 0, so that it finds one of ordinary size."""
    options = ProximalOptions.read(None)
    limits = (lambda k: options.sigma), options.maxiter, monitor
    return solver.iterate(Attempt.FEASIBILITY_PHASE, vectors, NO_START, False, *limits, keep=False)


def find_feasible_point(region: Region, tol: float, seconds: float) -> Result:
    """The feasibility phase of any solver, for a region whose rows are all linear."""
    solver = AffineSolver(*stored_forms(None, region.linear), True)
    solver.choose(ProximalOptions.read(None), tol)
    vectors = np.concatenate((np.zeros(region.n), *region.limits()))
    return _feasibility_phase(solver, vectors, quiet_monitor(seconds))
