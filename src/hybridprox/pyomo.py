"""A Pyomo solver for continuous LPs, QPs, nonlinear programs and complementarity models.

Importing this module registers `SolverFactory("hybridprox")`, which solves in this process.
"""

import re
import time
from collections.abc import Mapping
from importlib import metadata
from typing import Any

try:
    import pyomo.environ  # noqa: F401  (registers the writers)
    from pyomo.core.base.PyomoModel import ModelSolutions
    from pyomo.opt import OptSolver, SolverFactory
except ImportError as error:
    raise ImportError("hybridprox.pyomo needs Pyomo: pip install pyomo") from error

from ._problem.checks import require_flag
from ._problem.options import read_tol
from ._pyomo.results import solver_results
from ._pyomo.translate import translate

__all__ = ["HybridProx"]


class HybridProx(OptSolver):  # type: ignore[misc]
    """What `SolverFactory("hybridprox")` returns. Its `options` apply to every solve."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"type": "hybridprox", **keywords})

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", metadata.version("hybridprox"))[:3]))

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        load_solutions: bool = True,
        symbolic_solver_labels: bool = True,
        keepfiles: bool = False,
    ) -> Any:
        """Solves a model or a block, and returns Pyomo's `SolverResults`.

        `options` holds `tol`, `method`, `relax`, and the options of the solver that the model
        needs. The last two arguments change nothing: messages always use the model's names, and
        no file is written.
        """
        began = time.perf_counter()
        given = {**self.options, **(options or {})}
        tol, method = read_tol(given.pop("tol", None)), given.pop("method", None)
        relax = given.pop("relax", False)
        require_flag("options['relax']", relax)
        if tee:
            given["disp"] = True
        if timelimit is not None:
            given["time_limit"] = timelimit
        translation = translate(model, relax)
        result = translation.model.solve(tol=tol, method=method, options=given)
        results = solver_results(translation, result, time.perf_counter() - began)
        if load_solutions:
            solutions = model.solutions if hasattr(model, "solutions") else ModelSolutions(model)
            solutions.load_from(results)
            results.solution.clear()
        return results


SolverFactory.register("hybridprox", doc="Hybrid proximal methods, in process")(HybridProx)
