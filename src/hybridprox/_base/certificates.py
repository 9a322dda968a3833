"""Proofs that a problem has no solution, verified on the user's own data.

The steps of a proximal method tend to such a proof when there is one. A step is only
a candidate: its rounding noise is cut away at several levels, and each is checked.
"""

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .matrices import is_finite, row_norms
from .region import Region
from .types import Array, Matrix

#: A sum that must vanish may keep this part of its terms.
CANCELLED = 1e-8
#: The least conflict among the rows, as a part of their terms, that rounding cannot explain.
LEAST_CONFLICT = 1e-10
#: What is left of such a sum must not matter within this many times the size of x.
RADIUS = 1e4
#: A ray is followed for this many times the size of x.
RAY_LENGTH = 1e15
_NOISE_LEVELS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)


def infeasibility(region: Region, x: Array, candidates: list[Array]) -> Array | None:
    """Weights v for the rows, such that v'g exceeds its limit all over the box; or None.

    For convex rows, v'g lies above its tangent at x, whose minimum over the box is explicit.
    """
    g = region.values(x)
    blocks = region.jacobians(x, g)
    sizes = _entry_sizes(region, x, blocks)
    norms = np.concatenate([row_norms(size) for size in sizes])
    radius = RADIUS * np.maximum(abs(x), 1)
    for candidate in candidates:
        for v in _cleaned(region.with_valid_signs(candidate), np.where(norms > 0, norms, np.inf)):
            parts = region.split(v)
            slope = sum(block.T @ part for block, part in zip(blocks, parts, strict=True))
            terms = sum(_terms(size, part) for size, part in zip(sizes, parts, strict=True))
            reach = np.where(slope > 0, x - region.lower, region.upper - x)
            reach = np.where(abs(slope) <= CANCELLED * terms, np.minimum(reach, radius), reach)
            limit = np.where(v > 0, region.row_upper, np.where(v < 0, region.row_lower, 0))
            conflict = v @ (g - limit) - abs(slope) @ reach
            if conflict > LEAST_CONFLICT * (abs(v) @ (abs(g) + abs(limit)) + terms @ abs(x)):
                return v
    return None


def _entry_sizes(region: Region, x: Array, blocks: list[Matrix]) -> list[Matrix]:
    """The magnitudes of the Jacobians. A curved row is also measured some way off,
    since its gradient may vanish at the point that violates it least."""
    sizes = [block if isinstance(block, LinearOperator) else abs(block) for block in blocks]
    if not region.nonlinear:
        return sizes
    inward = np.where(region.upper - x > x - region.lower, 0.1, -0.1)
    away = region.clip(x + inward * np.maximum(abs(x), 1))
    for k, block in enumerate(region.jacobians(away, region.values(away))[:-1]):
        if not isinstance(block, LinearOperator) and is_finite(block):
            sizes[k] = sizes[k] + abs(block)
    return sizes


def _terms(size: Matrix, weights: Array) -> Array:
    """|J|'|v|; where J is an operator, the largest entry that it could have."""
    if isinstance(size, LinearOperator):
        return np.full(size.shape[1], row_norms(size) @ abs(weights))
    return size.T @ abs(weights)  # type: ignore[no-any-return]


def recession(
    region: Region, x: Array, candidates: list[Array], keeps_falling: Callable[[Array], bool]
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
    for d in chain.from_iterable(_cleaned(d, np.ones(region.n)) for d in unblocked):
        change = region.linear @ d
        limited = np.isfinite(np.where(change > 0, upper, lower))
        if (limited & (abs(change) > CANCELLED * (size @ abs(d)))).any():
            continue
        if keeps_falling(d) and _rows_never_worsen(region, x, d):
            return d
    return None


def ray_steps(x: Array) -> list[float]:
    """Step lengths along a direction of max-norm 1, from the size of x outwards."""
    steps = [max(float(abs(x).max()), 1.0)]
    while steps[-1] < max(RAY_LENGTH, 1e6 * steps[0]):
        steps.append(1e3 * steps[-1])
    return steps


def _rows_never_worsen(region: Region, x: Array, d: Array) -> bool:
    """Whether no curved row cuts the ray by more than an error in d would explain."""
    if not region.nonlinear:
        return True
    k = region.m_nonlinear
    g = region.values(x)
    upper, lower = np.maximum(region.row_upper, g)[:k], np.minimum(region.row_lower, g)[:k]
    for step in ray_steps(x):
        far = region.values(x + step * d)
        excess = np.maximum(far[:k] - upper, lower - far[:k])
        if (excess <= 0).all():
            continue
        blocks = region.jacobians(x + step * d, far)[:-1]
        rates = [row_norms(b) if isinstance(b, LinearOperator) else abs(b) @ abs(d) for b in blocks]
        allowed = CANCELLED * step * np.concatenate(rates)
        if not (excess <= np.where(np.isfinite(allowed), allowed, 0)).all():
            return False
    return True


def _cleaned(vector: Array, scale: Array) -> Iterator[Array]:
    """The vector at max-norm 1, then without ever larger entries of noise."""
    if not (np.isfinite(vector).all() and vector.any()):
        return
    vector = vector / abs(vector).max()
    size = abs(vector) * np.where(np.isfinite(scale), scale, 0)
    last = -1
    for level in _NOISE_LEVELS:
        kept = (size > level * size.max()) | (np.isinf(scale) & (vector != 0))
        if kept.any() and kept.sum() != last:
            last = kept.sum()
            cleaned = np.where(kept, vector, 0.0)
            yield cleaned / abs(cleaned).max()
