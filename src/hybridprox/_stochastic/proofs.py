"""Proofs that a tree has no solution, verified on the scenarios' own data, on all ranks together.

Hedging's steps tend to such a proof when there is one. As in certificates.py, a step is only a
candidate: its noise is cut away at several levels, and each is checked.
"""

from collections.abc import Iterator

import numpy as np

from .._base.certificates import CANCELLED, LEAST_CONFLICT, NOISE_LEVELS, RADIUS
from .._base.differences import EPS
from .._base.matrices import row_norms
from .._base.types import Array
from .metric import Metric
from .sets import Sets
from .subproblems import Subproblems
from .tree import Tree

#: F is sampled along a ray at these multiples of the way travelled. The ray counts once that rules
#: out solutions up to EXCLUDED times the way.
RAY_STEPS, EXCLUDED = (1.0, 1e2, 1e4, 1e6, 1e9, 1e12), 1e7


def conflict(sets: Sets, metric: Metric, x: Array, y: Array, z: Array) -> Array | None:
    """Weights of all rows, by which they conflict at every point that the scenarios share.

    The multipliers y and z at x weight limits that every such point must meet. So they conflict if
    their forces cancel at each node, while the limits are exceeded at the mean of x.
    """
    tree, sizes = metric.tree, abs(sets.matrix)
    centre, row_p = tree.expected(x), tree.p[sets.owners]
    g, row_terms = sets.matrix @ centre.ravel(), sizes @ abs(centre).ravel()
    norms = row_norms(sets.matrix, np.tile(metric.scale, len(x))) if y.size else y
    way = metric.scale * tree.team.max((abs(x - centre) / metric.scale).max(initial=0))
    for v, u in _cleaned(tree, (y, norms), (z, metric.scale)):
        slope = tree.expected(sets.pull(v) + u)
        terms = tree.expected((abs(v) @ sizes).reshape(x.shape) + abs(u))
        rows = row_p * v * (g - np.where(v > 0, sets.row_upper, np.where(v < 0, sets.row_lower, g)))
        bound = np.where(u > 0, sets.upper, np.where(u < 0, sets.lower, centre))
        bounds = tree.p[:, None] * u * (centre - bound)
        doubt = LEAST_CONFLICT * (abs(rows).sum() + abs(bounds).sum())
        doubt += 100 * EPS * (row_p * abs(v) @ row_terms + (tree.p @ abs(u * centre)).sum())
        doubt += RADIUS * (tree.p @ abs(slope)) @ way
        loose = np.count_nonzero(~(abs(slope) <= CANCELLED * terms))
        loose, excess = tree.team.sum([loose, rows.sum() + bounds.sum() - doubt])
        if not loose and excess > 0:
            weights = row_p * v
            return weights / (float(tree.team.max(abs(weights).max(initial=0))) or 1.0)
    return None


def ray(solver: Subproblems, metric: Metric, x: Array, step: Array, way: float) -> Array | None:
    """A shared direction, near `step`, in which every set extends for ever and F keeps pulling.
    `way` is the scaled distance that x has come."""
    tree, team, sets = metric.tree, metric.tree.team, solver.sets(x)
    blocked = np.isfinite(np.where(step > 0, sets.upper, sets.lower))
    for (d,) in _cleaned(tree, (step * (tree.expected(1.0 * blocked) == 0), 1 / metric.scale)):
        d = d * (way / team.max((abs(d) / metric.scale).max(initial=0)))
        if team.sum(_is_blocked(sets, d)) or not _keeps_pulling(solver, sets, metric, x, d, way):
            continue
        # A convex row that does not rise at the far end has not risen on the way there.
        if not team.sum(_is_blocked(solver.sets(x + RAY_STEPS[-1] * d), d)):
            return np.asarray(d / team.max(abs(d).max(initial=0)))
    return None


def _is_blocked(sets: Sets, d: Array) -> bool:
    change = sets.matrix @ d.ravel()
    limited = np.isfinite(np.where(change > 0, sets.row_upper, sets.row_lower))
    return bool((limited & ~(abs(change) <= CANCELLED * (abs(sets.matrix) @ abs(d).ravel()))).any())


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
    return bool(t * pull >= EXCLUDED * way * size)


def _cleaned(tree: Tree, *parts: tuple[Array, Array]) -> Iterator[list[Array]]:
    """The arrays, each given with its weights, without ever larger entries of noise."""
    sizes = [abs(values) * weights for values, weights in parts]
    largest, last = float(tree.team.max(max(size.max(initial=0) for size in sizes))), -1.0
    for level in NOISE_LEVELS if 0 < largest < np.inf else ():
        kept = [size > level * largest for size in sizes]
        count = float(tree.team.sum(sum(np.count_nonzero(mask) for mask in kept)))
        if count != last:
            last = count
            yield [values * mask for (values, _), mask in zip(parts, kept, strict=True)]
