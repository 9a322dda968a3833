"""`solve_svi` beside PIQP on the extensive form and mpi-sppy's hedging, and how it scales.

Arguments choose among the sections games, farmer, scaling and parallel; the default is all.
"""

import multiprocessing
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import describe_machine, header, peak_megabytes, row, timed
from scipy import sparse
from scipy.optimize import linprog
from svi_problems import extensive_form

import hybridprox as hp
from hybridprox._experiments.game import Game, random_game

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import farmer as crops

PARALLEL_GAME = ("H", 5000, 10, 0)


def solve(game: Game, threads: int = 1, part: slice = slice(None), **keywords: Any) -> hp.Result:
    return hp.solve_svi(game.scenarios(part), game.stages, options={"threads": threads}, **keywords)


def games() -> None:
    columns = ("iterations", "seconds", "PIQP, seconds", "ratio", "error", "PIQP's error")
    header("5000 scenarios; errors are in the players' totals", "family", "seed", *columns)
    for family in "TH":
        for seed in range(3):
            game = random_game(family, 5000, 10, seed)
            ours, result = timed(partial(solve, game))
            x, theirs = extensive_form(game, 1e-6)
            exact = game.totals(solve(game, tol=1e-9, x0=result.x, w0=result.w).x)
            errors = (float(abs(game.totals(point) - exact).max()) for point in (result.x, x))
            row(family, seed, result.nit, ours, theirs, theirs / ours, *errors)


def farmer() -> None:
    import mpi_sppy_farmer

    scenarios = crops.scenarios(99)
    blocks = [s.constraints for s in scenarios]
    rows = sparse.hstack(
        [np.vstack([b.A[:, :3] for b in blocks]), sparse.block_diag([b.A[:, 3:] for b in blocks])]
    )
    upper = np.append([np.inf] * 3, np.tile(scenarios[0].bounds.ub[3:], 99))
    cost = np.append(crops.COST[:3], np.tile(crops.COST[3:] / 99, 99))
    exact = linprog(
        cost, -rows, -np.hstack([b.lb for b in blocks]), bounds=np.c_[0 * cost, upper]
    ).x[:3]
    header("The farmer, 99 scenarios", "solver", "seconds", "iterations", "error in acres")
    seconds, result = timed(partial(hp.solve_svi, scenarios, crops.STAGES), 2)
    row("hybridprox", seconds, result.nit, float(abs(result.x[0, :3] - exact).max()))
    seconds, iterations, acres = mpi_sppy_farmer.solve(scenarios, 1e-4, 200)
    row("mpi-sppy, at most 200 iterations", seconds, iterations, float(abs(acres - exact).max()))


def scaled_solve(count: int) -> tuple[int, float, float, int]:
    seconds, result = timed(partial(solve, random_game("T", count, 10, 0)))
    assert result.success
    return result.nit, seconds, 1e6 * seconds / count / result.nit, round(peak_megabytes())


def scaling() -> None:
    header("Family T", "scenarios", "iterations", "seconds", "microseconds a subproblem", "MB")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for count in (10**3, 10**4, 10**5):
            row(count, *pool.apply(scaled_solve, (count,)))


def rank() -> None:
    from mpi4py.MPI import COMM_WORLD as comm

    game = random_game(*PARALLEL_GAME)
    comm.Barrier()
    seconds, _ = timed(partial(solve, game, 1, slice(comm.rank, None, comm.size), comm=comm), 2)
    if comm.rank == 0:
        print(seconds)


def parallel() -> None:
    header("Family H, 5000 scenarios", "workers", "seconds", "speed-up")
    one, two = (timed(partial(solve, random_game(*PARALLEL_GAME), k), 2)[0] for k in (1, 2))
    command = [
        Path(sys.executable).with_name("mpiexec"),
        "-n",
        "2",
        sys.executable,
        __file__,
        "rank",
    ]
    ranks = float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])
    for name, seconds in (("one thread", one), ("two threads", two), ("two ranks", ranks)):
        row(name, seconds, one / seconds)


if __name__ == "__main__":
    if sys.argv[1:] != ["rank"]:
        describe_machine()
    for section in sys.argv[1:] or ("games", "scaling", "parallel", "farmer"):
        globals()[section]()
