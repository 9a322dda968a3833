"""Mirrors of the records and enumerations in fortran/convex, where each field is described."""

import ctypes
from enum import IntEnum
from typing import Any

import numpy as np

from .._base.native import HostRecord, Lapack, MatrixView


class Criterion(IntEnum):
    SUMMABLE = 0
    SUMMABLE_RELATIVE = 1
    HYBRID = 2
    SIMPLIFIED = 3
    PROJECTION = 4
    CLASSICAL = 5
    ECKSTEIN_SILVA = 6


class JacobianForm(IntEnum):
    DENSE = 0
    SPARSE = 1
    OPERATOR = 2


class Inner(IntEnum):
    LBFGSB = 0
    BFGS = 1
    HESSIAN = 2
    CONSTANT = 3


class Outcome:
    """How a subproblem ended. Plain integers, which NumPy compares fastest."""

    ACCEPTED = 0
    UNACCEPTED = 1
    SOLVED = 2
    NOT_FINITE = 3
    OUT_OF_EVALUATIONS = 4
    OUT_OF_TIME = 5
    ABORTED = 6
    OUT_OF_MEMORY = 7
    # Only the outer loop sets the rest.
    INFEASIBLE = 8
    UNBOUNDED = 9
    STALLED = 10
    STOPPED = 11


def _fields(kind: Any, names: str) -> tuple[tuple[str, Any], ...]:
    return tuple((name, kind) for name in names.split())


class ProblemRecord(ctypes.Structure):
    _fields_ = (
        *_fields(ctypes.c_int, "n m m_nonlinear jacobian_form bounded"),
        *_fields(ctypes.c_void_p, "objective constraints user_data q"),
        *_fields(ctypes.c_void_p, "lower upper row_lower row_upper scale"),
        *_fields(ctypes.c_double, "length precision"),
        *_fields(MatrixView, "linear jacobian hessian"),
        ("host", HostRecord),
        ("lapack", Lapack),
    )


class Settings(ctypes.Structure):
    _fields_ = (
        *_fields(ctypes.c_int, "criterion inner memory threads max_inner"),
        *_fields(ctypes.c_int, "proximal restart unit_step scaled sparse known_optimum thorough"),
        ("max_evaluations", ctypes.c_int64),
        *_fields(ctypes.c_double, "tol f_star f_tolerance sufficient_decrease flat_enough"),
        ("cautious", ctypes.c_bool),
    )


PROGRESS = np.dtype(
    [
        *_fields(np.float64, "f gradient_noise c gamma kappa curvature sensitivity"),
        *_fields(np.float64, "largest_gradient largest_x first_x home_gradient"),
        *_fields(np.float64, "residual primal dual gap slackness"),
        *_fields(np.float64, "best_f best_residual best_primal best_dual best_gap"),
        *_fields(np.int64, "evaluations minimizations inner_iterations updates outcome"),
    ]
)

UNLIMITED = 2**62
