"""Certificates that a tree has no solution, checked on all ranks together."""

import numpy as np

from .._methods.certificates import farkas_margin, is_blocked, pruned
from .._problem.matrices import row_norms
from .._problem.types import Array
from .metric import Metric
from .sets import Sets
from .subproblems import Subproblems

#: F is sampled along a ray at these multiples of the way travelled. The ray counts once that rules
#: out solutions up to EXCLUDED times the way.
RAY_STEPS, EXCLUDED = (1.0, 1e2, 1e4, 1e6, 1e8, 1e10, 1e12), 1e7


def conflict(sets: Sets, metric: Metric, x: Array, y: Array, z: Array) -> Array | None:
    """Weights of all rows, by which they conflict at every point that the scenarios share.

    The multipliers y and z at x weight limits that every such point must meet. So they conflict if
    their forces cancel at each node, while the limits are exceeded at the mean of x.
    """
    tree, sizes = metric.tree, abs(sets.matrix)
    centre, row_p, p = tree.expected(x), tree.p[sets.owners], tree.p[:, None]
    scale, free = np.tile(metric.scale, len(x)), np.full(x.size, np.inf)
    norms = row_norms(sets.matrix, scale) if y.size else y
    distance = scale * tree.team.max((abs(x - centre) / metric.scale).max(initial=0))
    values = np.append(centre, sets.matrix @ centre.ravel())
    # The bounds count as rows, since each scenario has its own.
    for both in pruned(np.append(z, y), np.append(scale, norms), tree.team.max):
        u, v = both[: x.size].reshape(x.shape), both[x.size :]
        slope = p * tree.expected(sets.pull(v) + u)
        terms = p * tree.expected((abs(v) @ sizes).reshape(x.shape) + abs(u))
        margin = farkas_margin(
            [centre.ravel(), -free, free, distance, slope.ravel(), terms.ravel(), 0 * scale],
            [np.append(p * u, row_p * v), values, *sets.limits()],
        )
        if tree.team.sum(margin) > 0:
            weights = row_p * v
            return weights / (float(tree.team.max(abs(weights).max(initial=0))) or 1.0)
    return None


def ray(solver: Subproblems, metric: Metric, x: Array, step: Array, way: float) -> Array | None:
    """A shared direction, near `step`, in which every set extends for ever and F keeps pulling.
    `way` is the scaled distance that x has come."""
    tree, team, sets = metric.tree, metric.tree.team, solver.sets(x)
    blocked = np.isfinite(np.where(step > 0, sets.upper, sets.lower))
    unblocked = step * (tree.expected(1.0 * blocked) == 0)
    for flat in pruned(unblocked.ravel(), np.tile(1 / metric.scale, len(x)), team.max):
        d = flat.reshape(x.shape)
        d = d * (way / team.max((abs(d) / metric.scale).max(initial=0)))
        if team.sum(_is_blocked(sets, d)) or not _keeps_pulling(solver, sets, metric, x, d, way):
            continue
        # A convex row that does not rise at the far end has not risen on the way there.
        if not team.sum(_is_blocked(solver.sets(x + RAY_STEPS[-1] * d), d)):
            return np.asarray(d / team.max(abs(d).max(initial=0)))
    return None


def _is_blocked(sets: Sets, d: Array) -> bool:
    terms = abs(sets.matrix) @ abs(d).ravel()
    return is_blocked(sets.matrix @ d.ravel(), terms, sets.row_lower, sets.row_upper)


def _keeps_pulling(
    solver: Subproblems, sets: Sets, metric: Metric, x: Array, d: Array, way: float
) -> bool:
    """With v = F(u) plus a normal at u = x + t d, every solution x* has <v, u - x*> >= 0. So it
    lies at least -t <v, d> / |v| from x."""
    tree, first = metric.tree, 0.0
    for t in RAY_STEPS:
        with np.errstate(all="ignore"):
            v = tree.expected(solver.forces(x + t * d))
            v = v * (tree.expected(abs(sets.at_bounds(x + t * d, -v))) == 0)
            pull, size = tree.team.sum(
                [-(tree.p @ (v * d)).sum(), tree.p @ abs(v) @ metric.scale]
            ).tolist()
        first = first or pull
        if not pull > max(first / 2, 0):
            return False
        if t * pull >= EXCLUDED * way * size:
            return True
    return False
