"""The square complementarity problem in an NL model.

A row with a partner is F of that variable. The other rows must be equations, as many as the
variables that are neither paired nor fixed, and go to those in any order. A writer may have put an
auxiliary variable h in place of an expression e, as "h complements x" and "h = e". Those are
taken out again, since they double the problem and hide its diagonal.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from .._native.tape import Expressions, Tape
from .._problem.types import Array, Indices, Matrix
from .._result import Result, Status
from .._variational.solve import solve_vi


class Complementarity:
    """F = weights (rows - right sides), in the variables that are kept."""

    def __init__(
        self, rows: Expressions, partners: Indices, bounds: Bounds, lower: Array, upper: Array
    ) -> None:
        self._tape, self._bounds, n = Tape(rows), bounds, rows.n
        is_plain = (partners < 0) & (np.isfinite(lower) | np.isfinite(upper))
        if (wrong := np.flatnonzero(is_plain & (lower < upper))).size:
            raise ValueError(
                f"row {wrong[0]} is an inequality with no complementary variable; pair it with "
                "its multiplier"
            )
        self._right_sides = np.where(is_plain, lower, 0)
        #: For each variable, the row that gives its F, or -1; and that row's weight.
        self._row, self._weight = np.full(n, -1), np.ones(n)
        self._row[partners[partners >= 0]] = np.flatnonzero(partners >= 0)
        self._eliminate_auxiliaries(rows, partners, is_plain)
        is_plain[self._definitions] = False
        is_unpaired = (self._row < 0) & (bounds.lb < bounds.ub)
        is_unpaired[self._auxiliaries] = False
        self._unpaired, equations = np.flatnonzero(is_unpaired), np.flatnonzero(is_plain)
        if equations.size != self._unpaired.size:
            raise ValueError(
                f"the complementarity problem is not square: {equations.size} equations have no "
                f"variable, and {self._unpaired.size} variables have no equation"
            )
        self._row[self._unpaired] = equations
        self._kept = np.flatnonzero((self._row >= 0) & (bounds.lb < bounds.ub))

    def _eliminate_auxiliaries(self, rows: Expressions, partners: Indices, is_plain: Any) -> None:
        """Each is free and unpaired, and occurs twice, linearly: alone in a row with a partner,
        and in an equation."""
        n, operands, bounds = rows.n, rows.operands, self._bounds
        uses = np.bincount(operands.indices, minlength=n)[:n]
        top = sparse.csr_array(operands[2 * rows.roots])
        columns = sparse.csc_array(top[:, :n])
        is_free = (bounds.lb == -np.inf) & (bounds.ub == np.inf) & (self._row < 0)
        auxiliaries = np.flatnonzero(is_free & (uses == 2) & (np.diff(columns.indptr) == 2))
        places = columns.indptr[auxiliaries] + np.array([[0], [1]])
        places = np.where(partners[columns.indices[places[0]]] >= 0, places, places[::-1])
        (pair, equation), (c, a) = columns.indices[places], columns.data[places]
        is_alone = (np.diff(top.indptr) == 1) & (rows.constants[2 * rows.roots] == 0)
        valid = (partners[pair] >= 0) & is_alone[pair] & is_plain[equation]
        valid &= np.bincount(equation[valid], minlength=partners.size)[equation] == 1
        self._auxiliaries, self._definitions = auxiliaries[valid], equation[valid]
        self._slopes = a[valid]
        self._row[partners[pair[valid]]] = self._definitions
        self._weight[partners[pair[valid]]] = -(c / a)[valid]

    def solve(
        self, x0: Array, variable_names: list[str], row_names: list[str], given: dict[str, Any]
    ) -> Result:
        kept, tape, bounds = self._kept, self._tape, self._bounds
        x = np.clip(x0, bounds.lb, bounds.ub)
        x[self._auxiliaries] = 0
        if not kept.size:
            raise ValueError("every variable of the complementarity problem is fixed")
        row, weight = self._row[kept], self._weight[kept]
        selection = _Selection(tape.jacobian(x), row, kept, weight)

        def whole(part: Array) -> Array:
            x[kept] = part
            return x

        names = [variable_names[j] for j in kept]
        for place in np.searchsorted(kept, self._unpaired):
            names[place] = row_names[row[place]]
        result = solve_vi(
            lambda part: weight * (tape.values(whole(part)) - self._right_sides)[row],
            x[kept],
            jac=lambda part: selection(tape.jacobian(whole(part))),
            bounds=Bounds(bounds.lb[kept], bounds.ub[kept]),
            names=names,
            **given,
        )
        values = tape.values(whole(result.x)) - self._right_sides
        unpaired = np.searchsorted(kept, self._unpaired)
        if (
            result.success
            and result.z[unpaired].any()
            and (violated := self._violated(x, values, given["tol"] or 1e-6)).any()
        ):
            name = names[unpaired[violated.argmax()]]
            message = (
                f"The equation {name} does not hold, since a variable without a complementary "
                "row has reached its bound. Pair each bounded variable with its own row."
            )
            result.update(status=Status.STALLED, success=False, message=message)
        x[self._auxiliaries] = -values[self._definitions] / self._slopes
        z = np.where(self._row >= 0, -self._weight * values[self._row], 0)
        z[kept] = result.z
        for key in {"certificate", "equation_residuals"} & result.keys():
            result[key] = np.bincount(kept, result[key], x.size)
        result.update(x=x, y=np.zeros(values.size), z=z)
        return result

    def _violated(self, x: Array, values: Array, tol: float) -> Any:
        """For each unpaired variable, whether its equation fails."""
        equations = self._row[self._unpaired]
        terms = (abs(self._tape.jacobian(x)) @ abs(x) + abs(self._right_sides))[equations]
        return abs(values[equations]) > tol * np.minimum(terms, 1 + tol * terms)


class _Selection:
    """Some rows and columns of matrices with one pattern, and a weight for each row."""

    def __init__(self, matrix: Matrix, rows: Indices, columns: Indices, weights: Array) -> None:
        places = sparse.csr_array(
            (np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr), matrix.shape
        )[rows][:, columns]
        self._sources, self._matrix = places.data - 1, places.astype(float)
        self._weights = np.repeat(weights, np.diff(places.indptr))

    def __call__(self, matrix: Matrix) -> Matrix:
        """Overwrites its last result."""
        self._matrix.data[:] = matrix.data[self._sources] * self._weights
        return self._matrix
