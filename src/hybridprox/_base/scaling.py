"""Units for a problem whose matrices are known; see equilibration.f90."""

import ctypes
from dataclasses import dataclass

import numpy as np

from .. import _core
from .native import view_of
from .region import Region
from .types import Array, Matrix


@dataclass(frozen=True)
class Scaling:
    """The scaled problem has the variables x / variables, the rows `rows` g, and the
    operator `variables` F. Both are powers of 2, so scaling is exact."""

    variables: Array
    rows: Array
    #: The expected distance from the start to the solution, in the scaled variables.
    length: float


def equilibrate(top: Matrix, rows: Matrix, force: Array, g: Array, region: Region) -> Scaling:
    """`top` is the Jacobian of F; `force` and `g` are values at `region.start`."""
    views = view_of(top), view_of(rows)
    position = np.concatenate((region.start, g))
    unit, length = _core.equilibrate(
        *map(ctypes.addressof, views), False, force, position, *region.limits()
    )
    return Scaling(unit[: region.n], 1 / unit[region.n :], length)
