"""The regularizing functional h of Kaplan and Tichatschke, and the norm of their space."""

from typing import Any

import numpy as np
from scipy import sparse

from .._problem import matrices
from .._problem.types import Array, Mask, Matrix
from .forms import orthonormal, read_form
from .newton import Prox
from .operators import AffineOperator, Operator, read_operator
from .saddle import Point, Saddle
from .saddle_system import SaddleSystem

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
                self.basis = orthonormal(f"the subspace of {name}", subspace, matrix)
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
        """About the norm of the Hessian in the scaled variables."""
        squares = saddle.scale[: saddle.n] ** 2
        size = max(
            (squares * self.hessian(x).diagonal()).max(), (squares @ self.basis**2).max(initial=0)
        )
        return float(size) if 0 < size < np.inf else 1.0


class GeneralProx(Prox):
    """chi (grad h(x) - grad h(x^k)) for the variables; the usual term for the multipliers."""

    is_euclidean = False

    def __init__(
        self,
        saddle: Saddle,
        centre: Array,
        step: float,
        h: Regularizer,
        chi: float,
        centre_x: Array,
    ) -> None:
        super().__init__(saddle, centre, step)
        self.h, self.chi, self.centre_gradient = h, chi, h.gradient(centre_x)
        self._loaded = False

    def value(self, point: Point) -> Array:
        saddle, value = self.saddle, super().value(point)
        gradient = self.h.gradient(point.x)
        with np.errstate(all="ignore"):
            value[: saddle.n] = (
                saddle.scale[: saddle.n] * self.chi * (gradient - self.centre_gradient)
            )
        return value

    def solve(self, point: Point, diagonal: Array, free: Mask, right_side: Array) -> Array | None:
        """U U' would be dense, so U borders the system as further rows."""
        saddle, h, extra = self.saddle, self.h, self.h.basis.shape[1]
        if not (
            self._loaded and saddle.operator.constant and h.operator.constant and not point.blocks
        ):
            jacobian = matrices.add(saddle.lagrangian_jacobian, self.chi * h.hessian(point.x))
            rows = matrices.stack([saddle.rows, np.sqrt(self.chi) * h.basis.T])
            h.system.load(jacobian, rows, np.append(saddle.scale, np.ones(extra)))
            self._loaded = True
        own = np.where(np.arange(saddle.size) < saddle.n, DAMPING - 1 / self.step, 0)
        d = h.system.solve(
            np.append(diagonal + own, np.ones(extra)),
            np.append(free, np.ones(extra)).astype(np.intc),
            np.append(right_side, np.zeros(extra)),
        )
        return None if d is None else d[: saddle.size]
