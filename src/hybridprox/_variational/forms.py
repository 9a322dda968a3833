"""Users' quadratic forms: norms, projections, and whether a form is semidefinite."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from .._native.affine_solver import AffineSolver, stored_forms
from .._problem import checks, matrices
from .._problem.types import Array, Matrix


def read_form(name: str, value: Any, n: int) -> Matrix:
    """The matrix of a quadratic form."""
    matrix = checks.as_matrix(name, value, n, n)
    if abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max() or matrix.diagonal().min() < 0:
        raise ValueError(f"{name} must be symmetric and positive semidefinite")
    return matrix


def dual_norm(name: str, gram: Any, n: int) -> Callable[[Array], float]:
    """e -> sqrt(e' W^-1 e), for the Gram matrix W; the Euclidean norm without one."""
    if gram is None:
        return lambda e: float(np.linalg.norm(e))
    try:
        factors = splu(sparse.csc_array(read_form(name, gram, n)))
    except RuntimeError:
        raise ValueError(f"{name} is singular; it must be positive definite") from None
    return lambda e: float(np.sqrt(abs(e @ factors.solve(e))))


def orthonormal(name: str, subspace: Any, matrix: Matrix) -> Array:
    """U with U U' = R V (V'R V)^-1 V'R: the form R, seen through the projection on span V."""
    basis = checks.as_real(
        name, matrices.densify(subspace) if sparse.issparse(subspace) else subspace
    )
    basis = basis[:, None] if basis.ndim == 1 else basis
    if basis.ndim != 2 or len(basis) != matrix.shape[0]:
        raise ValueError(
            f"{name} must have columns of length {matrix.shape[0]}, not shape {basis.shape}"
        )
    checks.require_finite(name, basis)
    image = matrix @ basis
    try:
        root = linalg.cholesky(basis.T @ image, lower=True)
    except linalg.LinAlgError:
        raise ValueError(f"{name} must have independent columns") from None
    return np.array(linalg.solve_triangular(root, image.T, lower=True).T)


def is_indefinite(jacobian: Matrix, margin: float = 0.0) -> bool:
    """Whether its symmetric part is, by more than `margin` of its largest entry."""
    n, size = jacobian.shape[0], float(abs(jacobian).max())
    shift = sparse.diags_array(np.full(n, max(margin, 1e-12) * size), format="csr")
    part = checks.as_matrix("the Jacobian", matrices.add((jacobian + jacobian.T) / 2, shift), n)
    return not AffineSolver(*stored_forms(part, np.empty((0, n))), True).examine_matrix()[1]
