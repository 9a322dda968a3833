"""An affine problem, which the core keeps between solves; see qp/affine_solver.f90."""

import ctypes
import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .. import _core
from .._problem import checks, matrices
from .._problem.options import ProximalOptions
from .._problem.types import Array, Matrix
from .._result import Result, stall_message
from .declarations import mirrors_enumeration, mirrors_reals, structure
from .host import Host
from .lapack import LAPACK
from .memory import out_of_memory
from .outcomes import EXPLANATIONS, STATUSES, Outcome
from .records import Closer, view_of
from .scaling import Scaling

#: A problem is kept dense if it is this small, or if its data fill this part of their matrices.
DENSE_SIZE, DENSE_SHARE = 24, 0.25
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


class Request(NamedTuple):
    """What an attempt is to solve, and from where."""

    attempt: Attempt
    vectors: Array
    #: (x, y), or empty. Without a start, `warm` asks for the last solution.
    start: Array = NO_START
    warm: bool = False
    #: Whether a solution is the next warm start.
    keep: bool = False
    #: Whether the rows are known not to conflict.
    is_feasible: bool = False


@mirrors_reals("report_t")
class Report(NamedTuple):
    c: float
    objective: float
    primal: float
    dual: float
    gap: float
    attainable: float
    outcome: float
    iterations: float
    factorisations: float
    used_path: float


#: x, y, z and a certificate, one after another; and the report that follows them.
Answer = tuple[Array, Report]
_REPORT = len(Report._fields)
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

    def set_probabilities(self, probabilities: Array, scaling: Scaling) -> None:
        """Says by what each variable and row is weighted, and their units without those weights."""
        joined = np.append(scaling.variables, 1 / scaling.rows)
        self.require(
            _core.solver_set_probabilities(self.handle, probabilities, joined, scaling.length)
        )

    def examine_matrix(self, seconds: float = math.inf) -> tuple[float, bool]:
        """How far M is from symmetric; and, if it is, whether it may be semidefinite."""
        skew, semidefinite, status = _core.check_hessian(ctypes.addressof(self._record), seconds)
        self.require(status)
        return skew, bool(semidefinite or status == Outcome.OUT_OF_TIME)

    def require(self, outcome: float) -> None:
        """Raises what ended the last call of the core, if that was no outcome of the solve."""
        if self._record.host.aborted:
            host, self._host = self._host, Host(self._record.host, {})
            try:
                host.raise_pending()
            finally:
                self._record.host.aborted = 0
        if outcome == Outcome.OUT_OF_MEMORY:
            raise out_of_memory(self._record.host)

    def find_trial(
        self, request: Request, k: int, is_last: bool, tolerance: float, seconds: float
    ) -> Answer:
        """Works on subproblem k until a trial point meets `tolerance`, or the solve ends."""
        values = _core.solver_find_trial(self.handle, *request, k, is_last, tolerance, seconds)
        report = Report._make(values[-_REPORT:].tolist())
        if report.outcome != Outcome.SOLVED:
            self.require(report.outcome)
        self.factorisations = int(report.factorisations)
        return values, report

    def move_centre(self) -> None:
        _core.solver_move_centre(self.handle)

    def solve_many(
        self, own: Array, vectors: Array, tolerances: Array, seconds: float, threads: int
    ) -> list[Result]:
        """The first attempt at each row of `vectors`, each from the last solution."""
        answers, status = _core.solver_solve_many(
            self.handle, own, vectors, tolerances, seconds, threads
        )
        reports = answers[:, -_REPORT:]
        outcomes = Report._make(reports.T).outcome
        self.require(Outcome.OUT_OF_MEMORY if np.any(outcomes == Outcome.OUT_OF_MEMORY) else status)
        return list(map(self.result, answers, reports.tolist()))

    def last_solution(self) -> Array | None:
        """(x, y), and its active set."""
        state, known = _core.solver_last_solution(
            self.handle, np.zeros(2 * (self.n + self.m)), False
        )
        return state if known else None

    def restore(self, last: Array) -> None:
        size = 2 * (self.n + self.m)
        _core.solver_last_solution(
            self.handle, checks.as_vector("the last solution", last, size), True
        )

    def result(self, values: Array, report: Sequence[Any]) -> Result:
        _, objective, primal, dual, gap, attainable, outcome, nit, _, used_path = report
        n, both = self.n, self.n + self.m
        result = Result(
            message=EXPLANATIONS[outcome],
            success=outcome == Outcome.SOLVED,
            status=STATUSES[outcome],
            fun=objective,
            x=values[:n],
            y=values[n:both],
            z=values[both : both + n],
            nit=int(nit),
            residuals={"primal": primal, "dual": dual, "gap": gap},
            algorithm="proximal interior-point" if used_path else "proximal active-set",
        )
        if outcome == Outcome.STALLED:
            result.message = stall_message(attainable, _STALL_HINT)
        elif outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
            result.certificate = values[both + n :][: n if outcome == Outcome.UNBOUNDED else self.m]
        return result
