"""Certificates that a problem with functions has no solution.

certificates.f90 checks the linearised problem. What it cannot see, the functions further off, is
sampled here. `scale` gives the size of each variable, so no check depends on the user's units.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .. import _core
from .._problem.differences import EPS
from .._problem.matrices import densify, is_finite, row_norms
from .._problem.region import Region
from .._problem.types import Array, Matrix

#: A ray is followed for this many times the scale of x.
RAY_LENGTH = 1e15
POLISHING_STEPS = 3


def pruned(v: Array, weight: Array, over_ranks: Callable[[Any], Any] = float) -> Iterator[Array]:
    """Yields v with its entries zeroed below rising thresholds on |v| weight. `over_ranks` takes a
    maximum."""
    largest = float(over_ranks((abs(v) * weight).max(initial=0)))
    for level in itertools.count(1) if 0 < largest < np.inf else ():
        kept, is_last = _core.prune_candidate(v, weight, largest, level) if v.size else (v, False)
        if over_ranks(level == 1 or (kept != v).any()):
            yield (v := kept)
        if over_ranks(is_last):
            return


def farkas_margin(by_variable: list[Array], by_row: list[Array]) -> float:
    """From the arguments of `check_farkas`. Minus infinity if J'y has a defect."""
    if not (by_variable[0].size and by_row[0].size):
        return 0.0
    margin, defect = _core.farkas_margin(by_variable, by_row)
    return float(margin) if defect == 0 and margin == margin else -np.inf


def is_blocked(change: Array, terms: Array, lower: Array, upper: Array) -> bool:
    """Whether a direction runs into a limit of some row, given J d and |J| |d|."""
    return bool(change.size and _core.recession_defect(change, terms, lower, upper) != 0)


def infeasibility(region: Region, x: Array, scale: Array, candidates: list[Array]) -> Array | None:
    """Weights v for the rows, such that v'g exceeds its limit all over the box; or None.

    For convex rows, v'g lies above its tangent at x, whose minimum over the box is explicit.
    """
    g = region.values(x)
    blocks = region.jacobians(x, g, calibrate=True)
    errors = [None if rows.jac else rows.differences.errors.copy() for rows in region.nonlinear]
    sizes = _entry_sizes(region, x, scale, blocks)
    norms = np.concatenate([row_norms(size, scale) for size in sizes])
    weight = np.where(norms > 0, norms, norms.max(initial=0) or 1.0)
    for candidate in candidates:
        for kept in pruned(region.with_valid_signs(candidate), weight):
            v: Array = kept / abs(kept).max()
            parts, noise = region.split(v), np.zeros(x.size)
            slope = sum(block.T @ part for block, part in zip(blocks, parts, strict=True))
            terms = sum(_terms(size, part, scale) for size, part in zip(sizes, parts, strict=True))
            noise += sum(abs(p) @ e for e, p in zip(errors, parts, strict=False) if e is not None)
            margin = farkas_margin(
                [x, region.lower, region.upper, scale, *np.array([slope, terms]), noise],
                [v, g, region.row_lower, region.row_upper],
            )
            if margin > 0 and _stays_above(region, x, scale, v, float(v @ g - margin / 2)):
                return v
    return None


def polished(region: Region, x: Array, scale: Array, v: Array) -> tuple[Array, Array]:
    """A point and weights near these, at which the weighted gradients cancel better. A minimiser
    that compares values leaves them at about sqrt(eps). Gauss-Newton steps, for small n."""
    free = np.flatnonzero((region.lower < x) & (x < region.upper))

    def jacobian(point: Array) -> Array:
        blocks = region.jacobians(point, region.values(point), calibrate=True)
        return np.vstack([densify(block) for block in blocks])[:, free] * scale[free]

    for _ in range(POLISHING_STEPS if free.size else 0):
        here, hessian_rows = jacobian(x), []
        for j in free:
            near = x.copy()
            near[j] += np.clip(1e-5 * scale[j], 0, (region.upper[j] - x[j]) / 2)
            hessian_rows.append(v @ (jacobian(near) - here) * scale[j] / ((near[j] - x[j]) or 1.0))
        system = np.vstack([hessian_rows, v[:, None] * here]).T
        if not np.isfinite(system).all():
            break
        step, x = np.linalg.lstsq(system, -v @ here, 1e-9)[0], x.copy()
        x[free] += step[: free.size] * scale[free]
        x, v = region.clip(x), v * (1 + step[free.size :])
    return x, v


def _stays_above(region: Region, x: Array, scale: Array, v: Array, level: float) -> bool:
    """A tangent at one point proves nothing of rows that are not convex, so v'g is sampled too.
    A point outside the rows' domain, where g is NaN, is not feasible and so refutes nothing."""
    if not v[: region.m_nonlinear].any():
        return True
    random = np.random.default_rng(0)
    for distance in (1e-2, 1e-1, 1, 1e1, 1e2):
        step = distance * scale * random.uniform(0.5, 1, x.size)
        for signs in (1, -1, random.choice([-1, 1], x.size)):
            point = region.clip(x + signs * step)
            g = region.values(point)
            if v @ g < level - 1e3 * EPS * (abs(v) @ abs(g)):
                return False
    return True


def _entry_sizes(region: Region, x: Array, scale: Array, blocks: list[Matrix]) -> list[Matrix]:
    """The magnitudes of the Jacobians. A nonlinear row is also measured at a second point,
    since its gradient may vanish at the point that violates it least."""
    sizes = [block if isinstance(block, LinearOperator) else abs(block) for block in blocks]
    if not region.nonlinear:
        return sizes
    away = region.clip(x + np.where(region.upper - x > x - region.lower, 0.1, -0.1) * scale)
    for k, block in enumerate(region.jacobians(away, region.values(away))[:-1]):
        if not isinstance(block, LinearOperator) and is_finite(block):
            sizes[k] = sizes[k] + abs(block)
    return sizes


def _terms(size: Matrix, weights: Array, scale: Array) -> Array:
    """|J|'|v|; where J is an operator, the largest entry that it could have."""
    if isinstance(size, LinearOperator):
        return row_norms(size, scale) @ abs(weights) / scale
    return size.T @ abs(weights)  # type: ignore[no-any-return]


#: Tests a direction, given the step lengths along it at which to look.
Descent = Callable[[Array, list[float]], bool]


def recession(
    region: Region, x: Array, scale: Array, candidates: list[Array], keeps_falling: Descent
) -> Array | None:
    """A direction in which the region extends for ever and that `keeps_falling` accepts.

    For convex functions it makes no difference from which point x the ray is followed.
    """
    lower, upper = region.row_lower[region.m_nonlinear :], region.row_upper[region.m_nonlinear :]
    size = abs(region.linear)
    unblocked = (
        np.where(np.isfinite(np.where(d > 0, region.upper, region.lower)), 0.0, d)
        for d in candidates
    )
    for kept in itertools.chain.from_iterable(pruned(d, 1 / scale) for d in unblocked):
        d: Array = kept / abs(kept).max()
        if is_blocked(region.linear @ d, size @ abs(d), lower, upper):
            continue
        steps = _ray_steps(x, scale, d, float(abs(kept).max()))
        if keeps_falling(d, steps) and _rows_never_worsen(region, x, d, steps):
            return d
    return None


def _ray_steps(x: Array, scale: Array, d: Array, distance: float) -> list[float]:
    """Step lengths from the size of x outwards. The scale may have grown along the ray, or have
    collapsed at a singular point, so they also go far beyond x and the iterates' own distance."""
    unit = 1 / float(abs(d / scale).max())
    size = max(float(abs(x / scale).max()), 1.0) * unit
    unscaled = 1 / float(abs(d / np.maximum(abs(x), 1)).max())
    steps = [min(size, unscaled)]
    while steps[-1] < max(RAY_LENGTH * unit, 1e6 * max(size, unscaled), 1e2 * distance):
        steps.append(1e2 * steps[-1])
    return steps


def _rows_never_worsen(region: Region, x: Array, d: Array, steps: list[float]) -> bool:
    """Whether no nonlinear row cuts the ray by more than an error in d would explain."""
    if not region.nonlinear:
        return True
    k = region.m_nonlinear
    g = region.values(x)
    upper, lower = np.maximum(region.row_upper, g)[:k], np.minimum(region.row_lower, g)[:k]
    for step in steps:
        far = region.values(x + step * d)
        excess = np.maximum(far[:k] - upper, lower - far[:k])
        if (excess <= 0).all():
            continue
        blocks = region.jacobians(x + step * d, far)[:-1]
        rates = [
            row_norms(b, abs(d)) if isinstance(b, LinearOperator) else abs(b) @ abs(d)
            for b in blocks
        ]
        terms = step * np.concatenate(rates)
        terms, zeros = np.where(np.isfinite(terms), terms, 0), np.zeros(k)
        if is_blocked(np.maximum(excess, 0), terms, zeros, zeros):
            return False
    return True
