"""Times one solver on the published complementarity problems: mcp_timing.py SOLVER FOLDER.

SOLVER is hybridprox or one of PETSc's VI solvers. It prints lines of JSON: the solver's file, then
for each model the seconds and the natural residual from each start. `bench_mcp.py` runs it in the
interpreter that has the solver, so each solver is imported only when it is asked for.
"""

import json
import sys
import time
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

TIME_LIMIT, REPEATS, REPEAT_BELOW = 10.0, 5, 0.5


def hybridprox(model: Any, start: Any) -> Any:
    from scipy.optimize import Bounds

    from hybridprox import solve_vi

    bounds, options = Bounds(model.lower, model.upper), {"time_limit": TIME_LIMIT}
    return solve_vi(model.F, start, jac=model.jac, bounds=bounds, options=options).x


@cache
def pattern(model: Any) -> tuple[Any, Any, Any]:
    """The Jacobian's rows, with the whole diagonal, which PETSc requires."""
    rows = model.jac(model.starts[0]).tocsr()
    rows.data[:] = 1
    rows = rows + sparse.identity(model.n, format="csr")
    return rows.indptr, rows.indices, rows.data


def petsc(model: Any, start: Any, kind: str) -> Any:
    from petsc4py import PETSc

    def function(snes: Any, x: Any, value: Any) -> None:
        value.array[:] = model.F(x.array_r)

    def jacobian(snes: Any, x: Any, matrix: Any, preconditioner: Any) -> None:
        rows = model.jac(x.array_r).tocsr()
        matrix.zeroEntries()
        matrix.setValuesCSR(rows.indptr, rows.indices, rows.data)
        matrix.assemble()

    matrix = PETSc.Mat().createAIJ((model.n, model.n), csr=pattern(model))
    x, lower, upper = (
        PETSc.Vec().createWithArray(np.clip(v, PETSc.NINFINITY, PETSc.INFINITY))
        for v in (start, model.lower, model.upper)
    )
    snes = PETSc.SNES().create()
    snes.setType(kind)
    snes.setFunction(function, x.duplicate())
    snes.setJacobian(jacobian, matrix)
    snes.setVariableBounds(lower, upper)
    snes.setTolerances(atol=1e-7, rtol=0, stol=0, max_it=200)
    snes.getKSP().setType("preonly")
    snes.getKSP().getPC().setType("lu")
    snes.getKSP().getPC().setFactorSolverType("umfpack")  # PETSc's own LU does not pivot
    with suppress(PETSc.Error):  # a failure shows in the residual
        snes.solve(None, x)
    return x.array.copy()


def measure(solver: str, model: Any, start: Any) -> tuple[float, float]:
    """The shortest time of a few runs, and the residual."""
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < REPEAT_BELOW:
        began = time.perf_counter()
        x = hybridprox(model, start) if solver == "hybridprox" else petsc(model, start, solver)
        times.append(time.perf_counter() - began)
    return min(times), model.residual(x)


if __name__ == "__main__":
    solver, folder = sys.argv[1:]
    sys.path.append(folder)
    from load import NAMES, load

    package = import_module("hybridprox" if solver == "hybridprox" else "petsc4py.PETSc")
    print(json.dumps(package.__file__))
    for name in NAMES:
        model = load(name)
        print(json.dumps([name, [measure(solver, model, start) for start in model.starts]]))
