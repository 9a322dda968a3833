"""The regularizing functional h of Kaplan and Tichatschke, and the norm of their space."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from .._base import checks, matrices
from .._base.types import Array, Mask, Matrix
from .linear import SaddleSystem
from .newton import Prox
from .operators import AffineOperator, Operator, read_operator
from .saddle import Point, Saddle

#: Added to the diagonal of a scaled Newton matrix, since h need not be strongly convex.
DAMPING = 1e-13


class Regularizer:
    """grad h, in the user's units: an operator plus U U', where U spans a subspace."""

    def __init__(self, saddle: Saddle, name: str, h: Any, hess: Any, subspace: Any) -> None:
        n = saddle.n
        self.basis = np.empty((n, 0))
        self.operator: Operator
        if callable(h):
            if subspace is not None:
                raise ValueError(f"{name}: with a subspace, the regularizer must be a matrix")
            self.operator = read_operator(f"the regularizer of {name}", h, hess, (), saddle.region)
        else:
            matrix = (
                sparse.eye_array(n, format="csr")
                if h is None
                else read_form(f"the regularizer of {name}", h, n)
            )
            if subspace is not None:
                self.basis = _orthonormal(f"the subspace of {name}", subspace, matrix)
                matrix = sparse.csr_array((n, n))
            self.operator = AffineOperator(matrix, np.zeros(n))
        self.system = SaddleSystem()

    def gradient(self, x: Array) -> Array:
        gradient: Array = self.operator.value(x) + self.basis @ (x @ self.basis)
        return gradient

    def hessian(self, x: Array) -> Matrix:
        """Without the subspace."""
        return self.operator.jacobian(x, self.operator.value(x))

    def scaled_size(self, saddle: Saddle, x: Array) -> float:
        """About the norm of the Hessian in the saddle's units."""
        squares = saddle.one[: saddle.n] ** 2
        size = max(
            (squares * self.hessian(x).diagonal()).max(), (squares @ self.basis**2).max(initial=0)
        )
        return float(size) if 0 < size < np.inf else 1.0


class GeneralProx(Prox):
    """chi (grad h(x) - grad h(x^k)) for the variables; the usual term for the multipliers."""

    def __init__(
        self, saddle: Saddle, centre: Array, step: float, h: Regularizer, chi: float, anchor: Array
    ) -> None:
        super().__init__(saddle, centre, step)
        self.h, self.chi, self.anchor = h, chi, h.gradient(anchor)
        self._loaded = False

    def value(self, point: Point) -> Array:
        saddle, value = self.saddle, super().value(point)
        pull = self.chi * (self.h.gradient(point.x) - self.anchor)
        value[: saddle.n] = saddle.one[: saddle.n] * pull
        return value

    def solve(
        self, point: Point, diagonal: Array, free: Mask, right_side: Array
    ) -> tuple[Array, Array] | None:
        """U U' would be dense, so U borders the system as further rows."""
        saddle, h, extra = self.saddle, self.h, self.h.basis.shape[1]
        if not (
            self._loaded and saddle.operator.constant and h.operator.constant and not point.blocks
        ):
            saddle.linearise(point)
            top = matrices.add(saddle.top, self.chi * h.hessian(point.x))
            rows = matrices.stack([saddle.rows, np.sqrt(self.chi) * h.basis.T])
            h.system.load(top, rows, np.append(saddle.one, np.ones(extra)))
            self._loaded = True
        own = np.where(np.arange(saddle.size) < saddle.n, DAMPING, 1 / self.step)
        d = h.system.solve(
            np.append(diagonal + own, np.ones(extra)),
            np.append(free, np.ones(extra, bool)),
            np.append(right_side, np.zeros(extra)),
        )
        if d is None:
            return None
        return d[: saddle.size], h.system.times(d)[: saddle.size] + own * d[: saddle.size]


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


def _orthonormal(name: str, subspace: Any, matrix: Matrix) -> Array:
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
