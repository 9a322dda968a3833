"""Pairs the equations of free variables with those variables, whatever their order and signs.

Newton steps do not depend on that pairing. The scaling, the proximal term and an LU without
pivoting all do: they want a large, positive diagonal. So the equations are permuted to make the
product of the diagonal largest, as by Duff and Koster (2001). The matrix for that is the Schur
complement of a diagonal estimate of the bounded variables' block, since a multiplier meets its
equation only through those.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import maximum_bipartite_matching, min_weight_full_bipartite_matching

from .._problem import matrices
from .._problem.region import Region
from .._problem.types import Array, Indices, Matrix

#: Up to this many variables, dense arithmetic is the faster.
DENSE_VARIABLES = 200
#: A bounded variable is left out of a sparse Schur complement if it would add more entries.
MAX_FILL = 1000
#: The cost of a zero on the diagonal, beside the logarithms of the other entries.
ZERO_COST = 1e4


@dataclass(frozen=True)
class Matching:
    """Variable j gets the equation order[j], times signs[j]."""

    order: Indices
    signs: Array

    def __call__(self, rows: Matrix) -> Matrix:
        """Of F, or of its Jacobian."""
        if rows.ndim == 1:
            return rows[self.order] * self.signs
        return matrices.scaled(rows[self.order], self.signs, np.ones(self.signs.size))

    def undo(self, values: Array) -> Array:
        given = np.empty_like(values)
        given[self.order] = values * self.signs
        return given


def find_matching(jacobian: Matrix, region: Region) -> Matching | None:
    """For an F that is not monotone in the order given; None if that order should stay. A variable
    that a row constrains is not free."""
    is_free = (region.lower == -np.inf) & (region.upper == np.inf)
    if region.nonlinear or not is_free.any():
        return None
    if region.m:
        is_free &= np.ones(region.m) @ abs(region.linear) == 0
    free, diagonal = np.flatnonzero(is_free), jacobian.diagonal()
    if (diagonal[free] > 0).all():
        return None
    if region.n <= DENSE_VARIABLES:
        jacobian = matrices.densify(jacobian)
    reduced = _schur_complement(jacobian, free, np.flatnonzero(~is_free))
    rows = _maximum_product_matching(reduced)
    order, signs = np.arange(region.n), np.ones(region.n)
    order[free] = free[rows]
    signs[free] = np.where(reduced[rows].diagonal() < 0, -1, 1)
    return Matching(order, signs) if (signs < 0).any() or (order[free] != free).any() else None


def _schur_complement(jacobian: Matrix, free: Indices, bounded: Indices) -> Matrix:
    top, bottom = jacobian[free], jacobian[bounded]
    left, right = top[:, bounded], bottom[:, free]
    pivots = matrices.row_norms(bottom, np.ones(jacobian.shape[1]))
    weights = 1 / np.where(pivots > 0, pivots, np.inf)
    if sparse.issparse(jacobian):
        fill = np.bincount(left.indices, minlength=bounded.size) * np.diff(right.indptr)
        kept = np.flatnonzero(fill <= MAX_FILL)
        left, right, weights = left[:, kept], right[kept], weights[kept]
    return top[:, free] - left @ matrices.scaled(right, weights, np.ones(free.size))


def _maximum_product_matching(matrix: Matrix) -> Indices:
    """The row for each column."""
    if not sparse.issparse(matrix):
        with np.errstate(divide="ignore"):
            costs = np.minimum(-np.log(abs(matrix.T)), ZERO_COST)
        return np.asarray(linear_sum_assignment(costs)[1])
    costs = sparse.csr_array(matrix.T)
    costs.eliminate_zeros()
    # SciPy takes a cost of 0 for no edge, and needs some full matching to exist.
    costs.data = ZERO_COST - np.log(abs(costs.data))
    some = maximum_bipartite_matching(costs, perm_type="column")
    columns = np.flatnonzero(some < 0)
    rows = np.setdiff1d(np.arange(some.size), some)
    zeros = sparse.csr_array((np.full(rows.size, 2 * ZERO_COST), (columns, rows)), costs.shape)
    return np.asarray(min_weight_full_bipartite_matching(costs + zeros)[1])
