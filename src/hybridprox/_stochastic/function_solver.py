"""The subproblems of scenarios that have functions, through Newton's method of `solve_vi`.

Small scenarios are joined into one block-diagonal problem, so that a Newton step for hundreds of
them costs one sparse factorisation rather than hundreds of Python calls.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from .._methods.monitor import Monitor, quiet_monitor
from .._problem import matrices
from .._problem.differences import EPS
from .._problem.options import ProximalOptions
from .._problem.region import Region
from .._problem.types import Array, Matrix
from .._result import Status
from .._variational.diagnosis import find_feasible_point, seek_certificate
from .._variational.hybrid import HybridMethod
from .._variational.iteration import Run
from .._variational.operators import AffineOperator, Operator, read_operator
from .._variational.saddle import NotFiniteError, Saddle
from .affine_tree import scenario_note
from .scenarios import Scenario
from .sets import Sets, block_diagonal
from .subproblems import Failure, Pairs, contraction_length, lipschitz_bound

#: Scenarios are joined up to this many variables and rows.
BLOCK_SIZE = 3000
#: The scenarios' own rows are met to this part of the tolerance, so that they count as exact.
INNER_SHARE = 0.01
MAX_CONTRACTIONS = 10_000
#: The relative error of a pair that rounding explains.
ROUNDING = 1e-13
_OPTIONS = ProximalOptions.read(None)


@dataclass(frozen=True)
class _BlockResult:
    """How a block's solve ended."""

    status: Status
    #: The primal residual, and the stationarity residual of each variable.
    primal: float
    stationarity: Array
    #: The length of the projected step, to which its multipliers are proportional.
    length: float = 1.0


class _Product(Operator):
    """The operators of several scenarios, side by side."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        self.parts = parts

    def value(self, x: Array) -> Array:
        pairs = zip(self.parts, x.reshape(len(self.parts), -1), strict=True)
        value = np.concatenate([part.value(x_s) for part, x_s in pairs])
        self.precision = max(part.precision for part in self.parts)
        self.eps = max(part.eps for part in self.parts)
        return value

    def jacobian(self, x: Array, value: Array) -> Matrix:
        triples = zip(
            self.parts, *(a.reshape(len(self.parts), -1) for a in (x, value)), strict=True
        )
        blocks = [[part.jacobian(x_s, f)] for part, x_s, f in triples]
        return block_diagonal(blocks, x.size // len(blocks))[0]


class _Proximal(Operator):
    """F(x) + r (x - centre). Without F, its solution is a projection."""

    def __init__(self, inner: Operator | None, r: Array, centre: Array) -> None:
        self.inner, self.r, self.centre = inner, r, centre
        self.constant = inner is None or inner.constant

    def value(self, x: Array) -> Array:
        if self.inner is None:
            return self.r * (x - self.centre)
        value = self.inner.value(x) + self.r * (x - self.centre)
        self.precision, self.eps = self.inner.precision, self.inner.eps
        return value

    def jacobian(self, x: Array, value: Array) -> Matrix:
        diagonal = sparse.diags_array(self.r, format="csr")
        if self.inner is None:
            return diagonal
        return matrices.add(self.inner.jacobian(x, value - self.r * (x - self.centre)), diagonal)


class _Block:
    """Consecutive scenarios as one variational inequality, warm-started from its last solution."""

    def __init__(self, first: int, operators: list[Operator], regions: list[Region]) -> None:
        self.rows = slice(first, first + len(regions))
        self.operators, self.regions = operators, regions
        self.operator, self.region = operators[0], regions[0]
        if len(regions) > 1:
            lower, upper, row_lower, row_upper, start = (
                np.concatenate([getattr(region, name) for region in regions])
                for name in ("lower", "upper", "row_lower", "row_upper", "start")
            )
            matrix, _ = block_diagonal([[region.linear] for region in regions], regions[0].n)
            rows = LinearConstraint(matrix, row_lower, row_upper)
            self.region = Region(Bounds(lower, upper), [rows] * (row_lower.size > 0), start)
            self.operator = _Product(operators)
            if all(part.constant for part in operators):
                q = self.operator.value(0 * start)
                self.operator = AffineOperator(self.operator.jacobian(start, q), q)
        self.x, self.y = self.region.start, np.zeros(self.region.m)
        self.lipschitz = 0.0

    def solve(
        self, with_f: bool, r: Array, centre: Array, tol: float, monitor: Monitor
    ) -> _BlockResult:
        operator = _Proximal(self.operator if with_f else None, r, centre)
        region = self.region
        region.start = self.x
        try:
            saddle = Saddle(operator, region, self.y)
        except NotFiniteError:
            return _BlockResult(Status.NOT_FINITE, math.inf, 0 * centre)
        run = _run(saddle, tol, monitor)
        self.x, self.y = run.point.x, saddle.multipliers(run.point)
        active_set = saddle.active_set(run.point)
        stationarity = np.where(active_set == 0, run.point.h / saddle.scale, 0)
        if (
            run.status == Status.SOLVED
        ):  # smoothing leaves variables just inside their active bounds
            self.x = np.choose(active_set[: saddle.n] + 1, (region.lower, self.x, region.upper))
        return _BlockResult(run.status, run.measured.residuals.primal, stationarity[: saddle.n])

    def find_cause(self, otherwise: Status, tol: float, monitor: Monitor) -> Failure:
        """Finds the scenario that is infeasible, or whose functions are not finite."""
        for index, (operator, region) in enumerate(
            zip(self.operators, self.regions, strict=True), self.rows.start
        ):
            try:
                Saddle(operator, region, np.zeros(region.m))
            except NotFiniteError:
                return Failure(Status.NOT_FINITE, index)
            phase = find_feasible_point(region, region.start, tol, monitor.seconds_left())
            if phase.status == Status.INFEASIBLE:
                return Failure(phase.status, index, phase.certificate)
        return Failure(otherwise, self.rows.start)


class FunctionSolver:
    def __init__(
        self, operators: list[Operator], regions: list[Region], newton: bool, tol: float
    ) -> None:
        self.newton, self.tol, self.regions = newton, tol, regions
        self.shape = len(regions), regions[0].n
        self.starts = np.cumsum([0, *(region.m for region in regions)])
        self.is_nonlinear = any(region.nonlinear for region in regions)
        self.blocks = [
            _Block(run.start, operators[run], regions[run]) for run in _block_slices(regions)
        ]
        self._jacobians: list[Matrix] = []
        self._failure: Failure | None = None

    @property
    def precision(self) -> float:
        return max((block.operator.precision for block in self.blocks), default=EPS)

    def without_operator(self, start: Array) -> "FunctionSolver":
        regions, n = [copy.copy(region) for region in self.regions], self.shape[1]
        for region, x in zip(regions, start, strict=True):
            region.restart(region.clip(x))
        zero: Operator = AffineOperator(sparse.csr_array((n, n)), np.zeros(n))
        return FunctionSolver([zero] * len(regions), regions, True, self.tol)

    def curvature(self) -> Array:
        """From the scaling that `solve_vi` would give each block."""
        curvature = np.ones(self.shape)
        for block in self.blocks:
            try:
                saddle = Saddle(block.operator, block.region, block.y)
            except NotFiniteError:
                self._failure = block.find_cause(
                    Status.NOT_FINITE, self.tol, quiet_monitor(math.inf)
                )
                break
            self._jacobians.append(saddle.jacobian)
            curvature[block.rows].flat[:] = saddle.scale[: saddle.n] ** -2.0
        return curvature

    def prepare(self, r: Array) -> float:
        self._first_r = r
        for block, jacobian in zip(self.blocks, self._jacobians, strict=False):
            block.lipschitz = lipschitz_bound(jacobian, r)
        return max((block.lipschitz for block in self.blocks), default=0.0)

    def solve(self, z: Array, x_k: Array, r: Array, sigma: float, seconds: float) -> Pairs:
        monitor = quiet_monitor(seconds)
        centre = np.hstack([x_k, z[:, x_k.shape[1] :]])
        w_hat, d, e = np.zeros((3, *z.shape))
        pairs = Pairs(w_hat, d, e, np.zeros(self.starts[-1]), failure=self._failure)
        for block in self.blocks:
            if pairs.failure is None and monitor.seconds_left() <= 0:
                pairs.failure = Failure(Status.TIME_LIMIT, block.rows.start)
            if pairs.failure is None:
                rows = block.rows
                self._solve_block(block, z[rows], centre[rows], r[rows], sigma, monitor, pairs)
        return pairs

    def _solve_block(
        self,
        block: _Block,
        z: Array,
        x_k: Array,
        r: Array,
        sigma: float,
        monitor: Monitor,
        pairs: Pairs,
    ) -> None:
        r_ratio = float((self._first_r / r).max())
        trials = self._newton_trials if self.newton else self._fixed_point_trials
        for result in trials(block, z.ravel(), r.flatten(), r_ratio, monitor):
            is_feasible = INNER_SHARE * result.primal <= self.tol
            if result.status in (Status.INFEASIBLE, Status.TIME_LIMIT) or not is_feasible:
                break
            w_hat = block.x.reshape(x_k.shape)
            e, error = x_k - w_hat, result.stationarity.reshape(r.shape) / r
            # Test (8) for each scenario, so that it holds whatever their probabilities.
            passes = (r * (error**2 - sigma**2 * (e**2 + (e + error) ** 2))).sum(axis=1) <= 0
            # The error counts as zero if the termination test holds, or if it is within rounding.
            rounding = ROUNDING * max(1, block.lipschitz * r_ratio) * (abs(w_hat) + abs(z))
            is_exact = self.newton and result.status == Status.SOLVED
            if is_exact or (passes | ((r * (error**2 - rounding**2)).sum(axis=1) <= 0)).all():
                pairs.w_hat[block.rows], pairs.e[block.rows] = w_hat, e
                pairs.d[block.rows] = e + error * passes[:, None]
                rows = slice(self.starts[block.rows.start], self.starts[block.rows.stop])
                pairs.y[rows] = block.region.to_user(block.y) / result.length
                return
        if result.status == Status.TIME_LIMIT:
            pairs.failure = Failure(result.status, block.rows.start)
        else:
            pairs.failure = block.find_cause(Status.STALLED, self.tol, monitor)

    def _newton_trials(
        self, block: _Block, v: Array, r: Array, r_ratio: float, monitor: Monitor
    ) -> Iterator[_BlockResult]:
        yield block.solve(True, r, v, self.tol, monitor)

    def _fixed_point_trials(
        self, block: _Block, v: Array, r: Array, r_ratio: float, monitor: Monitor
    ) -> Iterator[_BlockResult]:
        """Projected steps on G = F + r (. - v)."""
        z = block.x
        g = block.operator.value(z) + r * (z - v)
        for _ in range(MAX_CONTRACTIONS):
            length = contraction_length(block.lipschitz * r_ratio)
            target = z - length * g / r
            result = block.solve(False, r, target, self.tol * length, monitor)
            new_g = block.operator.value(block.x) + r * (block.x - v)
            normal = (result.stationarity + r * (target - block.x)) / length
            yield replace(result, stationarity=new_g + normal, length=length)
            step = block.x - z
            change = new_g - g - r * step
            if moved := float(step @ (r * step)):
                observed = math.sqrt(change @ (change / r) / moved) / r_ratio
                block.lipschitz = max(
                    block.lipschitz, min(observed, 2 * max(block.lipschitz, 1 / r_ratio))
                )
            z, g = block.x, new_g

    def operator_values(self, x: Array) -> Array:
        values = [block.operator.value(x[block.rows].ravel()) for block in self.blocks]
        return np.concatenate([np.empty(0), *values]).reshape(x.shape)

    def sets(self, x: Array) -> Sets:
        blocks, limits = [], []
        for region, point in zip(self.regions, x, strict=True):
            point = region.clip(point)
            g = region.values(point)
            matrix = matrices.stack(region.jacobians(point, g, calibrate=True))
            shift = np.append(
                (g - matrix @ point)[: region.m_nonlinear], 0 * g[region.m_nonlinear :]
            )
            order = region.to_user(np.arange(region.m, dtype=float)).astype(int)
            blocks.append([matrix[order]])
            limits.append(np.array([region.row_lower - shift, region.row_upper - shift])[:, order])
        lower, upper = np.array([(region.lower, region.upper) for region in self.regions]).swapaxes(
            0, 1
        )
        return Sets(lower, upper, *block_diagonal(blocks, self.shape[1]), *np.hstack(limits))

    def multipliers(self, pairs: Pairs, normal: Array) -> tuple[Array, Array]:
        sets = self.sets(pairs.w_hat)
        return pairs.y, sets.at_bounds(pairs.w_hat, normal - sets.jty(pairs.y))


def read_functions(
    scenarios: Sequence[Scenario],
    constraints: Sequence[list[Any]],
    first: int,
    x0: Array,
    newton: bool,
    tol: float,
) -> FunctionSolver:
    operators, regions = [], []
    for index, (scenario, rows, start) in enumerate(
        zip(scenarios, constraints, x0, strict=True), first
    ):
        try:
            regions.append(Region(scenario.bounds, rows, start))
        except (ValueError, TypeError) as error:
            error.add_note(scenario_note(index, start.size))
            raise
        name = f"F of scenario {index}"
        operators.append(
            read_operator(name, scenario.F, scenario.jac, scenario._f_args, regions[-1])
        )
    return FunctionSolver(operators, regions, newton, INNER_SHARE * tol)


def _run(saddle: Saddle, tol: float, monitor: Monitor) -> Run:
    return HybridMethod(saddle, _OPTIONS, tol).solve(_OPTIONS.maxiter, monitor, seek_certificate)


def _block_slices(regions: list[Region]) -> Iterator[slice]:
    """The scenarios of each block. One with nonlinear rows is a block by itself."""
    first, size = 0, 0
    for index, region in enumerate(regions):
        size += region.n + region.m
        is_last = index + 1 == len(regions) or regions[index + 1].nonlinear
        if is_last or region.nonlinear or size >= BLOCK_SIZE:
            yield slice(first, index + 1)
            first, size = index + 1, 0
