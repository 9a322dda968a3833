"""Inexact hybrid proximal methods for convex programs, QPs and variational inequalities."""

from ._base.result import Result, Status
from ._convex.compiled import CompiledProblem
from ._convex.minimize import minimize, minimize_many
from ._scipy import scipy_method

__all__ = ["CompiledProblem", "Result", "Status", "minimize", "minimize_many", "scipy_method"]
