"""A user's vector function with its derivatives: a block of constraint rows, or an operator."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from . import checks
from .differences import Differences, check_derivative, precision_of
from .matrices import densify
from .types import Array, Matrix

_SCHEMES = ("2-point", "3-point", "cs")


def read_derivative(name: str, value: Any) -> Callable[..., Any] | None:
    """A derivative if the user gave one; None for SciPy's ways to ask for an estimate."""
    if value is None or value is False or isinstance(value, HessianUpdateStrategy):
        return None
    if isinstance(value, str):
        checks.require_choice(name, value, _SCHEMES)
        return None
    checks.require_callable(name, value)
    return value  # type: ignore[no-any-return]


def read_args(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def weakly(method: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A method for its own object to keep, without the cycle that would delay freeing it."""
    reference = weakref.WeakMethod(method)
    return lambda x: reference()(x)  # type: ignore[misc]


class VectorFunction:
    """Hands the user's functions a copy of x, and checks what they return.

    The results may be the user's own arrays: copy them before the next call.
    """

    def __init__(
        self,
        name: str,
        fun: Any,
        jac: Any,
        hess: Any,
        args: tuple[Any, ...],
        lower: Array,
        upper: Array,
    ) -> None:
        checks.require_callable(name, fun)
        self.name = name
        self.jac_name = f"the jac of {name}"
        self.hess_name = f"the hess of {name}"
        self.fun = fun
        self.jac = read_derivative(self.jac_name, jac)
        self.hess = None if hess is None else read_derivative(self.hess_name, hess)
        self.args = args
        self.lower, self.upper = lower, upper
        self.size = 0
        self.precision = 0.0
        self.differences = Differences(weakly(self.copied_values), lower, upper)

    def start(self, x: Array) -> Array:
        """The first evaluation, which reveals the number of values and their precision."""
        value = self.fun(x.copy(), *self.args)
        self.differences.precision = self.precision = precision_of(value)
        self.size = checks.as_real(f"the result of {self.name}", value).size
        return checks.returned_vector(self.name, value, self.size).copy()

    def values(self, x: Array) -> Array:
        return checks.returned_vector(self.name, self.fun(x.copy(), *self.args), self.size)

    def copied_values(self, x: Array) -> Array:
        return self.values(x).copy()

    def jacobian(self, x: Array, values: Array) -> Matrix:
        """Dense, CSR or an operator, as the user chose. `values` must be a copy, taken at x."""
        return checks.returned_matrix(
            self.jac_name, self.raw_jacobian(x, values), (self.size, x.size)
        )

    def raw_jacobian(self, x: Array, values: Array | None = None) -> Any:
        """Unchecked, for an `Assembly`. Only differences need `values`, a copy taken at x."""
        if self.jac is not None:
            return self.jac(x.copy(), *self.args)
        assert values is not None
        return self.differences(x, values)

    def hessian(self, x: Array, weights: Array) -> Matrix:
        """The Hessian of weights' fun. Requires that the user gave `hess`."""
        return checks.returned_matrix(
            self.hess_name, self.raw_hessian(x, weights), (x.size, x.size)
        )

    def raw_hessian(self, x: Array, weights: Array) -> Any:
        """As `hessian`, but unchecked."""
        assert self.hess is not None
        return self.hess(x.copy(), weights.copy())

    def check_jacobian(self, x: Array) -> None:
        if self.jac is not None and self.size:
            given = np.array(densify(self.jacobian(x, self.copied_values(x))))
            check_derivative(self.jac_name, given, self.differences, x)
