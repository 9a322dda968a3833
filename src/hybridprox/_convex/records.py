"""Mirrors of the records and enumerations in fortran/convex, where each field is described."""

import ctypes
from enum import IntEnum
from typing import Any

import numpy as np

from .._native.lapack import Lapack
from .._native.records import HostRecord, MatrixView


class JacobianForm(IntEnum):
    DENSE = 0
    SPARSE = 1
    OPERATOR = 2


class Inner(IntEnum):
    LBFGSB = 0
    BFGS = 1
    HESSIAN = 2


def _fields(kind: Any, names: str) -> tuple[tuple[str, Any], ...]:
    return tuple((name, kind) for name in names.split())


class ProblemRecord(ctypes.Structure):
    _fields_ = (
        *_fields(ctypes.c_int, "n m m_nonlinear jacobian_form bounded estimated has_bend"),
        ("keeps_rows", ctypes.c_int),
        *_fields(ctypes.c_void_p, "objective constraints user_data lower upper"),
        ("precision", ctypes.c_double),
        *_fields(MatrixView, "linear jacobian hessian"),
        ("host", HostRecord),
        ("lapack", Lapack),
    )


class Settings(ctypes.Structure):
    _fields_ = (
        *_fields(ctypes.c_int, "criterion inner memory threads max_inner"),
        *_fields(ctypes.c_int, "proximal restart unit_step scaled own_scales lifts sparse"),
        *_fields(ctypes.c_int, "known_optimum thorough only_test is_feasible has_reference"),
        ("max_evaluations", ctypes.c_int64),
        *_fields(ctypes.c_double, "tol f_star f_tolerance sufficient_decrease flat_enough"),
        ("cautious", ctypes.c_bool),
    )


PROGRESS = np.dtype(
    [
        *_fields(np.float64, "f f_noise feasible_f c gamma kappa length curvature travel"),
        *_fields(np.float64, "primal dual gap usual backward attainable excused"),
        *_fields(np.float64, "miss least_miss slackness gate best_f"),
        *_fields(np.float64, "best_primal best_dual best_gap best_usual best_backward"),
        *_fields(np.float64, "best_attainable best_excused best_merit at_start goal"),
        *_fields(np.int64, "evaluations minimizations inner_iterations updates outcome"),
        *_fields(np.int64, "revisions scaled_at"),
    ]
)

UNLIMITED = 2**62
