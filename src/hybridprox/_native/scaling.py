"""Units for a problem whose matrices are known; see equilibration.f90."""

import ctypes
from dataclasses import dataclass

from .. import _core
from .._problem.types import Array, Matrix
from .records import view_of


@dataclass(frozen=True)
class Scaling:
    """The scaled problem has the variables x / variables, the rows `rows` g, and the
    operator `variables` F. Both are powers of 2, so scaling is exact."""

    variables: Array
    rows: Array
    #: The expected distance from the start to the solution, in the scaled variables.
    length: float


def equilibrate(
    matrix: Matrix, rows: Matrix, operator: Array, position: Array, lower: Array, upper: Array
) -> Scaling:
    """`matrix` is the Jacobian of F. `operator` and `position` are F, and x and the rows."""
    views, n = (view_of(matrix), view_of(rows)), operator.size
    scaling, length = _core.equilibrate(
        *map(ctypes.addressof, views), False, operator, position, lower, upper
    )
    return Scaling(scaling[:n], 1 / scaling[n:], length)
