"""The subproblems of affine scenarios with linear rows, all in one call of the core."""

import ctypes

import numpy as np
from scipy import sparse

from .. import _core
from .._methods.monitor import quiet_monitor
from .._native.declarations import structure
from .._native.host import Host
from .._native.lapack import LAPACK
from .._native.memory import out_of_memory
from .._native.outcomes import Outcome
from .._native.records import Closer, address, view_of
from .._native.scaling import equilibrate
from .._problem.differences import EPS
from .._problem.types import Array
from .._result import Status
from .affine_tree import AffineTree
from .extensive import first_infeasible
from .sets import Sets
from .subproblems import Failure, Pairs, contraction_length, lipschitz_bound

#: A thread is worth waking for this many variables, rows and entries.
WORK_OF_A_THREAD = 500
BatchRecord = structure("batch_record_t")


class EngineSolver:
    precision = EPS

    def __init__(self, data: AffineTree, x0: Array, newton: bool, tol: float, threads: int) -> None:
        self.data, self.newton, self.tol, sets = data, newton, tol, data.sets
        self.starts, self._x, self._y = sets.starts, sets.clip(x0), np.zeros(sets.starts[-1])
        work = x0.size + self._y.size + data.entries
        threads = min(threads, 1 + work // WORK_OF_A_THREAD)
        self._jacobian = (
            sparse.csr_array((x0.size, x0.size)) if data.jacobian is None else data.jacobian
        )
        self._views = view_of(self._jacobian), view_of(sets.matrix)
        limits = sets.lower, sets.upper, sets.row_lower, sets.row_upper
        arrays = sets.starts.astype(np.intc), data.q, *limits, self._x, self._y
        self._arrays = [np.ascontiguousarray(array) for array in arrays]
        sizes = x0.shape[1], len(x0), data.symmetric, threads
        pointers = map(address, self._arrays)
        self._record = BatchRecord(*sizes, 0.0, *self._views, *pointers, lapack=LAPACK)
        self._host = Host(self._record.host, {})
        self._handle = _core.batch_open(ctypes.addressof(self._record))
        if not self._handle:
            raise out_of_memory(self._record.host)
        self._closer = Closer(_core.batch_close, self._handle)

    def curvature(self) -> Array:
        """From the equilibration of all scenarios together."""
        data, x = self.data, self._x
        if not x.size:
            return np.ones(x.shape)
        matrix = data.sets.matrix
        position = np.append(x, matrix @ x.ravel())
        scaling = equilibrate(
            self._jacobian, matrix, data.operator_values(x).ravel(), position, *data.sets.limits()
        )
        return scaling.variables.reshape(x.shape) ** -2.0

    def prepare(self, r: Array) -> float:
        self._first_r, self._lipschitz = r, lipschitz_bound(self._jacobian, r)
        return self._lipschitz

    def solve(self, z: Array, x_k: Array, r: Array, sigma: float, seconds: float) -> Pairs:
        if not z.size:
            return Pairs(z, z, z, self._y)
        if not self.newton:
            r_ratio = float((self._first_r / r).max())
            self._record.length = contraction_length(self._lipschitz * r_ratio)
        w_hat, d, e, outcomes = _core.batch_solve(
            self._handle, z, x_k.ravel(), x_k.shape[1], r, sigma, seconds
        )
        self._host.raise_pending()
        pairs = Pairs(w_hat, d, e, self._y.copy())
        if outcomes.any():
            pairs.failure = self._find_cause(outcomes, seconds)
        return pairs

    def _find_cause(self, outcomes: Array, seconds: float) -> Failure:
        if (outcomes == Outcome.OUT_OF_MEMORY).any():
            raise out_of_memory(self._record.host)
        if (outcomes == Outcome.OUT_OF_TIME).any():
            return Failure(Status.TIME_LIMIT, 0)
        if found := first_infeasible(self.data.sets, self.tol, quiet_monitor(seconds)):
            return Failure(Status.INFEASIBLE, *found)
        return Failure(Status.STALLED, int(outcomes.nonzero()[0][0]))

    def operator_values(self, x: Array) -> Array:
        return self.data.operator_values(x)

    def sets(self, x: Array) -> Sets:
        return self.data.sets

    def multipliers(self, pairs: Pairs, normal: Array) -> tuple[Array, Array]:
        sets = self.data.sets
        return pairs.y, sets.at_bounds(pairs.w_hat, normal - sets.jty(pairs.y))
