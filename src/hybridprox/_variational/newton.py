"""The host of semismooth_newton.f90, which solves a proximal subproblem or the problem itself."""

import ctypes
import math
from collections.abc import Callable

import numpy as np

from .. import _core
from .._native.declarations import enumeration, structure
from .._native.host import Handlers, Host, Request
from .._native.outcomes import Outcome
from .._problem.types import Array, Mask
from .saddle import Point, Saddle

NewtonRecord = structure("newton_record_t")
_SLOTS = len(enumeration("z_slot"))


def norm(vector: Array) -> float:
    """The 2-norm, with infinity in place of NaN."""
    with np.errstate(all="ignore"):
        size = float(vector @ vector) ** 0.5
    return size if size == size else np.inf


class Prox:
    """The proximal term (z - centre) / step. An infinite step leaves the problem itself."""

    #: Whether its Jacobian is I / step, so that the core can solve the linear systems.
    is_euclidean = True

    def __init__(self, saddle: Saddle, centre: Array, step: float) -> None:
        self.saddle, self.centre, self.step = saddle, centre, step

    def value(self, point: Point) -> Array:
        with np.errstate(all="ignore"):
            return (point.z - self.centre) / self.step

    def solve(self, point: Point, diagonal: Array, free: Mask, right_side: Array) -> Array | None:
        """The d that is zero outside `free` and solves (H' + diagonal) d = right_side there. The
        diagonal includes 1 / step."""
        return self.saddle.system.solve_with_pivoting(diagonal, free, right_side)


class Newton:
    """One run of Newton steps from a point. `ends_at` sees each iterate, and may end the run."""

    def __init__(self, prox: Prox, point: Point, ends_at: Callable[["Newton"], bool]) -> None:
        saddle = prox.saddle
        self._prox, self._ends_at = prox, ends_at
        #: The last iterate, and the one of least merit.
        self.point = self.best = self._trial = point
        self.record = NewtonRecord(
            weight=1 / prox.step,
            is_affine=saddle.operator.constant and not point.blocks,
            host_solves=saddle.needs_pivoting or not prox.is_euclidean,
        )
        self._shared = np.empty((_SLOTS, saddle.size))
        self._z, self._g, *_, self._diagonal, self._step = self._shared
        self._shared[:-2] = (
            *(point.z, self._operator(point), saddle.lower, saddle.upper),
            *(saddle.scale, saddle.sizes_at(point)),
        )

    def run(self, max_steps: int, seconds: float) -> None:
        saddle, record = self._prox.saddle, self.record
        handlers: Handlers = {
            Request.VALUES: self._evaluate,
            Request.DERIVATIVES: self._linearise,
            Request.SOLVE: self._solve,
            Request.REPORT: self._report,
        }
        host = Host(record.host, handlers)
        record.max_steps, record.seconds = max_steps, seconds
        self._linearise()
        _core.semismooth_newton_run(
            ctypes.addressof(record), saddle.system.solver.handle, self._shared.ravel()
        )
        host.raise_pending()
        saddle.system.solver.require(record.outcome)
        saddle.needs_pivoting |= bool(record.host_solves and self._prox.is_euclidean)

    def _operator(self, point: Point) -> Array:
        if self._prox.step == math.inf:
            return point.h
        with np.errstate(all="ignore"):
            return point.h + self._prox.value(point)

    def _evaluate(self) -> None:
        self._trial = self._prox.saddle.evaluate(self._z.copy())
        self._g[:] = self._operator(self._trial)

    def _linearise(self) -> None:
        self._prox.saddle.linearise(self.point)

    def _solve(self) -> None:
        step = self._prox.solve(self.point, self._diagonal, self._diagonal >= 0, self._step)
        self.record.is_singular = step is None
        self._step[:] = 0 if step is None else step

    def _report(self) -> None:
        self.point = self._trial
        if self.record.merit <= self.record.least_merit:
            self.best = self.point
        if self._ends_at(self):
            self.record.outcome = Outcome.ACCEPTED
