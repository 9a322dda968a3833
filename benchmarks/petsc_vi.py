"""Times PETSc's VI solvers on a saved LCP. Run by the interpreter that has petsc4py."""

import sys
import time
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse


def solve(
    matrix: Any, data: Any, kind: str, dense: bool, linear: tuple[str, str]
) -> tuple[float, Any]:
    if dense:
        jacobian = PETSc.Mat().createDense(matrix.shape, array=matrix.toarray())
    else:
        jacobian = PETSc.Mat().createAIJ(
            matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data)
        )
    jacobian.assemble()
    pristine = jacobian.copy()
    x, q, lower, upper = (
        PETSc.Vec().createWithArray(np.array(v))
        for v in (data["x0"], data["q"], data["lower"], np.full(matrix.shape[0], PETSc.INFINITY))
    )
    began = time.perf_counter()
    snes = PETSc.SNES().create()
    snes.setType(kind)
    snes.setFunction(lambda snes, x, f: pristine.multAdd(x, q, f), x.duplicate())
    snes.setJacobian(lambda snes, x, j, p: pristine.copy(j), jacobian)
    snes.setVariableBounds(lower, upper)
    snes.setTolerances(atol=1e-8, rtol=0, stol=0, max_it=200)
    snes.getKSP().setType(linear[0])
    snes.getKSP().getPC().setType(linear[1])
    snes.solve(None, x)
    return time.perf_counter() - began, x.array.copy()


if __name__ == "__main__":
    saved = np.load(sys.argv[1])
    csr = sparse.csr_matrix((saved["data"], saved["indices"], saved["indptr"]))
    is_dense = csr.nnz > csr.shape[0] ** 2 / 2
    for name in ("vinewtonrsls", "vinewtonssls"):
        for pair in [("preonly", "lu")] + [("gmres", "ilu")] * (not is_dense):
            try:
                seconds, point = min(
                    (solve(csr, saved, name, is_dense, pair) for _ in range(3)),
                    key=lambda run: run[0],
                )
            except PETSc.Error:
                continue
            residual = abs(np.minimum(point - saved["lower"], csr @ point + saved["q"])).max()
            print(f"PETSc {name} {pair[1]},{seconds},{residual}")
