"""The four-stage financial planning problem of Birge and Louveaux.

Under `mpiexec -n 2 python financial_planning.py --mpi`, each rank holds half of the scenarios.
"""

import itertools
import sys

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

import hybridprox as hp

#: Stocks and bonds at three dates; then the surplus and the shortfall against a goal of 80.
STAGES = [2, 2, 2, 2]
COST = np.array([0, 0, 0, 0, 0, 0, -1, 4])
RETURNS = {"up": (1.25, 1.14), "down": (1.06, 1.12)}


def scenario(path: tuple[str, ...]) -> hp.Scenario:
    rows = np.kron(np.eye(4), [1.0, 1.0])
    rows[3, 7] = -1
    for date, market in enumerate(path):
        rows[date + 1, 2 * date : 2 * date + 2] -= RETURNS[market]
    wealth = [55, 0, 0, -80]
    return hp.Scenario(
        hp.Affine(np.zeros((8, 8)), COST),
        1 / 8,
        bounds=Bounds(0),
        constraints=LinearConstraint(rows, wealth, wealth),
        history=path[:2],
    )


SCENARIOS = [scenario(path) for path in itertools.product(RETURNS, repeat=3)]

if __name__ == "__main__":
    if "--mpi" in sys.argv:
        from mpi4py.MPI import COMM_WORLD as comm

        result = hp.solve_svi(SCENARIOS[comm.rank :: comm.size], STAGES, comm=comm)
    else:
        result = hp.solve_svi(SCENARIOS, STAGES)
    print(result.status.name, "first holdings", result.x[0, :2])
