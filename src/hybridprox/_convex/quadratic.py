"""`solve_qp` and `QPSolver`: a quadratic program is a problem of the engine as it stands."""

import contextlib
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint
from tqdm import tqdm

from .._methods.affine import solve_affine_problem, solve_affine_problems
from .._methods.monitor import Callback, Monitor
from .._native.affine_solver import NO_START, AffineSolver
from .._problem.options import read_method, read_threads, read_tol
from .._problem.types import Array, Matrix
from .._result import Result
from .methods import METHODS
from .options import ConvexOptions
from .qp_data import QPData, require_convex

#: `solve_many` shows its progress in this many parts.
PARTS = 50
_BUSY = (
    "this QPSolver is in use by another thread, or by the callback's own solve; "
    "give each its own copy.copy(solver)"
)


def solve_qp(
    P: Any,
    q: Any,
    *,
    bounds: Any = None,
    constraints: Any = (),
    x0: Any = None,
    y0: Any = None,
    method: str | None = "hybrid",
    tol: float | None = 1e-6,
    callback: Callback | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Minimise x'P x / 2 + q'x subject to bounds and linear constraints.

    Parameters
    ----------
    P
        Symmetric and positive semidefinite, dense or sparse, with both triangles; None for an LP.
    bounds, constraints
        As for `minimize`, with `LinearConstraint` only. Without bounds, variables are free.
    x0, y0
        A warm start, such as the `x` and `y` of a similar problem.
    method, tol, callback
        As for `minimize`.
    options
        `maxiter`, `time_limit`, `disp`, `c`, `sigma`, `criterion`, `adaptive` and `scale`.

    Returns
    -------
    Result
        With multipliers such that P x + q + A'y + z = 0, or with a `certificate`.
    """
    settings = ConvexOptions.read(options)
    monitor, solver = Monitor(settings, callback), QPSolver.__new__(QPSolver)
    data = QPData(P, q, bounds, constraints, copy=False)
    solver._set_up(data, method, tol, settings, callback, monitor.seconds_left())
    return solver._solve(x0, y0, False, monitor)


class QPSolver:
    """A quadratic program to solve again and again, as its data change.

    It takes the arguments of `solve_qp`, and copies the data. It keeps their scaling, the ordering
    and the factors of their matrices, and the last solution with its active set. It pickles and
    copies. It serves one thread at a time, and raises `RuntimeError` in a second.
    """

    def __init__(
        self,
        P: Any,
        q: Any,
        *,
        bounds: Any = None,
        constraints: Any = (),
        method: str | None = "hybrid",
        tol: float | None = 1e-6,
        callback: Callback | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        settings = ConvexOptions.read(options)
        Monitor(settings, callback)
        self._set_up(QPData(P, q, bounds, constraints, copy=True), method, tol, settings, callback)

    def _set_up(
        self,
        data: QPData,
        method: str | None,
        tol: float | None,
        options: ConvexOptions,
        callback: Callback | None,
        seconds: float = math.inf,
    ) -> None:
        self._method, self._tol = read_method(method, METHODS), read_tol(tol)
        self._data, self._options, self._callback = data, options, callback
        rule = METHODS[self._method]
        self._tolerance: Callable[[int], float] = lambda k: rule.tolerance(k, options.sigma)
        self._maxiter, self._lock = int(options.maxiter), threading.Lock()
        #: The thread that is inside `solve`.
        self._solving: int | None = None
        self._solver = AffineSolver(data.P, data.A, True)
        criterion = rule.criterion(options.criterion)
        self._solver.choose(options, self._tol, criterion, rule.engine_step, rule.proximal)
        data.P = self._checked(data.P, data.A, seconds)
        #: A monitor with no time limit, log or callback serves every solve.
        is_monitored = options.time_limit is not None or callback is not None or options.disp
        self._quiet_monitor = None if is_monitored else Monitor(options)

    def _checked(self, P: Matrix, A: Matrix, seconds: float = math.inf) -> Matrix:
        return require_convex(self._solver, P, A, seconds)

    def update(
        self,
        *,
        q: Any = None,
        lb: Any = None,
        ub: Any = None,
        row_lb: Any = None,
        row_ub: Any = None,
        P: Any = None,
        A: Any = None,
    ) -> None:
        """Replace any of the data. After an error, the solver is as it was.

        `lb` and `ub` are the bounds, and `row_lb` and `row_ub` the limits of `A`, which stacks the
        rows of all constraints. A limit may be one number for all, and may be infinite. A matrix
        that was given as sparse may have no entry outside its first pattern.
        """
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            data = self._data
            vectors = data.revised(q, lb, row_lb, ub, row_ub)
            if P is not None or A is not None:
                self._load(*data.revised_matrices(P, A), P is not None)
            data.vectors = vectors
        finally:
            self._lock.release()

    def _load(self, P: Any, A: Any, check: bool) -> None:
        data = self._data
        try:
            self._solver.load(P, A, True)
            data.P, data.A = self._checked(P, A) if check else P, A
        except BaseException:
            self._solver.load(data.P, data.A, True)
            raise

    def solve(self, *, x0: Any = None, y0: Any = None, warm: bool = True) -> Result:
        """Solve the present problem: from `x0` and `y0` if either is given, else from the last
        solution if `warm`, else from cold."""
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            self._solving = threading.get_ident()
            return self._solve(
                x0, y0, warm, self._quiet_monitor or Monitor(self._options, self._callback)
            )
        finally:
            self._solving = None
            self._lock.release()

    def _solve(self, x0: Any, y0: Any, warm: bool, monitor: Monitor) -> Result:
        start = NO_START
        if x0 is not None or y0 is not None:
            start, warm = self._data.read_start(x0, y0), True
        result = solve_affine_problem(
            self._solver,
            self._data.vectors,
            start,
            bool(warm),
            self._tolerance,
            self._maxiter,
            monitor,
        )
        return monitor.finish(result)

    def solve_many(
        self,
        *,
        q: Any = None,
        lb: Any = None,
        ub: Any = None,
        row_lb: Any = None,
        row_ub: Any = None,
        threads: int | None = None,
    ) -> list[Result]:
        """Solve a problem for each row of the arguments, in threads, and return a list of results.

        An argument that is left out, or is a single row, is shared by all. Each problem starts from
        the solver's last solution, and none changes the solver, so the results do not depend on
        `threads`, which defaults to one for each processor. `time_limit` covers the whole call,
        `disp` shows a progress bar, and the callback is not called.
        """
        if not self._lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            monitor, count = Monitor(self._options), read_threads(threads)
            vectors = self._data.stacked(q, lb, row_lb, ub, row_ub)
            tolerances = np.array([self._tolerance(k) for k in range(min(self._maxiter, 10**5))])

            def solve(part: Array) -> list[Result]:
                limits = tolerances, monitor.seconds_left(), min(count, len(part))
                return solve_affine_problems(self._solver, self._data.vectors, part, *limits)

            if not (monitor.disp and len(vectors)):
                return solve(vectors) if len(vectors) else []
            results: list[Result] = []
            size = max(len(vectors) // PARTS, 4 * count)
            with tqdm(total=len(vectors), unit=" problems") as bar:
                for first in range(0, len(vectors), size):
                    results += solve(vectors[first : first + size])
                    bar.update(len(results) - first)
            return results
        finally:
            self._lock.release()

    def __getstate__(self) -> dict[str, Any]:
        """Plain arrays and names alone, so that later releases can read it. A callback runs
        between calls of the core, so its thread, which holds the lock, may read the state too."""
        is_callback = self._solving == threading.get_ident()
        with contextlib.nullcontext() if is_callback else self._lock:
            return {
                "data": self._data.state(),
                "method": self._method,
                "tol": self._tol,
                "options": vars(self._options).copy(),
                "callback": self._callback,
                "last": self._solver.last_solution(),
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        given = state["data"]
        data = QPData(
            given["P"],
            given["q"],
            Bounds(given["lb"], given["ub"]),
            LinearConstraint(given["A"], given["row_lb"], given["row_ub"]),
            copy=True,
        )
        options = ConvexOptions(**state["options"])
        self._set_up(data, state["method"], state["tol"], options, state["callback"])
        if state["last"] is not None:
            self._solver.restore(state["last"])
