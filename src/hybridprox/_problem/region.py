"""The feasible set, read from anything that `scipy.optimize.minimize` takes."""

import difflib
import warnings
from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from . import checks
from .functions import VectorFunction, read_args
from .matrices import stack
from .types import Array, Indices, Matrix


class Region:
    """The points with lower <= x <= upper and row_lower <= g(x) <= row_upper.

    Inside the library the nonlinear rows of g come first, then `linear` times x.
    The nonlinear rows are evaluated once, at `start`, to learn their number.
    """

    def __init__(self, bounds: Any, constraints: Any, x0: Array) -> None:
        self.n = x0.size
        self.lower, self.upper = read_bounds(bounds, self.n)
        #: The point of the box nearest to x0.
        self.start = np.minimum(np.maximum(x0, self.lower), self.upper)
        self.nonlinear: list[VectorFunction] = []
        self.start_values: list[Array] = []

        matrices: list[Matrix] = []
        limits: list[tuple[Array, Array]] = []
        is_linear: list[bool] = []
        #: The constraints whose `keep_feasible` is set, by name.
        self.to_keep: dict[str, Any] = {}
        for index, constraint in enumerate(listed(constraints)):
            name = f"constraints[{index}]"
            is_linear.append(isinstance(constraint, LinearConstraint))
            keep = getattr(constraint, "keep_feasible", False)
            if keep is not False and np.count_nonzero(keep):
                self.to_keep[name] = constraint
            if is_linear[-1]:
                matrices.append(checks.as_matrix(f"the matrix of {name}", constraint.A, self.n))
                limits.append(_read_limits(name, constraint, matrices[-1].shape[0]))
            else:
                limits.append(self._add_nonlinear(name, constraint))

        self.linear = stack(matrices) if matrices else np.empty((0, self.n))
        #: The first of the user's rows in each constraint, and then their number.
        self.first_rows = list(accumulate((low.size for low, _ in limits), initial=0))
        #: The internal index of each of the user's rows, unless the orders agree.
        self._position: Indices | None = None
        if is_linear != sorted(is_linear):
            kinds = np.repeat(is_linear, [low.size for low, _ in limits])
            self._position = np.argsort(np.argsort(kinds, kind="stable"))
        self.row_lower, self.row_upper = (
            self.to_internal(np.concatenate([pair[side] for pair in limits] or [np.empty(0)]))
            for side in (0, 1)
        )
        self.m = self.row_lower.size
        self.m_nonlinear = self.m - self.linear.shape[0]

    def _add_nonlinear(self, name: str, constraint: Any) -> tuple[Array, Array]:
        if isinstance(constraint, NonlinearConstraint):
            size = self._add_rows(name, constraint.fun, constraint.jac, constraint.hess, ())
            self._take_step_hint(constraint)
            return _read_limits(name, constraint, size)
        if not isinstance(constraint, Mapping):
            raise TypeError(
                f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, "
                f"not {type(constraint).__name__}"
            )
        _check_keys(name, constraint)
        kind = constraint.get("type")
        kind = kind.lower() if isinstance(kind, str) else kind
        checks.require_choice(f"type of {name}", kind, ("eq", "ineq"))
        args = constraint.get("args", ())
        is_sequence = isinstance(args, Iterable) and getattr(args, "ndim", 1) > 0
        args = tuple(args) if is_sequence and not isinstance(args, str) else read_args(args)
        zeros = np.zeros(self._add_rows(name, constraint["fun"], constraint.get("jac"), None, args))
        return zeros, zeros if kind == "eq" else zeros + np.inf

    def _take_step_hint(self, constraint: Any) -> None:
        step = getattr(constraint, "finite_diff_rel_step", None)
        if step is not None and self.nonlinear and self.nonlinear[-1].fun is constraint.fun:
            self.nonlinear[-1].differences.first_steps = lambda x: step * np.maximum(abs(x), 1)

    def _add_rows(self, name: str, fun: Any, jac: Any, hess: Any, args: tuple[Any, ...]) -> int:
        rows = VectorFunction(name, fun, jac, hess, args, self.lower, self.upper)
        values = rows.start(self.start)
        if rows.size:
            self.nonlinear.append(rows)
            self.start_values.append(values)
        return rows.size

    def limits(self) -> tuple[Array, Array]:
        """The lower and the upper limits of the variables, and then of the rows."""
        return np.append(self.lower, self.row_lower), np.append(self.upper, self.row_upper)

    def refuse_to_keep(self, names: Iterable[str] | None = None, why: str | None = None) -> None:
        """Warns that `keep_feasible` cannot be honoured; by default, for any constraint."""
        for name in self.to_keep if names is None else names:
            reason = why or "only the bounds hold at every evaluation"
            message = f"keep_feasible of {name} is ignored: {reason}"
            warnings.warn(message, OptimizeWarning, stacklevel=3)

    def restart(self, x: Array) -> None:
        """Makes a point of the box the start."""
        self.start = x
        self.start_values = [rows.copied_values(x) for rows in self.nonlinear]

    def check_jacobians(self) -> None:
        """Raises ValueError if differences contradict a user's Jacobian at the start."""
        for rows in self.nonlinear:
            rows.check_jacobian(self.start)

    def to_user(self, rows: Array) -> Array:
        """Puts a value for each row, along the last axis, in the order that the user gave."""
        return rows if self._position is None else rows[..., self._position]

    def to_internal(self, rows: Array) -> Array:
        return rows if self._position is None else rows[..., np.argsort(self._position)]

    def read_multipliers(self, y0: Any) -> Array:
        """y0 in the internal order, less any entries that point to an infinite limit."""
        if y0 is None:
            return np.zeros(self.m)
        return self.with_valid_signs(self.to_internal(checks.as_vector("y0", y0, self.m)))

    def with_valid_signs(self, y: Array) -> Array:
        return np.where(np.isfinite(np.where(y > 0, self.row_upper, self.row_lower)), y, 0.0)

    def violation(self, g: Array) -> Array:
        """The most by which a row's value, along the last axis, is outside its limits."""
        excess: Array = np.maximum(g - self.row_upper, self.row_lower - g).max(axis=-1, initial=0)
        return excess

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def values(self, x: Array) -> Array:
        """g(x)."""
        return np.concatenate([*(f.copied_values(x) for f in self.nonlinear), self.linear @ x])

    def jacobians(self, x: Array, g: Array, calibrate: bool = False) -> list[Matrix]:
        """The Jacobian at x of each block of rows, the linear ones last. If `calibrate`,
        differences seek their steps afresh and measure their errors."""
        blocks = []
        for rows, values in zip(self.nonlinear, self.split(g), strict=False):
            calibrates = calibrate and rows.jac is None
            block = (
                rows.differences.calibrate(x, values) if calibrates else rows.jacobian(x, values)
            )
            blocks.append(block.copy() if hasattr(block, "copy") else block)
        return [*blocks, self.linear]

    def split(self, rows: Array) -> list[Array]:
        """Views of the entries that belong to each block of `jacobians`."""
        parts, first = [], 0
        for function in self.nonlinear:
            parts.append(rows[first : first + function.size])
            first += function.size
        return [*parts, rows[first:]]


def listed(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    if isinstance(constraints, list | tuple):
        return list(constraints)
    single = isinstance(constraints, Mapping | str) or not hasattr(constraints, "__iter__")
    return [constraints] if single else list(constraints)


def read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    if bounds is None:
        upper = np.full(n, np.inf)
        return -upper, upper
    if isinstance(bounds, Bounds):
        return checks.as_limits("bounds", bounds.lb, bounds.ub, n)
    try:
        pairs = [(_number(low, -np.inf), _number(high, np.inf)) for low, high in bounds]
    except (TypeError, ValueError):
        raise TypeError(
            "bounds must be a scipy.optimize.Bounds, or a (lower, upper) pair for each variable"
        ) from None
    limits = checks.as_real("bounds", pairs).reshape(-1, 2)
    return checks.as_limits("bounds", limits[:, 0], limits[:, 1], n)


def _number(limit: Any, none: float) -> Any:
    """SciPy lets an array of one element pass for a number."""
    return none if limit is None else limit if np.isscalar(limit) else np.reshape(limit, ())


def _check_keys(name: str, constraint: Mapping[Any, Any]) -> None:
    """SciPy ignores unknown keys. One that may be a misspelt `jac` or `args` gets a warning."""
    if "fun" not in constraint or "type" not in constraint:
        raise ValueError(
            f"{name} must have the keys 'type' and 'fun', and may have 'jac' and 'args'; "
            f"it has {list(constraint)}"
        )
    for key in constraint.keys() - {"type", "fun", "jac", "args"}:
        if close := difflib.get_close_matches(str(key), ("jac", "args"), 1, 0.5):
            message = f"the key {key!r} of {name} is ignored; did you mean {close[0]!r}?"
            warnings.warn(message, OptimizeWarning, stacklevel=5)


def _read_limits(name: str, constraint: Any, size: int) -> tuple[Array, Array]:
    return checks.as_limits(name, constraint.lb, constraint.ub, size)
