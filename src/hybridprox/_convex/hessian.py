"""The Hessian of the Lagrangian f + y'g: what the user gave, and estimates of the rest."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._problem import checks, matrices
from .._problem.assembly import Assembly
from .._problem.functions import VectorFunction
from .._problem.hessian_estimate import DISTANCES, Estimate, generic_step
from .._problem.hessian_patterns import read_sparsity, short_row_products
from .._problem.hessian_sources import GivenHessian, Gradients, Products, combine_rows
from .._problem.region import Region
from .._problem.types import Array, Matrix
from .objective import Objective

#: Dense algebra is the faster up to TINY variables, or if this share of the entries is nonzero.
TINY, FULL = 30, 0.25


class LagrangianHessian:
    """`sparsity` is the user's `hess_sparsity` or None, x is inside the bounds, and `scale` holds
    the variables' typical sizes.

    A source whose first derivatives are finite differences is omitted even if the pattern
    is given, since each colour would cost n calls and keep few digits.
    """

    def __init__(
        self, objective: Objective, region: Region, sparsity: Any, x: Array, scale: Array
    ) -> None:
        self.region, n = region, region.n
        self._sparsity = None if sparsity is None else read_sparsity(sparsity, n)
        #: Whether the result is a CSR matrix, and not an ndarray.
        self.sparse = n > TINY
        #: For f and then each row, 1 if its curvature is left out. A call updates it in place if it
        #: finds that a pattern is no longer sparse.
        self.is_omitted = np.zeros(1 + region.m)
        self.has_been_nan = False
        self._weights = np.ones(1 + region.m)
        self._given: list[GivenHessian] = []
        self._estimates: list[Estimate] = []
        self._assembly = Assembly((n, n), symmetric=True)
        # Entries often vanish at the start, and with them the signs of a missing triangle.
        random = np.random.default_rng(0)
        point = region.clip(x + generic_step(region, x, scale, random, DISTANCES[0]))
        self._add_objective(objective, point)
        first = 1
        for rows in region.nonlinear:
            weights = random.uniform(0.5, 1, rows.size)
            self._add_rows(rows, slice(first, first + rows.size), point, weights)
            first += rows.size
        self._find_patterns(x, scale)

    @property
    def is_empty(self) -> bool:
        """Whether no part is given or has a pattern, not even one of zeros that may fill in."""
        return not self._given and all(each.colouring is None for each in self._estimates)

    @property
    def has_products(self) -> bool:
        """Whether some curvature is left out, and `multiply` has all of that."""
        left = sum(np.count_nonzero(~estimate.has_pattern) for estimate in self._estimates)
        return bool(0 < left == self.is_omitted.sum())

    def _add_objective(self, objective: Objective, point: Array) -> None:
        span = slice(0, 1)
        if objective.has_hessian:
            name = "hessp" if objective.hess is None else "hess"
            self._add_given(name, lambda x, _: objective.raw_hessian(x), span, point, np.ones(1))
        elif objective.by_differences:
            self.is_omitted[span] = 1
        else:
            source = Gradients("jac", objective.gradient_only, span, lambda: objective.precision)
            self._estimates.append(Estimate(source, self.region, self._sparsity))

    def _add_rows(self, rows: VectorFunction, span: slice, point: Array, weights: Array) -> None:
        if rows.hess is not None:
            self._add_given(rows.hess_name, rows.raw_hessian, span, point, weights)
        elif rows.jac is None:
            self.is_omitted[span] = 1
        else:
            source = Gradients(rows.jac_name, rows.raw_jacobian, span, lambda: rows.precision)
            self._estimates.append(Estimate(source, self.region, self._sparsity))

    def _add_given(
        self,
        name: str,
        function: Callable[[Array, Array], Any],
        span: slice,
        point: Array,
        weights: Array,
    ) -> None:
        raw, n = function(point, weights), point.size
        if isinstance(raw, LinearOperator):
            source = Products(name, function, span)
            self._estimates.append(Estimate(source, self.region, self._sparsity))
            return
        self._given.append(GivenHessian(name, function, span))
        raw = self._given[-1].checked(raw, weights, n)
        if isinstance(raw, np.ndarray) and np.count_nonzero(raw) >= FULL * n * n:
            self.sparse = False

    def _find_patterns(self, x: Array, scale: Array) -> None:
        """The rows come first, since f often couples the same variables as they do."""
        varying: list[Matrix] = []
        for estimate in reversed(self._estimates):
            estimate.sample(x, scale)
            guess = None
            if estimate.source.span.start == 0 and varying and self._sparsity is None:
                guess = short_row_products(matrices.stack(varying))
            elif estimate.varying is not None:
                varying.append(estimate.varying)
            estimate.find_pattern(guess)
            self._record(estimate)

    def _record(self, estimate: Estimate) -> None:
        self.is_omitted[estimate.source.span] = ~estimate.has_pattern

    def __call__(
        self, x: Array, y: Array, gradient: Array, jacobian: Matrix, scale: Array
    ) -> Matrix:
        """Both triangles of the part that is not omitted, which the next call may overwrite.

        `gradient` is that of f at x, and `jacobian` that of the nonlinear rows, dense or CSR.
        """
        n, parts = x.size, []
        self._weights[1:] = y
        for estimate in self._estimates:
            span = estimate.source.span
            base = _first_derivatives(span, gradient, jacobian)
            matrix = estimate(x, self._weights[span], scale, *base)
            self._record(estimate)
            if matrix is not None:
                parts.append((0, estimate.source.name, matrix))
        for given in self._given:
            weights = self._weights[given.span]
            parts.append((0, given.name, given.checked(given.function(x, weights), weights, n)))
        if self.sparse:
            total = self._assembly(parts)
            values = total.data
        else:
            values = total = _dense_sum(parts, n)
        # An infinite curvature, as of x log x at 0, leaves the choice of step to the line search.
        if not np.isfinite(values).all():
            self.has_been_nan |= bool(np.isnan(values).any())
            values[~np.isfinite(values)] = 0
        return total

    def multiply(
        self, x: Array, y: Array, gradient: Array, jacobian: Matrix, scale: Array, p: Array
    ) -> Array:
        """The product of p with the part of the Hessian that is left out."""
        self._weights[1:] = y
        total = np.zeros(x.size)
        for estimate in self._estimates:
            source = estimate.source
            weights = self._weights[source.span] * ~estimate.has_pattern
            if not weights.any():
                continue
            if isinstance(source, Products):
                total += source.at(x, weights)(p)
            else:
                rows, first = _first_derivatives(source.span, gradient, jacobian)
                base = combine_rows(rows, weights, first)
                total += source.product(x, weights, scale, self.region, base, p)
        total[~np.isfinite(total)] = 0
        return total


def _first_derivatives(span: slice, gradient: Array, jacobian: Matrix) -> tuple[Matrix, int]:
    """A matrix that holds those of f or of some rows, and the first of them in it."""
    return (jacobian, span.start - 1) if span.start else (gradient[None], 0)


def _dense_sum(parts: list[tuple[int, str, Matrix]], n: int) -> Array:
    total = np.zeros((n, n))
    with np.errstate(invalid="ignore", over="ignore"):
        for _, name, raw in parts:
            total += checks.returned_matrix(name, matrices.densify(raw), (n, n))
        return np.ascontiguousarray(0.5 * (total + total.T))
