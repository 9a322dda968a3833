"""A variational inequality in the scaled saddle form of saddle_form.f90."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .. import _core
from .._native.scaling import Scaling, equilibrate
from .._native.termination import Residuals
from .._problem import matrices
from .._problem.region import Region
from .._problem.types import Array, Indices, Matrix
from .matching import find_matching
from .operators import Operator
from .row_hessians import RowHessian
from .saddle_system import SaddleSystem
from .sizes import has_indefinite_minor, sizes_from_point, two_sided_scaling

#: `length_at` stays within this factor of the expected distance to the solution.
SCALE_RANGE = 1e4
#: And `sizes_at` within this one.
LARGEST_SIZE = 1e2
#: The termination test reuses a Jacobian from within this part of the point's norm, and of its
#: distance from the start.
NEARBY = 1e-2


class NotFiniteError(Exception):
    """The function that it names is not finite at the start."""


@dataclass
class Point:
    """z and H(z), scaled; and unscaled: x, F(x), its eps, g(x), and nonlinear rows' Jacobians."""

    z: Array
    h: Array
    x: Array
    f: Array
    eps: float
    g: Array
    blocks: list[Matrix]
    #: J'y, in the user's units.
    jty: Array


@dataclass(frozen=True)
class Measurement:
    """The residuals of the termination test; the scaled natural residual, which shows progress;
    and the multipliers of the bounds."""

    residuals: Residuals
    natural_residual: float
    z: Array


class Saddle:
    """0 in H(z) + N(z), for z = (x, y) and H = (F(x) + J'y, -g(x)), which is monotone if F is.

    Each row is measured from one of its limits, so that adding its multiplier to it loses
    no digits when the limit is large.
    """

    def __init__(
        self,
        operator: Operator,
        region: Region,
        y: Array,
        scaled: bool = True,
        matches: bool = False,
    ) -> None:
        """With `matches`, an F that is not monotone gets its free equations put in order, and a
        scaling of its own."""
        self.operator, self.region = operator, region
        self.n, self.size = region.n, region.n + region.m
        self._linear, self._transposed = region.linear, region.linear.T
        x, self._zeros = region.start, np.zeros(self.n)
        f, g = operator.value(x), region.values(x)
        _require_finite("F", f)
        blocks = self._blocks(x, g)
        for rows, values, block in zip(region.nonlinear, region.split(g), blocks, strict=False):
            _require_finite(rows.name, values)
            _require_finite(rows.jac_name, block)
        #: The Jacobian of F at the point last linearised.
        self.jacobian = _finite_part(operator.jacobian(x, f), first=True)
        is_indefinite = matches and has_indefinite_minor(
            self.jacobian, operator.precision ** (1 / 3)
        )
        self.matching = find_matching(self.jacobian, region) if is_indefinite else None
        if self.matching is not None:
            f, self.jacobian = self.matching(f), self.matching(self.jacobian)
        rows = matrices.stack([*blocks, self._linear])
        position = np.append(x, _rounded_to_limits(g, abs(rows) @ abs(x), region))
        scaling = equilibrate(self.jacobian, rows, f, position, *region.limits())
        #: Whether the point shows the sizes of the variables; see sizes.py.
        self._is_two_sided = is_indefinite and not region.m and bool(x.any())
        if self._is_two_sided:
            sizes = sizes_from_point(
                self.jacobian, region, x, f, scaling.length * scaling.variables
            )
            scaling = two_sided_scaling(self.jacobian, sizes)
        if not scaled:
            length = scaling.length * float(scaling.variables.max())
            scaling = Scaling(np.ones(self.n), np.ones(region.m), length)
        self._set_scaling(scaling)
        self.start = self._point(self.scaled(x, y), x, f, g, blocks)
        #: For the termination test: the user's start, and whether a feasible point is known.
        self.reference, self.is_feasible = self.start, False
        #: Whether the start is only to be tested.
        self.only_test = False
        #: Whether a linear system has shown that the Jacobian needs an LU with pivoting.
        self.needs_pivoting = False
        self._limits = region.limits()
        self.system = SaddleSystem()
        self._row_hessians = [RowHessian(rows, self.scale[: self.n]) for rows in region.nonlinear]
        self.linearised = self.start
        self._load(self.start)

    def _set_scaling(self, scaling: Scaling) -> None:
        region, self.length = self.region, scaling.length
        #: The user's (x, y) is `scale` z, and H is `scale` times the user's.
        self.scale = np.append(scaling.variables, scaling.rows)
        low, high = region.row_lower, region.row_upper
        self._offset = np.nan_to_num(np.where(abs(low) < abs(high), low, high), posinf=0)
        self.lower, self.upper = (
            np.append(bound / scaling.variables, (limit - self._offset) * scaling.rows)
            for bound, limit in ((region.lower, region.row_lower), (region.upper, region.row_upper))
        )

    def scaled(self, x: Array, y: Array) -> Array:
        return np.concatenate((x, y)) / self.scale

    def users_f(self, point: Point) -> Array:
        """F, in the order and with the signs that the user gave."""
        return point.f if self.matching is None else self.matching.undo(point.f)

    def multipliers(self, point: Point) -> Array:
        return (point.z * self.scale)[self.n :]

    def evaluate(self, z: Array) -> Point:
        """Requires that the variables are inside their bounds."""
        x = z[: self.n] * self.scale[: self.n]
        f = self.operator.value(x)
        if self.matching is not None:
            f = self.matching(f)
        if not self.region.nonlinear:
            return self._point(z, x, f, self._linear @ x, [])
        g = self.region.values(x)
        return self._point(z, x, f, g, self._blocks(x, g))

    def _blocks(self, x: Array, g: Array, new_steps: bool = False) -> list[Matrix]:
        blocks = self.region.jacobians(x, g, new_steps)[:-1]
        return [matrices.densify(b) if isinstance(b, LinearOperator) else b for b in blocks]

    def _point(self, z: Array, x: Array, f: Array, g: Array, blocks: list[Matrix]) -> Point:
        with np.errstate(all="ignore"):
            if not g.size:
                return Point(z, f * self.scale, x, f, self.operator.eps, g, blocks, self._zeros)
            *nonlinear, linear = self.region.split(z[self.n :] * self.scale[self.n :])
            jty = self._transposed @ linear
            for block, y in zip(blocks, nonlinear, strict=True):
                jty += y @ block
            h = np.concatenate((f, self._offset - g)) * self.scale
            h[: self.n] += jty * self.scale[: self.n]
            return Point(z, h, x, f, self.operator.eps, g, blocks, jty)

    def linearise(self, point: Point) -> None:
        """Makes `system` hold the Jacobian of H at the point."""
        if point is not self.linearised and (point.blocks or not self.operator.constant):
            self.reload(point)

    def reload(self, point: Point) -> None:
        """As `linearise`, but in any case."""
        self.linearised = point
        self.jacobian = _finite_part(self.operator.jacobian(point.x, self.users_f(point)))
        if self.matching is not None:
            self.jacobian = self.matching(self.jacobian)
        self._load(point)

    def _load(self, point: Point) -> None:
        jacobian = self.jacobian
        weights = self.region.split(self.multipliers(point)) if point.blocks else []
        for hessian, y, block in zip(self._row_hessians, weights, point.blocks, strict=False):
            if y.any():
                jacobian = matrices.add(jacobian, _finite_part(hessian.at(point.x, y, block)))
        #: The Jacobians in x of F + J'y and of g.
        self.lagrangian_jacobian = jacobian
        self.rows = matrices.stack([*point.blocks, self._linear])
        self.system.load(jacobian, self.rows, self.scale)

    def sizes_at(self, point: Point) -> Array:
        """Against which Newton steps measure z: the expected distance to the solution; or more, up
        to a limit, for an entry that is further than that from where it would be active."""
        if self._is_two_sided:
            self.linearise(point)
            unknown = self.length * self.scale
            return (
                sizes_from_point(self.jacobian, self.region, point.x, point.f, unknown) / self.scale
            )
        slack = np.minimum(point.z - self.lower, self.upper - point.z)
        slack[self.n :] = abs(point.z[self.n :])
        slack[slack == np.inf] = 0
        return np.minimum(np.maximum(slack, self.length), LARGEST_SIZE * self.length)

    def length_at(self, point: Point) -> float:
        """The length to which errors at the point are relative: its distance from the start."""
        size = float(abs(point.z - self.start.z).max())
        return min(max(size, self.length / SCALE_RANGE), self.length * SCALE_RANGE)

    def eps_scale(self, point: Point) -> float:
        """An eps is relative to this: an estimate of |F|'|x - start|, but at most 1."""
        product = np.maximum(abs(self.start.f), abs(point.f)) @ abs(point.x - self.start.x) / 2
        return min(1.0, float(product) or 1.0)

    def measure(self, point: Point, tol: float, noise_is_known: bool = False) -> Measurement:
        """`noise_is_known` says that the noise in F has been measured at this point."""
        measured = self._measure(point, noise_is_known)
        if measured.residuals.largest <= tol and (point.blocks or not self.operator.constant):
            # The test rests on a Jacobian, which must come from near the point.
            offsets = [self.linearised.x, self.start.x, self._zeros]
            distance, *sizes = (abs(point.x - offsets) / self.scale[: self.n]).max(axis=1)
            if distance > NEARBY * min(sizes):
                self.linearise(point)
                return self._measure(point, noise_is_known)
        return measured

    def _measure(self, point: Point, noise_is_known: bool) -> Measurement:
        noise = (
            self._errors(point, noise_is_known) if point.blocks or noise_is_known else self._zeros
        )
        values, natural_residual, z = _core.saddle_measure(
            *self.system.arguments,
            *(*self._limits, self.reference.x, self.reference.f),
            *(point.z, point.g, point.f, point.jty, noise),
            *(self.operator.precision, self.length, self.is_feasible, self.only_test),
        )
        residuals = Residuals(*values.tolist())
        if point.eps != 0:
            share = point.eps / self.eps_scale(point)
            residuals = residuals._replace(gap=max(residuals.gap, share))
            natural_residual = max(natural_residual, share * self.length)
        return Measurement(residuals, natural_residual, z)

    def _errors(self, point: Point, noise_is_known: bool) -> Array:
        """The errors of F + J'y: from rows whose Jacobians are differences, and from noise in F."""
        errors = np.zeros(self.n) + noise_is_known * 4 * self.operator.noise()
        if self.matching is not None:
            errors = errors[self.matching.order]
        weights = self.region.split(abs(self.multipliers(point)))
        for rows, y in zip(self.region.nonlinear, weights, strict=False):
            if rows.jac is None:
                errors += 4 * y @ rows.differences.errors
        return errors

    def with_error_estimates(self, point: Point) -> Point:
        """The same point, after choosing difference steps and estimating their errors there."""
        self.operator.choose_difference_steps(point.x, self.users_f(point))
        if self.linearised is point and self.operator.is_estimated:
            self.reload(point)
        if all(rows.jac for rows in self.region.nonlinear):
            return point
        g = self.region.values(point.x)
        return self._point(point.z, point.x, point.f, g, self._blocks(point.x, g, new_steps=True))

    def least_element(self, z: Array, h: Array) -> Array:
        """Of h + N(z): the least in norm."""
        n, lower, upper = self.n, self.lower, self.upper
        y, x = z[n:], z[:n]
        low = np.append(np.where(x > lower[:n], 0, -np.inf), np.where(y > 0, upper[n:], lower[n:]))
        high = np.append(np.where(x < upper[:n], 0, np.inf), np.where(y < 0, lower[n:], upper[n:]))
        return h + np.clip(-h, low, high)

    def active_set(self, point: Point) -> Indices:
        """For each variable and row: 1 or -1 if its upper or lower limit is active, else 0."""
        t = point.z - point.h
        return np.where(t >= self.upper, 1, -1 * (t <= self.lower))


def _rounded_to_limits(g: Array, terms: Array, region: Region) -> Array:
    """Puts rows that are within rounding of a limit on it, as after an earlier solve: such slacks
    say nothing of the distance to the solution."""
    for limit in (region.row_lower, region.row_upper):
        g = np.where(abs(g - limit) <= 1e-10 * terms, limit, g)
    return g


def _finite_part(matrix: Matrix, first: bool = False) -> Matrix:
    """Sets entries that are not finite, such as the slope of a square root at 0, to zero. The line
    search then decides the step. A NaN in the `first` Jacobian is an error."""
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
