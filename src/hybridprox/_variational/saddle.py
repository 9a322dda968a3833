"""A variational inequality in the scaled saddle form of normal_map.f90."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .. import _core
from .._base import matrices
from .._base.differences import differences
from .._base.functions import VectorFunction
from .._base.region import Region
from .._base.scaling import Scaling, equilibrate
from .._base.types import Array, Matrix
from .linear import SaddleSystem
from .operators import Operator

#: A residual of this many rounding errors counts as zero.
ROUNDING_ERRORS = 100
#: No unit is below this part of the value or the limit that its residual is compared with.
LEAST_SHARE = 1e-4
#: The problem's own scale is that of z, but within this factor of the expected length.
SCALE_RANGE = 1e4


class NotFiniteError(Exception):
    """The function that it names is not finite at the start."""


@dataclass
class Point:
    """z and H(z), scaled; and the user's x, F(x) with its eps, and Jacobians of the curved rows."""

    z: Array
    h: Array
    x: Array
    f: Array
    eps: float
    blocks: list[Matrix]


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
        scaling = equilibrate(self.jacobian, rows, f, g, region)
        self._set_units(
            scaling if scaled else Scaling(np.ones(self.n), np.ones(region.m), 1.0, scaling.length)
        )
        self.start = self._point(self.scaled(x, y), x, f, g, blocks)
        self.system = SaddleSystem()
        self._linearised: Point | None = self.start
        self._load(self.start)

    def _set_units(self, scaling: Scaling) -> None:
        region, self.weight, self.length = self.region, scaling.weight, scaling.length
        #: The user's (x, y) is `one` z, and H is `weight` `one` times the user's.
        self.one = np.append(scaling.variables, scaling.rows / scaling.weight)
        self._left = self.weight * self.one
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

    def _blocks(self, x: Array, g: Array) -> list[Matrix]:
        blocks = self.region.jacobians(x, g)[:-1]
        return [matrices.densify(b) if isinstance(b, LinearOperator) else b for b in blocks]

    def _point(self, z: Array, x: Array, f: Array, g: Array, blocks: list[Matrix]) -> Point:
        with np.errstate(all="ignore"):
            h = np.concatenate((f, self._offset - g))
            if g.size:
                *curved, straight = self.region.split(z[self.n :] * self.one[self.n :])
                h[: self.n] += self._transposed @ straight
                for block, y in zip(blocks, curved, strict=True):
                    h[: self.n] += y @ block
            return Point(z, h * self._left, x, f, self.weight * self.operator.eps, blocks)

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
                top = matrices.add(top, _tamed(_bend(rows, point.x, y, block)))
        self.top, self.rows = top, matrices.stack([*point.blocks, self._linear])
        self.system.load(top, self.rows, self._left, self.one)

    def scale_at(self, point: Point) -> float:
        size = float(abs(point.z).max())
        return min(max(size, self.length / SCALE_RANGE), self.length * SCALE_RANGE)

    def eps_unit(self, point: Point) -> float:
        """The unit of a scaled eps, which is a product of a length and a force."""
        return min(self.weight, self.scale_at(point) ** 2)

    def measure(self, point: Point, tol: float) -> tuple[Array, Array]:
        """The relative primal residual, dual residual and gap, and the side at which each entry
        is held: -1, 0 or 1."""
        z, precision = abs(point.z), self.operator.precision
        # Far enough along a ray, rounding would excuse any residual.
        trusted = np.minimum(z, self.length * SCALE_RANGE**2)
        noise = min(ROUNDING_ERRORS * precision / tol, 1.0)
        terms = max(noise, LEAST_SHARE) * abs(np.concatenate((point.f, self._offset))) * self._left
        terms += noise * (self.system.magnitudes @ trusted)
        limits = (self.lower, self.upper, self.one, self.n, self.weight, self.scale_at(point))
        residuals, held = _core.natural_residuals(point.z, point.h, terms, *limits, noise)
        if point.eps != 0:
            residuals[2] = np.maximum(residuals[2], point.eps / self.eps_unit(point))
        return residuals, held


def _bend(rows: VectorFunction, x: Array, y: Array, block: Matrix) -> Matrix:
    """The Hessian of y'g for a block of rows; by differences if the user gave none."""
    if rows.hess is not None:
        hessian = rows.hessian(x, y)
        return matrices.densify(hessian) if isinstance(hessian, LinearOperator) else hessian

    def force(point: Array) -> Array:
        values = rows.copied_values(point) if rows.jac is None else y
        return np.array(rows.jacobian(point, values).T @ y)

    precision = rows.precision ** (2 / 3 if rows.jac is None else 1)
    hessian = differences(force, x, y @ block, rows.lower, rows.upper, precision)[0]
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
