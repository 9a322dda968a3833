"""The records and enumerations of convex/records.f90, which describes each field."""

from enum import IntEnum

import numpy as np

from .._native.declarations import enumeration, flat_fields, mirrors_enumeration, structure
from .._problem.options import UNLIMITED as UNLIMITED


@mirrors_enumeration("dense_jacobian", "_jacobian")
class JacobianForm(IntEnum):
    DENSE = 0
    SPARSE = 1
    OPERATOR = 2


@mirrors_enumeration("inner_lbfgsb", "inner_")
class Inner(IntEnum):
    LBFGSB = 0
    SQP = 1
    INTERIOR_POINT = 2


class ProblemRecord(structure("problem_t")):  # type: ignore[misc]
    """The program."""


class Settings(structure("settings_t")):  # type: ignore[misc]
    """How its subproblems are solved."""


Wolfe = structure("wolfe_t")

#: `progress_t`, flat: `primal` is its `residuals%primal`, and `best_primal` that of `best`.
PROGRESS = np.dtype(
    [
        (name.replace("residuals.", "").replace(".", "_"), kind)
        for name, kind in flat_fields("progress_t")
    ],
    align=True,
)
#: The names of the arrays with an entry for each variable, and for each row, in their order.
BY_VARIABLE, BY_ROW = (
    [name.removesuffix("_slot") for name in enumeration(first) if name.endswith("_slot")]
    for first in ("x_slot", "y_slot")
)
