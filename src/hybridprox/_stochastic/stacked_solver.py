"""The subproblems of `StackedScenarios`: one Fortran call covers all."""

import ctypes
from functools import cached_property

import numpy as np

from .. import _core
from .._native.declarations import enumeration, structure
from .._native.host import Host
from .._native.lapack import LAPACK
from .._native.records import address
from .._problem.differences import EPS
from .._problem.types import Array
from .._result import Status
from .affine_tree import stacked_sets
from .scenarios import StackedScenarios
from .sets import Sets
from .subproblems import Failure, Pairs

OUT_OF_MEMORY, OUT_OF_TIME, FAILED = (
    enumeration("out_of_memory")[name] for name in ("out_of_memory", "out_of_time", "failed")
)
#: A thread is worth waking for this many multiplications.
WORK_OF_A_THREAD = 10_000
#: A group is at its cap within this part of its terms.
ACTIVE_TOL = 1e-9
_STACKED = ("m", "u", "q", "lower", "upper", "caps", "lipschitz", "first_r")
_Stacked, StackRecord = structure("stacked_t"), structure("stack_t")


class StackedSolver:
    precision = EPS

    def __init__(self, data: StackedScenarios, newton: bool, threads: int) -> None:
        self.data, m = data, data._m
        self.low_rank = data._u.size > 0
        groups, work = data._caps.shape[1], len(data) * data._q.shape[1] * m.shape[1]
        threads = min(threads, 1 + work // WORK_OF_A_THREAD)
        sizes = data._q.shape[1], len(data), m.shape[1], groups
        self._record = StackRecord(
            *sizes, self.low_rank, data._symmetric, newton, threads, lapack=LAPACK
        )
        self.starts = groups * np.arange(len(data) + 1)
        self._host = Host(self._record.host, {})
        order = np.argsort(data._groups, kind="stable")
        starts = np.searchsorted(data._groups[order], np.arange(groups + 1))
        self._starts = (starts - starts[0]).astype(np.intc)
        self._members = (order[starts[0] :] + 1).astype(np.intc)
        self._t = np.zeros((len(data), m.shape[1]))
        self._is_cold = True
        self._infeasible = self._first_infeasible()
        # The core's tolerance for rounding grows with |x|, so a box far from 0 is shifted to 0.
        nearest, width = np.clip(0, data._lower, data._upper), data._upper - data._lower
        self._origin = nearest * ((abs(nearest) > 100 * width) | np.isinf(width))
        self._is_shifted = bool(self._origin.any())

    @cached_property
    def _sets(self) -> Sets:
        return stacked_sets(self.data)

    def _group_sums(self, x: Array) -> Array:
        sums = np.zeros((len(x), len(self._starts) - 1))
        for g in range(sums.shape[1]):
            sums[:, g] = x[:, self._members[self._starts[g] : self._starts[g + 1]] - 1].sum(axis=1)
        return sums

    def _first_infeasible(self) -> Failure | None:
        least = self._group_sums(self.data._lower)
        conflicts = least - self.data._caps > 1e-14 * abs(np.nan_to_num(least))
        if not conflicts.any():
            return None
        s = int(conflicts.any(axis=1).argmax())
        return Failure(Status.INFEASIBLE, s, conflicts[s].astype(float))

    def curvature(self) -> Array:
        """The diagonal of F', or for a skew F' its largest entries; for an LP, |q| / |x|."""
        data, size = self.data, abs(self.data._m)
        if self.low_rank:
            u = abs(data._u)
            diagonal = (size.diagonal(0, 1, 2)[:, None, :] @ u**2)[:, 0]
            largest = size.max(axis=(1, 2))[:, None] * u.max(axis=1) ** 2
        else:
            diagonal = size.diagonal(0, 1, 2)
            # Each entry is brought to the units of its row's diagonal, where those are known.
            with np.errstate(all="ignore"):
                ratio = np.sqrt(diagonal[:, :, None] / diagonal[:, None, :])
            largest = (size * np.where((ratio > 0) & (ratio < np.inf), ratio, 1)).max(axis=2)
        ranges = data._upper - data._lower, data._caps - self._group_sums(data._lower)
        limits = np.concatenate([extent.max(axis=0) for extent in ranges])
        limits = limits[(limits > 0) & np.isfinite(limits)]
        linear = abs(data._q).mean() / (np.median(limits) if limits.size else 1.0) or 1.0
        curvature = np.where(diagonal > 1e-6 * largest, diagonal, largest)
        return np.where(curvature > 0, curvature, linear)

    def prepare(self, r: Array) -> float:
        data, scale, self._first_r = self.data, r**-0.5, r[None].copy()
        if self.low_rank:
            root = np.asarray(np.linalg.qr((data._u * scale).transpose(0, 2, 1), mode="r"))
            scaled = root @ data._m @ root.transpose(0, 2, 1)
        else:
            scaled = scale[:, None] * data._m * scale
        # Newton's method needs only a bound, and the 2-norm is expensive.
        self._lipschitz = np.linalg.norm(scaled, "fro" if self._record.newton else 2, (1, 2))
        origin = self._origin
        self._arrays = arrays = (
            data._m,
            data._u,
            np.ascontiguousarray(self.operator_values(origin)) if self._is_shifted else data._q,
            data._lower - origin,
            data._upper - origin,
            data._caps - self._group_sums(origin),
            self._lipschitz,
            self._first_r,
        )
        for name, array in zip(_STACKED, arrays, strict=True):
            setattr(self._record, name, _Stacked(address(array), len(array)))
        for name in ("starts", "members", "t"):
            setattr(self._record, name, address(getattr(self, f"_{name}")))
        return float(self._lipschitz.max())

    def solve(self, z: Array, x_k: Array, r: Array, sigma: float, seconds: float) -> Pairs:
        if self._infeasible:
            return Pairs(z, z, z, failure=self._infeasible)
        record = ctypes.addressof(self._record)
        if self._is_shifted:
            z, x_k = z - self._origin, x_k - self._origin[:, : x_k.shape[1]]
        if self._is_cold:  # one scenario's solution is a better start for the rest than 0
            _core.solve_scenarios(record, z[:1], x_k[0], x_k.shape[1], r[:1], sigma, seconds)
            self._t[:], self._is_cold = np.nan_to_num(self._t[0], posinf=0, neginf=0), False
        *arrays, steps = _core.solve_scenarios(
            record, z, x_k.ravel(), x_k.shape[1], r, sigma, seconds
        )
        self._host.raise_pending()
        pairs, worst = Pairs(*arrays), int(steps.argmin())
        if self._is_shifted:
            pairs.w_hat = np.clip(pairs.w_hat + self._origin, self.data._lower, self.data._upper)
        if steps[worst] == OUT_OF_MEMORY:
            raise MemoryError("a scenario's Newton matrix does not fit in memory; give M with a U")
        if steps[worst] < 0:
            self._t[steps == FAILED] = 0
            pairs.failure = Failure(
                Status.STALLED if steps[worst] == FAILED else Status.TIME_LIMIT, worst
            )
        return pairs

    def operator_values(self, x: Array) -> Array:
        return self.data._operator_values(x)

    def sets(self, x: Array) -> Sets:
        return self._sets

    def multipliers(self, pairs: Pairs, normal: Array) -> tuple[Array, Array]:
        """The multiplier of an active cap is the largest entry of `normal` among the group's
        variables that are below their upper bounds."""
        data, x, sets = self.data, pairs.w_hat, self.sets(pairs.w_hat)
        y = np.zeros((len(x), data._caps.shape[1]))
        candidates = np.where(x < data._upper, normal, 0)
        for g in range(y.shape[1]):
            y[:, g] = candidates[:, data._groups == g].max(axis=1, initial=0)
        y *= data._caps - self._group_sums(x) <= ACTIVE_TOL * self._group_sums(abs(x))
        return y.ravel(), sets.at_bounds(x, normal - sets.jty(y.ravel()))
