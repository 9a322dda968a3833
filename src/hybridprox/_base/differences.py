"""Derivatives by second-order differences that stay inside the bounds."""

from collections.abc import Callable

import numpy as np

from .types import Array, Matrix

EPS = float(np.finfo(np.float64).eps)


def precision_of(value: object) -> float:
    """The relative rounding error of a value that a user's function returned."""
    dtype = getattr(value, "dtype", None)
    if dtype is not None and dtype.kind == "f" and dtype.itemsize < 8:
        return float(np.finfo(dtype).eps)
    return EPS


def differences(
    function: Callable[[Array], Array],
    x: Array,
    value: Array,
    lower: Array,
    upper: Array,
    precision: float = EPS,
) -> tuple[Array, float]:
    """The Jacobian of `function` at x, where it equals `value`, and the shortest step taken.

    Differences are central where there is room, and one-sided near a bound or near
    the edge of the function's domain. A fixed variable gets a column of zeros.
    `function` must return a new array each time.
    """
    jacobian = np.zeros((value.size, x.size))
    shortest = np.inf

    def slope(j: int, step: float) -> tuple[Array, float]:
        point = x.copy()
        point[j] = min(max(x[j] + step, lower[j]), upper[j])
        step = point[j] - x[j]
        shifted = function(point)
        with np.errstate(all="ignore"):
            return (shifted - value) / step, step

    for j in range(x.size):
        below, above = x[j] - lower[j], upper[j] - x[j]
        ideal = precision ** (1 / 3) * max(1.0, abs(x[j]))
        h = min(ideal, max(below, above) / 2)
        if h <= 4 * EPS * abs(x[j]):
            continue
        if min(below, above) >= h:
            (first, a), (second, b) = slope(j, h), slope(j, -h)
            if not np.isfinite(first).all():
                first, a = slope(j, -2 * h)
            elif not np.isfinite(second).all():
                second, b = slope(j, 2 * h)
        else:
            sign = 1 if above > below else -1
            (first, a), (second, b) = slope(j, sign * h), slope(j, 2 * sign * h)
        if a != b:
            with np.errstate(all="ignore"):
                jacobian[:, j] = (b * first - a * second) / (b - a)
        # A variable confined to a narrow interval cannot be wrong by much.
        shortest = min(shortest, ideal)
    return jacobian, shortest


def check_derivative(
    name: str,
    given: Matrix,
    function: Callable[[Array], Array],
    x: Array,
    lower: Array,
    upper: Array,
    precision: float = EPS,
) -> None:
    """Raises ValueError at the entry of a dense Jacobian that differences contradict most."""
    value = function(x.copy())
    estimate, step = differences(function, x, value, lower, upper, precision)
    coarse, _ = differences(function, x, value, lower, upper, 27 * precision)
    size = np.maximum(abs(estimate), abs(given))
    allowed = (
        precision**0.25 * (size + precision**0.25 * size.max(axis=1, keepdims=True))
        + 10 * abs(estimate - coarse)
        + 10 * precision * abs(value)[:, None] / step
    )
    excess = np.where(lower < upper, abs(estimate - given) - allowed, 0)
    if (excess > 0).any():
        i, j = np.unravel_index(np.nanargmax(excess), excess.shape)
        entry = f"component {j}" if value.size == 1 else f"entry ({i}, {j})"
        raise ValueError(
            f"{name} disagrees with finite differences at {entry}: "
            f"it returned {given[i, j]:.8g}, and they give {estimate[i, j]:.8g}"
        )
