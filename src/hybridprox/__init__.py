"""Inexact hybrid proximal methods for convex programs, QPs and variational inequalities."""

from . import _moved
from ._convex.compiled import CompiledProblem
from ._convex.minimize import minimize, minimize_many
from ._convex.quadratic import QPSolver, solve_qp
from ._files.mps import read_mps
from ._files.nl import read_nl
from ._files.smps import read_smps
from ._result import Result, Status
from ._scipy import scipy_method
from ._stochastic.scenarios import Scenario, StackedScenarios
from ._stochastic.solve import solve_svi
from ._variational.operators import Affine
from ._variational.solve import solve_vi

__all__ = [
    "Affine",
    "CompiledProblem",
    "QPSolver",
    "Result",
    "Scenario",
    "StackedScenarios",
    "Status",
    "minimize",
    "minimize_many",
    "read_mps",
    "read_nl",
    "read_smps",
    "scipy_method",
    "solve_qp",
    "solve_svi",
    "solve_vi",
]

_moved.keep_old_names()
