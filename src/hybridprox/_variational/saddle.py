"""A variational inequality in the scaled saddle form of normal_map.f90."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .. import _core
from .._native.scaling import Scaling, equilibrate
from .._native.termination import Residuals
from .._problem import matrices
from .._problem.differences import Differences
from .._problem.functions import VectorFunction
from .._problem.region import Region
from .._problem.types import Array, Flags, Matrix
from .operators import Operator
from .saddle_system import SaddleSystem

#: The scale of a point is its distance from the start, but within this factor of the expected one.
SCALE_RANGE = 1e4
#: A point is near another within this part of its size and of its distance from the start.
NEARBY = 1e-2
#: An estimate of the rows' Hessian is renewed after a relative change of this size.
STALE = 0.05


class NotFiniteError(Exception):
    """The function that it names is not finite at the start."""


@dataclass
class Point:
    """z and H(z), scaled; and the user's x, F(x) with its eps, g(x), and curved rows' Jacobians."""

    z: Array
    h: Array
    x: Array
    f: Array
    eps: float
    g: Array
    blocks: list[Matrix]
    #: J'y, in the user's units.
    pull: Array


@dataclass(frozen=True)
class Measurement:
    """The residuals of the termination test; the scaled natural residual, which shows progress;
    and the multipliers of the bounds."""

    residuals: Residuals
    miss: float
    z: Array


class Saddle:
    """0 in H(z) + N(z), for z = (x, y) and H = (F(x) + J'y, -g(x)), which is monotone if F is.

    Each row is measured from one of its limits, so that a large limit costs its multiplier
    no digits.
    """

    def __init__(self, operator: Operator, region: Region, y: Array, scaled: bool = True) -> None:
        self.operator, self.region = operator, region
        self.n, self.size = region.n, region.n + region.m
        self._linear, self._transposed = region.linear, region.linear.T
        x = region.start
        f, g = operator.value(x), region.values(x)
        _require_finite("F", f)
        blocks = self._blocks(x, g)
        for rows, values, block in zip(region.nonlinear, region.split(g), blocks, strict=False):
            _require_finite(rows.name, values)
            _require_finite(rows.jac_name, block)
        #: The Jacobian of F at the point last linearised.
        self.jacobian = _tamed(operator.jacobian(x, f), first=True)
        rows = matrices.stack([*blocks, self._linear])
        position = np.append(x, _snapped(g, abs(rows) @ abs(x), region))
        scaling = equilibrate(self.jacobian, rows, f, position, *region.limits())
        if not scaled:
            length = scaling.length * float(scaling.variables.max())
            scaling = Scaling(np.ones(self.n), np.ones(region.m), length)
        self._set_units(scaling)
        self.start = self._point(self.scaled(x, y), x, f, g, blocks)
        #: For the termination test: the user's start, and whether the rows cannot conflict.
        self.reference, self.is_feasible = self.start, False
        #: Whether the start is only to be tested.
        self.only_test = False
        self._limits = region.limits()
        self.system, self._zeros = SaddleSystem(), np.zeros(self.n)
        self._bends: dict[str, tuple[tuple[Array, Array], Matrix]] = {}
        self._linearised = self.start
        self._load(self.start)

    def _set_units(self, scaling: Scaling) -> None:
        region, self.length = self.region, scaling.length
        #: The user's (x, y) is `one` z, and H is `one` times the user's.
        self.one = np.append(scaling.variables, scaling.rows)
        low, high = region.row_lower, region.row_upper
        self._offset = np.nan_to_num(np.where(abs(low) < abs(high), low, high), posinf=0)
        self.lower, self.upper = (
            np.append(bound / scaling.variables, (limit - self._offset) * scaling.rows)
            for bound, limit in ((region.lower, region.row_lower), (region.upper, region.row_upper))
        )
        #: The number of finite limits, equalities apart.
        self.walls = int((np.isfinite([self.lower, self.upper]) & (self.lower < self.upper)).sum())

    def scaled(self, x: Array, y: Array) -> Array:
        return np.concatenate((x, y)) / self.one

    def multipliers(self, point: Point) -> Array:
        return (point.z * self.one)[self.n :]

    def evaluate(self, z: Array) -> Point:
        """Requires that the variables are inside their bounds."""
        x = z[: self.n] * self.one[: self.n]
        f = self.operator.value(x)
        if not self.region.nonlinear:
            return self._point(z, x, f, self._linear @ x, [])
        g = self.region.values(x)
        return self._point(z, x, f, g, self._blocks(x, g))

    def _blocks(self, x: Array, g: Array, sharp: bool = False) -> list[Matrix]:
        blocks = self.region.jacobians(x, g, sharp)[:-1]
        return [matrices.densify(b) if isinstance(b, LinearOperator) else b for b in blocks]

    def _point(self, z: Array, x: Array, f: Array, g: Array, blocks: list[Matrix]) -> Point:
        with np.errstate(all="ignore"):
            h, pull = np.concatenate((f, self._offset - g)) * self.one, np.zeros(self.n)
            if g.size:
                *curved, straight = self.region.split(z[self.n :] * self.one[self.n :])
                pull = self._transposed @ straight
                for block, y in zip(blocks, curved, strict=True):
                    pull += y @ block
                h[: self.n] += pull * self.one[: self.n]
            return Point(z, h, x, f, self.operator.eps, g, blocks, pull)

    def linearise(self, point: Point) -> None:
        """Makes `system` hold the Jacobian of H at the point."""
        if point is not self._linearised and (point.blocks or not self.operator.constant):
            self.reload(point)

    def reload(self, point: Point) -> None:
        """As `linearise`, for an operator that has changed."""
        self._linearised = point
        self.jacobian = _tamed(self.operator.jacobian(point.x, point.f))
        self._load(point)

    def _load(self, point: Point) -> None:
        top = self.jacobian
        weights = self.region.split(self.multipliers(point))
        for rows, y, block in zip(self.region.nonlinear, weights, point.blocks, strict=False):
            if y.any():
                top = matrices.add(top, _tamed(self._bend(rows, point.x, y, block)))
        self.top, self.rows = top, matrices.stack([*point.blocks, self._linear])
        self.system.load(top, self.rows, self.one)

    def _bend(self, rows: VectorFunction, x: Array, y: Array, block: Matrix) -> Matrix:
        """Differences of differences cost 4 n^2 calls, so they serve until y or y'J change."""
        if rows.jac is not None or rows.hess is not None:
            return _bend(rows, x, y, block)
        now, kept = (y, (y @ block) * self.one[: self.n]), self._bends.get(rows.name)
        if kept is None or any(
            abs(a - b).max() > STALE * abs(a).max() for a, b in zip(now, kept[0], strict=True)
        ):
            kept = self._bends[rows.name] = now, _bend(rows, x, y, block)
        return kept[1]

    def scale_at(self, point: Point) -> float:
        size = float(abs(point.z - self.start.z).max())
        return min(max(size, self.length / SCALE_RANGE), self.length * SCALE_RANGE)

    def eps_unit(self, point: Point) -> float:
        """The unit of an eps: the user's 1, or the work of F on the way from the start if less."""
        work = np.maximum(abs(self.start.f), abs(point.f)) @ abs(point.x - self.start.x) / 2
        return min(1.0, float(work) or 1.0)

    def measure(self, point: Point, tol: float, is_sharp: bool = False) -> Measurement:
        """`is_sharp` says that the noise in F has been measured at this point."""
        measured = self._measure(point, is_sharp)
        if measured.residuals.largest <= tol and (point.blocks or not self.operator.constant):
            # The test rests on a Jacobian, which must come from near the point.
            offsets = [self._linearised.x, self.start.x, self._zeros]
            away, *sizes = (abs(point.x - offsets) / self.one[: self.n]).max(axis=1)
            if away > NEARBY * min(sizes):
                self.linearise(point)
                return self._measure(point, is_sharp)
        return measured

    def _measure(self, point: Point, is_sharp: bool) -> Measurement:
        noise = self._errors(point, is_sharp) if point.blocks or is_sharp else self._zeros
        values, miss, z = _core.saddle_measure(
            *self.system.held,
            *(*self._limits, self.reference.x, self.reference.f),
            *(point.z, point.g, point.f, point.pull, noise),
            *(self.operator.precision, self.length, self.is_feasible, self.only_test),
        )
        residuals = Residuals(*values.tolist())
        if point.eps != 0:
            share = point.eps / self.eps_unit(point)
            residuals = residuals._replace(gap=max(residuals.gap, share))
            miss = max(miss, share * self.length)
        return Measurement(residuals, miss, z)

    def _errors(self, point: Point, is_sharp: bool) -> Array:
        """Of F + J'y: from rows whose Jacobians are differences, and from noise in F."""
        errors = np.zeros(self.n) + is_sharp * 4 * self.operator.noise()
        weights = self.region.split(abs(self.multipliers(point)))
        for rows, y in zip(self.region.nonlinear, weights, strict=False):
            if rows.jac is None:
                errors += 4 * y @ rows.differences.errors
        return errors

    def sharpened(self, point: Point) -> Point:
        """The same point, once differences have found their steps and errors there."""
        self.operator.sharpen(point.x, point.f)
        if all(rows.jac for rows in self.region.nonlinear):
            return point
        g = self.region.values(point.x)
        return self._point(point.z, point.x, point.f, g, self._blocks(point.x, g, sharp=True))

    def sides(self, point: Point) -> Flags:
        """For each variable and row: 1 or -1 if it is held at its upper or lower limit, else 0."""
        sides: Flags = _core.polish_sides(self.n, point.z, point.h, self.lower, self.upper)
        return sides

    def polished(self, point: Point, damping: float) -> Point | None:
        """A Newton step on the piece that `sides` names, which leaves no trace of smoothing."""
        self.linearise(point)
        offset, limits = self.one * np.append(self._zeros, self._offset), (self.lower, self.upper)
        base, free, right = _core.polish_pose(*self.system.held, offset, *limits, point.z, point.h)
        step = self.system.solve(np.full(self.size, damping), free, right)
        if step is None:
            return None
        return self.evaluate(_core.polish_finish(self.n, *limits, base, step))


def _snapped(g: Array, terms: Array, region: Region) -> Array:
    """Rows that all but touch a limit, as after an earlier solve, are put on it: their gaps say
    nothing of the distance to the solution."""
    for limit in (region.row_lower, region.row_upper):
        g = np.where(abs(g - limit) <= 1e-10 * terms, limit, g)
    return g


def _bend(rows: VectorFunction, x: Array, y: Array, block: Matrix) -> Matrix:
    """The Hessian of y'g for a block of rows; by differences if the user gave none."""
    if rows.hess is not None:
        hessian = rows.hessian(x, y)
        return matrices.densify(hessian) if isinstance(hessian, LinearOperator) else hessian

    def force(point: Array) -> Array:
        values = rows.copied_values(point) if rows.jac is None else y
        return np.array(rows.jacobian(point, values).T @ y)

    # The steps that suit the rows' values suit their gradients too.
    if rows.differences.steps is None:
        rows.differences.sharpen(x, rows.copied_values(x))
    estimator = Differences(force, rows.lower, rows.upper)
    hessian = estimator.with_steps_of(rows.differences, x, y @ block)
    return (hessian + hessian.T) / 2


def _tamed(matrix: Matrix, first: bool = False) -> Matrix:
    """An infinite slope, as of a root at 0, leaves the choice of step to the line search."""
    if matrices.is_finite(matrix):
        return matrix
    matrix = matrix.copy()
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if first and np.isnan(entries).any():
        raise NotFiniteError("The Jacobian of F")
    entries[~np.isfinite(entries)] = 0
    return matrix


def _require_finite(name: str, values: Matrix) -> None:
    if not matrices.is_finite(values):
        raise NotFiniteError(name)
