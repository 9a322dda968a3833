"""The scaling of a problem that is not monotone.

Equilibration gives a variable and its equation one factor, which keeps F monotone. But in an
economic model an equation may have nothing to do with its variable. There the start shows the size
of each variable, and each equation's size follows from its own terms.
"""

import numpy as np
from scipy import sparse

from .._native.scaling import Scaling
from .._problem import matrices
from .._problem.checks import INFINITE_LIMIT
from .._problem.region import Region
from .._problem.types import Array, Matrix


def has_indefinite_minor(jacobian: Matrix, margin: float) -> bool:
    """Whether a principal minor of order 1 or 2 shows that F is not monotone, though each entry may
    be wrong by that part of its row's and column's largest."""
    diagonal, sums = jacobian.diagonal(), jacobian + jacobian.T
    root_size = np.sqrt(_row_maxima(abs(jacobian)))
    if (diagonal < -margin * root_size**2).any():
        return True
    root = np.sqrt(2 * abs(diagonal) + margin * root_size**2)
    inverse = 1 / np.where(root > 0, root, 1)
    return bool(abs(matrices.scaled(sums, inverse, inverse)).max() > 1 + margin)


def sizes_from_point(jacobian: Matrix, region: Region, x: Array, f: Array, unknown: Array) -> Array:
    """For each variable, the change that matters as much in some equation as the largest term
    there, or its value. A term counts from the nearer bound, if any. `unknown` serves where no
    term shows a finite size."""
    shown = np.minimum(x - region.lower, region.upper - x)
    magnitudes, ones = abs(jacobian), np.ones(x.size)
    terms = _row_maxima(matrices.scaled(magnitudes, ones, np.where(shown < np.inf, shown, abs(x))))
    terms = np.maximum(terms, abs(f))
    weights = 1 / np.where(terms > 0, terms, np.inf)
    effects = _row_maxima(matrices.scaled(magnitudes, weights, ones).T)
    is_shown = effects > 1 / INFINITE_LIMIT
    return np.where(is_shown, 1 / np.where(is_shown, effects, 1), unknown)


def two_sided_scaling(jacobian: Matrix, sizes: Array) -> Scaling:
    """In its metric, a proximal term of weight 1 is as large as each equation's largest term."""
    terms = _row_maxima(matrices.scaled(abs(jacobian), np.ones(sizes.size), sizes))
    logs = np.log2(sizes), np.log2(np.where(terms > 0, terms, 1))
    scale = np.exp2(np.round((logs[0] - logs[1]) / 2))
    return Scaling(scale, np.empty(0), float(np.exp2((logs[0] + logs[1]).mean() / 2)))


def _row_maxima(magnitudes: Matrix) -> Array:
    largest = magnitudes.max(axis=1)
    return np.asarray(largest.toarray().ravel() if sparse.issparse(largest) else largest)
