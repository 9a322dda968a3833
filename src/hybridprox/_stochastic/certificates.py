"""Certificates that a tree has no solution, checked on all ranks together."""

import numpy as np

from .._methods.certificates import farkas_margin, is_blocked, pruned
from .._problem.matrices import row_norms
from .._problem.types import Array
from .._variational.diagnosis import EXCLUDED, RAY_STEPS
from .metric import Metric
from .sets import Sets
from .subproblems import Subproblems


def infeasibility(sets: Sets, metric: Metric, x: Array, y: Array, z: Array) -> Array | None:
    """A Farkas certificate: weights of all rows that show that no nonanticipative x meets them.

    The multipliers y and z at x are one if J'y + z has conditional mean zero at each node, while
    the weighted sum of the constraints is violated at the conditional mean of x.
    """
    tree, sizes = metric.tree, abs(sets.matrix)
    centre, row_p, p = tree.expected(x), tree.p[sets.owners], tree.p[:, None]
    scale, free = np.tile(metric.scale, len(x)), np.full(x.size, np.inf)
    norms = row_norms(sets.matrix, scale) if y.size else y
    distance = scale * tree.communicator.max((abs(x - centre) / metric.scale).max(initial=0))
    values = np.append(centre, sets.matrix @ centre.ravel())
    # The bounds count as rows, since each scenario has its own.
    for both in pruned(np.append(z, y), np.append(scale, norms), tree.communicator.max):
        u, v = both[: x.size].reshape(x.shape), both[x.size :]
        slope = p * tree.expected(sets.jty(v) + u)
        terms = p * tree.expected((abs(v) @ sizes).reshape(x.shape) + abs(u))
        margin = farkas_margin(
            [centre.ravel(), -free, free, distance, slope.ravel(), terms.ravel(), 0 * scale],
            [np.append(p * u, row_p * v), values, *sets.limits()],
        )
        if tree.communicator.sum(margin) > 0:
            weights = row_p * v
            return weights / (float(tree.communicator.max(abs(weights).max(initial=0))) or 1.0)
    return None


def ray(
    solver: Subproblems, metric: Metric, x: Array, step: Array, distance: float
) -> Array | None:
    """A nonanticipative direction d, near `step`, in the recession cone of every set, along which
    the mean of F'd stays negative. `distance` is the scaled distance of x from the start."""
    tree, communicator, sets = metric.tree, metric.tree.communicator, solver.sets(x)
    blocked = np.isfinite(np.where(step > 0, sets.upper, sets.lower))
    unblocked = step * (tree.expected(1.0 * blocked) == 0)
    for flat in pruned(unblocked.ravel(), np.tile(1 / metric.scale, len(x)), communicator.max):
        d = flat.reshape(x.shape)
        d = d * (distance / communicator.max((abs(d) / metric.scale).max(initial=0)))
        if communicator.sum(_is_blocked(sets, d)) or not _slope_stays_negative(
            solver, sets, metric, x, d, distance
        ):
            continue
        # A convex row that does not increase at the far end of the ray does not increase before it.
        if not communicator.sum(_is_blocked(solver.sets(x + RAY_STEPS[-1] * d), d)):
            return np.asarray(d / communicator.max(abs(d).max(initial=0)))
    return None


def _is_blocked(sets: Sets, d: Array) -> bool:
    terms = abs(sets.matrix) @ abs(d).ravel()
    return is_blocked(sets.matrix @ d.ravel(), terms, sets.row_lower, sets.row_upper)


def _slope_stays_negative(
    solver: Subproblems, sets: Sets, metric: Metric, x: Array, d: Array, distance: float
) -> bool:
    """With v = F(u) plus a normal at u = x + t d, every solution x* has <v, u - x*> >= 0. So it
    lies at least -t <v, d> / |v| from x."""
    tree, first = metric.tree, 0.0
    for t in RAY_STEPS:
        with np.errstate(all="ignore"):
            v = tree.expected(solver.operator_values(x + t * d))
            v = v * (tree.expected(abs(sets.at_bounds(x + t * d, -v))) == 0)
            descent, size = tree.communicator.sum(
                [-(tree.p @ (v * d)).sum(), tree.p @ abs(v) @ metric.scale]
            ).tolist()
        first = first or descent
        if not descent > max(first / 2, 0):
            return False
        if t * descent >= EXCLUDED * distance * size:
            return True
    return False
