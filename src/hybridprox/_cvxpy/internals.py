"""Every name that we take from below CVXPY's top level, where it promises no stability."""

from typing import Any

try:
    import cvxpy.settings as keys
    from cvxpy import SolverError
    from cvxpy.constraints import Equality, Inequality, Zero
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import defines, utilities
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
except ImportError as error:
    raise ImportError("hybridprox.cvxpy needs CVXPY: pip install cvxpy") from error

#: CVXPY has `nlp=True` from version 1.9.
HAS_NLP = hasattr(defines, "SOLVER_MAP_NLP")
if HAS_NLP:
    from cvxpy.reductions.solvers.nlp_solvers.nlp_solver import NLPsolver, Oracles
else:
    NLPsolver = Oracles = object

__all__ = [
    "BEST_OF", "HAS_NLP", "NAME", "Equality", "Inequality", "NLPsolver", "Oracles", "QpSolver",
    "Solution", "SolverError", "Zero", "dual_values", "failure_solution", "keys",
    "register_nlp", "register_qp",
]  # fmt: skip

NAME = "HYBRIDPROX"
#: The key under which `best_of` writes the objective of each run into the best run's solution.
BEST_OF = "all_objs_from_best_of"


def dual_values(y: Any, constraints: list[Any]) -> dict[int, Any]:
    """The entries of y that belong to each constraint, by its id."""
    return dict(utilities.get_dual_values(y, utilities.extract_dual_value, constraints))


def _append(names: list[str]) -> None:
    """CVXPY's lists are in order of preference, so its own choice of a solver does not change."""
    if NAME not in names:
        names.append(NAME)


def register_qp(solver: Any) -> None:
    defines.SOLVER_MAP_QP.update({NAME: solver})
    _append(defines.QP_SOLVERS)
    _append(defines.INSTALLED_SOLVERS)


def register_nlp(solver: Any, variants: dict[str, dict[str, str]]) -> None:
    """`variants` holds further names of the solver, in lower case, with the keywords of each."""
    defines.SOLVER_MAP_NLP.update({NAME: solver})
    defines.NLP_SOLVER_VARIANTS.update({name: (NAME, words) for name, words in variants.items()})
    _append(defines.NLP_SOLVERS)
