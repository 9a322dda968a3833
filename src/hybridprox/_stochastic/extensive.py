"""The extensive form: a whole tree of affine scenarios as one problem of the affine solver.

Each node has one copy of its stage's variables, and each scenario's operator is weighted by its
probability. The solver weights its central path and its tolerances in the same way, so that an
unlikely scenario is solved as accurately as a likely one.
"""

import math

import numpy as np
from scipy import sparse

from .._methods.affine import solve_affine_problem
from .._methods.monitor import Monitor, quiet_monitor
from .._native.affine_solver import AffineSolver, stored_forms
from .._native.scaling import equilibrate
from .._problem.matrices import scaled
from .._problem.options import ProximalOptions
from .._problem.types import Array, Indices, Mask
from .._result import MESSAGES, Result, Status, make_result
from .._variational.forms import is_indefinite
from .affine_tree import AffineTree
from .sets import Sets

_OPTIONS = ProximalOptions.read(None)
#: What assembling and solving take, before the factor: for each unknown, and for each entry.
BYTES_OF_UNKNOWN, BYTES_OF_ENTRY = 900, 130


class Extensive:
    """`columns` gives each scenario's variables their numbers, which rise with the stage. Results
    have x, w and z by scenario, and y and a Farkas certificate for one row after another."""

    def __init__(self, data: AffineTree, p: Array, columns: Indices) -> None:
        self.data, self.p, self.columns = data, p, columns
        sets, place = data.sets, columns.ravel()
        self.size = int(place.max()) + 1
        self._p = np.repeat(p, columns.shape[1])
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        np.maximum.at(self.lower, place, sets.lower.ravel())
        np.minimum.at(self.upper, place, sets.upper.ravel())
        self._is_shared = np.bincount(place) > 1
        targets, ends = place[sets.matrix.indices], sets.matrix.indptr
        #: The rows that are kept, and which of those stands for each of the scenarios' rows.
        self._kept, self._row = _distinct_rows(targets, sets, self._is_shared)
        entries, edges = _entries_of(self._kept, ends)
        parts = sets.matrix.data[entries], targets[entries], edges
        self.rows = sparse.csr_array(parts, (self._kept.size, self.size))
        self._row_p = p[sets.owners]
        self._probability = self.total(np.ones(1))
        self._row_probability = np.bincount(self._row, self._row_p, self._kept.size)
        self.jacobian = None
        if data.jacobian is not None:
            row = np.repeat(np.arange(place.size), np.diff(data.jacobian.indptr))
            terms = self._p[row] * data.jacobian.data, (place[row], place[data.jacobian.indices])
            self.jacobian = sparse.csr_array(terms, (self.size, self.size))

    def total(self, values: Array) -> Array:
        """Over the scenarios that share each variable, weighted by their probabilities."""
        sums = np.bincount(self.columns.ravel(), self._p * values.ravel(), self.size)
        return np.asarray(sums, float)

    def mean(self, values: Array) -> Array:
        return self.total(values) / self._probability

    def solve(
        self, start: Array, tol: float, monitor: Monitor, maxiter: int = _OPTIONS.maxiter
    ) -> Result:
        sets = self.data.sets
        if (self.lower > self.upper).any():
            return self._conflict_of_bounds(start)
        limits = self.lower, sets.row_lower[self._kept], self.upper, sets.row_upper[self._kept]
        q, x = self.total(self.data.q), np.clip(0.0, self.lower, self.upper)
        vectors = np.concatenate((q, *limits))
        jacobian, rows = stored_forms(self.jacobian, self.rows)
        solver = AffineSolver(jacobian, rows, self.data.symmetric)
        solver.has_objective = False
        solver.choose(_OPTIONS, tol)
        unweighted, value = jacobian, q / self._probability
        if self.jacobian is not None:
            unweighted = scaled(jacobian, 1 / self._probability, np.ones(self.size))
            value += unweighted @ x
        scaling = equilibrate(
            unweighted, rows, value, np.append(x, rows @ x), *vectors[q.size :].reshape(2, -1)
        )
        solver.set_probabilities(np.append(self._probability, self._row_probability), scaling)
        origin = np.append(self.mean(start), np.zeros(self._kept.size))
        whole = solve_affine_problem(
            solver,
            vectors,
            origin,
            False,
            lambda k: _OPTIONS.sigma,
            min(maxiter, _OPTIONS.maxiter),
            monitor,
        )
        if (
            whole.status == Status.UNBOUNDED
            and self.jacobian is not None
            and is_indefinite(self.jacobian)
        ):
            whole.update(status=Status.STALLED, message=MESSAGES[Status.STALLED])
            del whole["certificate"]  # the certificate assumes monotonicity
        return self._by_scenario(whole)

    def _by_scenario(self, whole: Result) -> Result:
        """The result by scenario. A limit that several set has the same multiplier in each."""
        sets, columns, x = self.data.sets, self.columns, whole.x[self.columns]
        y = (whole.y / self._row_probability)[self._row]
        is_active = np.where(
            whole.z[columns] > 0,
            sets.upper <= self.upper[columns],
            sets.lower >= self.lower[columns],
        )
        z = (whole.z / self.total(is_active))[columns] * is_active
        w = -(self.data.operator_values(x) + sets.jty(y) + z)
        w = (w - self.mean(w)[columns]) * self._is_shared[columns]
        result = Result(whole, x=x, w=w, y=y, z=z)
        del result["fun"]
        if whole.status == Status.UNBOUNDED:
            result.certificate = whole.certificate[columns]
        elif whole.status == Status.INFEASIBLE:
            result.certificate = (whole.certificate / self._row_probability)[
                self._row
            ] * self._row_p
        return result

    def _conflict_of_bounds(self, start: Array) -> Result:
        sets = self.data.sets
        j = int((self.lower > self.upper)[self.columns].any(axis=0).argmax())
        return make_result(
            Status.INFEASIBLE,
            f"The scenarios have no common decision: their bounds on variable {j} conflict.",
            x=sets.clip(start),
            w=np.zeros(start.shape),
            y=np.zeros(self._row.size),
            z=np.zeros(start.shape),
            nit=0,
            algorithm="proximal active-set",  # as when the affine solver's presolve finds it
            residuals=dict.fromkeys(("primal", "dual", "gap"), math.nan),
            certificate=np.zeros(self._row.size),
        )


def _entries_of(rows: Indices, ends: Indices) -> tuple[Indices, Indices]:
    """Where the entries of some rows are stored, and how many come before each row, and in all."""
    lengths, edges = ends[rows + 1] - ends[rows], np.zeros(rows.size + 1, int)
    lengths.cumsum(out=edges[1:])
    return (ends[rows] - edges[:-1]).repeat(lengths) + np.arange(edges[-1]), edges


def _distinct_rows(targets: Indices, sets: Sets, is_shared: Mask) -> tuple[Indices, Indices]:
    """The scenarios of a node repeat its rows. Equal ones are found by a hash, and compared.
    `targets` are the entries' columns in the extensive form."""
    ends, same = sets.matrix.indptr, np.arange(sets.row_lower.size)
    owned = np.concatenate(([0], (~is_shared[targets]).cumsum()))
    (common,) = (owned[ends[1:]] == owned[ends[:-1]]).nonzero()
    if common.size < 2:
        return same, same
    entries, edges = _entries_of(common, ends)
    values, columns, lengths = sets.matrix.data[entries], targets[entries], edges[1:] - edges[:-1]
    lower, upper = sets.row_lower[common], sets.row_upper[common]
    sums = np.concatenate((np.zeros(1, np.uint64), np.cumsum(_hashed(values, columns))))
    keys = np.diff(sums[edges]) + _hashed(lower, -1) + _hashed(upper, -2)
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    first = firsts[groups]
    equal = (lengths == lengths[first]) & (lower == lower[first]) & (upper == upper[first])
    counterparts = np.minimum(
        (edges[first] - edges[:-1]).repeat(lengths) + np.arange(edges[-1]), edges[-1] - 1
    )
    differs = (values != values[counterparts]) | (columns != columns[counterparts])
    equal[np.repeat(np.arange(common.size), lengths)[differs]] = False
    same[common[equal]] = common[first[equal]]
    kept = same == np.arange(same.size)
    return kept.nonzero()[0], (np.cumsum(kept) - 1)[same]


def _hashed(values: Array, salt: Indices | int) -> Indices:
    """A 64-bit hash of each value."""
    odd = np.uint64(0x9E3779B97F4A7C15)
    bits = values.view(np.uint64) + np.atleast_1d(salt).astype(np.uint64) * odd
    bits = (bits ^ (bits >> np.uint64(31))) * odd
    return np.asarray(bits ^ (bits >> np.uint64(29)))


def solve_separately(data: AffineTree, start: Array, tol: float, seconds: float) -> Result:
    """Every scenario by itself, with nothing shared."""
    form = Extensive(data, np.ones(len(start)), np.arange(start.size).reshape(start.shape))
    return form.solve(start, tol, quiet_monitor(seconds))


def first_infeasible(sets: Sets, tol: float, monitor: Monitor) -> tuple[int, Array] | None:
    """The first scenario that is infeasible by itself, with the weights of its rows. A subproblem
    fails even on a conflict that is within tol."""
    tight = max(tol**2, 1e-12)

    def conflict(first: int, last: int) -> Array | None:
        part = sets.part(first, last)
        result = solve_separately(
            AffineTree.feasibility(part), part.clip(0.0), tight, monitor.seconds_left()
        )
        return result.certificate if result.status == Status.INFEASIBLE else None

    first, last = 0, len(sets.lower)
    if last > 1 and conflict(first, last) is None:
        return None
    while last - first > 1:
        middle = (first + last) // 2
        first, last = (middle, last) if conflict(first, middle) is None else (first, middle)
    weights = conflict(first, last)
    return None if weights is None else (first, weights)
