"""Checks of answers and certificates that share no code with the library."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.atleast_2d(matrix)


def rows_at(x, constraints):
    """The values, Jacobian and limits of LinearConstraint and NonlinearConstraint objects."""
    parts = [(np.zeros(0), np.zeros((0, len(x))), np.zeros(0), np.zeros(0))]
    for c in constraints if isinstance(constraints, list | tuple) else [constraints]:
        linear = isinstance(c, LinearConstraint)
        g = dense(c.A) @ x if linear else np.atleast_1d(c.fun(x))
        parts.append((g, dense(c.A if linear else c.jac(x)), c.lb + 0 * g, c.ub + 0 * g))
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def box(bounds, n):
    bounds = bounds or Bounds()
    return bounds.lb + np.zeros(n), bounds.ub + np.zeros(n)


def kkt_error(result, gradient, bounds=None, constraints=()):
    """The largest absolute residual of stationarity, feasibility and complementarity."""
    x = result.x
    g, jacobian, row_lower, row_upper = rows_at(x, constraints)
    lower, upper = box(bounds, len(x))
    parts = (
        gradient + result.y @ jacobian + result.z,
        g - np.clip(g + result.y, row_lower, row_upper),
        x - np.clip(x + result.z, lower, upper),
    )
    return abs(np.concatenate(parts)).max()


def proves_infeasibility(result, bounds=None, constraints=()):
    """Whether the weighted sum of the rows' tangents at x exceeds its limit all over the box."""
    x, v = result.x, result.certificate
    g, jacobian, row_lower, row_upper = rows_at(x, constraints)
    lower, upper = box(bounds, len(x))
    slope = v @ jacobian
    kept = abs(slope) > 1e-7 * (abs(v) @ abs(jacobian))
    least = v @ g + slope[kept] @ (np.where(slope > 0, lower, upper) - x)[kept]
    return least > v[v != 0] @ np.where(v > 0, row_upper, row_lower)[v != 0]


def is_feasible_ray(result, bounds=None, constraints=()):
    """For linear rows: whether x is feasible and stays so along the certificate."""
    x, d = result.x, result.certificate
    g, matrix, row_lower, row_upper = rows_at(x, constraints)
    lower, upper = box(bounds, len(x))
    value, change = np.append(g, x), np.append(matrix @ d, d)
    lower, upper = np.append(row_lower, lower), np.append(row_upper, upper)
    terms = np.append(abs(matrix) @ abs(x), abs(x))
    feasible = abs(value - np.clip(value, lower, upper)) <= 1e-6 * (1 + terms)
    limited = np.isfinite(np.where(change > 0, upper, lower))
    return feasible.all() and (limited * abs(change) <= 1e-7 * (1 + abs(matrix).sum())).all()
