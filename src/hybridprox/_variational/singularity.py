"""Whether the Jacobian is singular at the returned point, as it is without a numeraire.

K is the Jacobian of the equations that hold there: F + J'y = 0 for the variables that are not held
at a bound, and the active rows. Inverse iteration gives u and v with u'K and K v nearly zero.
Relative errors e_i in the rows of K move u'K v by up to sum_i |u_i| e_i (|K| |v|)_i, so K counts as
singular if u'K v is below that. Neither side depends on the units.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from .._problem import matrices
from .._problem.types import Array, Mask, Matrix
from .equations import natural_residuals
from .saddle import Point, Saddle

#: Up to this order a dense factor is the cheaper.
LAPACK_ORDER = 100
#: Static regularisation of the equilibrated K: of the variables, so that a factor exists; and of
#: the rows, so that dependent rows, which leave only y undetermined, do not count.
PRIMAL_SHIFT, DUAL_SHIFT = 1e-14, 1e-10
#: The errors of K may be this many times their estimates.
MARGIN = 4.0
#: An equilibrated K with no singular value below this is regular, whatever its errors.
REGULAR = 1e-2
SCALING_PASSES, PIVOT_THRESHOLD = 4, 0.1
GOLDEN_RATIO = (1 + 5**0.5) / 2


def null_vector(saddle: Saddle, point: Point, tol: float) -> Array | None:
    """The x of a null vector of K, in equilibrated units, or None if K is regular. Uses the last
    Jacobian, which must come from near the point, and makes one factorisation."""
    n, region = saddle.n, saddle.region
    active = saddle.active_set(point) != 0
    free = ~active[:n] & (region.lower < point.x) & (point.x < region.upper)
    # Steps along a null vector may have run into a bound, which then has no multiplier.
    is_weakly_active = abs(point.f + point.jty) < tol * (abs(saddle.jacobian) @ abs(point.x))
    free |= is_weakly_active & (point.x != 0) & (region.lower < region.upper)
    kept = np.append(free, active[n:] | (region.row_lower == region.row_upper))
    count, order = np.count_nonzero(free), np.count_nonzero(kept)
    if not count:
        return None
    with np.errstate(all="ignore"):
        matrix, is_primal = _equilibrated(_reduced(saddle, kept)), np.arange(order) < count
        # A quasirandom vector has no structure that could hide a null vector.
        v = 0.5 + np.arange(1, order + 1) ** 2 * GOLDEN_RATIO % 1
        solve = _factor(matrix, np.where(is_primal, PRIMAL_SHIFT, -DUAL_SHIFT) * v)
        if solve is None:
            return None
        for transposed in (False, True, False):
            u = v / np.linalg.norm(v[:count])
            v = solve(u * is_primal, transposed)
        # Now u'K v = 1.
        if not np.linalg.norm(v[:count]) > 1 / REGULAR:
            return None
        errors = _relative_errors(saddle, point, tol)[kept] * (abs(matrix) @ abs(v))
        if not MARGIN * abs(u) @ (errors + PRIMAL_SHIFT * abs(v)) > 1:
            return None
    direction = np.zeros(n)
    direction[free] = v[:count]
    return direction


def _relative_errors(saddle: Saddle, point: Point, tol: float) -> Array:
    """Of each row of the last Jacobian, as that at the exact solution."""
    operator, x, sizes = saddle.operator, point.x, abs(saddle.jacobian)
    errors = np.full(saddle.size, operator.jacobian_precision())
    # The point solves a problem whose Jacobian differs by the backward error.
    residuals = natural_residuals(saddle.region, x, point.f + point.jty)
    errors[: saddle.n] += np.fmin(abs(residuals) / (sizes @ abs(x)), tol)
    # Taylor's remainder is half the Jacobian's change times the step. Over a short step it is
    # mostly noise, so the relative change counts as at most the relative step.
    x_last, f_last = saddle.linearised.x, saddle.linearised.f
    step, scale = x - x_last, saddle.scale[: saddle.n]
    if step.any():
        rounding = operator.precision * (abs(f_last) + sizes @ (abs(x) + abs(x_last)))
        remainder = np.maximum(abs(point.f - f_last - saddle.jacobian @ step) - rounding, 0)
        change = np.nan_to_num(2 * remainder / (sizes @ abs(step)))
        length = abs(step / scale).max() / abs(x / scale).max()
        hidden_by_rounding = 4 * operator.precision / length
        errors[: saddle.n] += np.fmin(change + hidden_by_rounding, length)
    return errors


def _reduced(saddle: Saddle, kept: Mask) -> Matrix:
    """K, as a dense or CSR matrix."""
    free, active = np.flatnonzero(kept[: saddle.n]), np.flatnonzero(kept[saddle.n :])
    jacobian = saddle.lagrangian_jacobian
    if saddle.n <= LAPACK_ORDER:
        jacobian = matrices.densify(jacobian)
    matrix = jacobian[free][:, free]
    if not active.size:
        return matrix
    rows = saddle.rows[active][:, free]
    if sparse.issparse(matrix) or active.size > max(free.size, LAPACK_ORDER):
        rows = sparse.csr_array(rows)
        return sparse.block_array([[sparse.csr_array(matrix), rows.T], [rows, None]], format="csr")
    rows = matrices.densify(rows)
    return np.block([[matrix, rows.T], [rows, np.zeros((active.size, active.size))]])


def _equilibrated(matrix: Matrix) -> Matrix:
    """Rows and columns are scaled in turn to a 1-norm of 1, after Sinkhorn and Knopp."""
    sizes, right = abs(matrix), np.ones(matrix.shape[0])
    transposed = sizes.T
    for _ in range(SCALING_PASSES):
        left = _reciprocal(sizes @ right)
        right = _reciprocal(transposed @ left)
    return matrices.scaled(matrix, left, right)


def _reciprocal(norms: Array) -> Array:
    return 1 / np.where(norms > 0, norms, 1)


def _factor(matrix: Matrix, shift: Array) -> Callable[[Array, bool], Array] | None:
    """Solves with the shifted matrix, or its transpose. None if there is no factor."""
    if isinstance(matrix, np.ndarray) or shift.size <= LAPACK_ORDER:
        lu, pivots, _ = lapack.dgetrf(matrices.densify(matrix) + np.diag(shift))
        return lambda b, transposed: np.asarray(lapack.dgetrs(lu, pivots, b, int(transposed))[0])
    # Pivots on the diagonal, where it has them, allow an ordering with less fill.
    ordering = "MMD_AT_PLUS_A" if matrix.diagonal().all() else "COLAMD"
    try:
        factors = splu((matrix + sparse.diags_array(shift)).tocsc(), ordering, PIVOT_THRESHOLD)
    except (RuntimeError, MemoryError):  # a remark is not worth the loss of the result
        return None
    return lambda b, transposed: np.asarray(factors.solve(b, "T" if transposed else "N"))
