"""`solve_svi` beside HiGHS and PIQP on the extensive form and mpi-sppy's hedging; how it scales.

Arguments choose among the sections smps, samples, hedging, games, kernel, scaling, parallel and
farmer; the default is all.
"""

import multiprocessing
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import SHARED, describe_machine, geometric_mean, header, peak_megabytes, row, timed
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog
from smps_problems import extensive_lp, highs, index, read, two_stage_error
from svi_problems import extensive_form

import hybridprox as hp
from hybridprox._papers.game import Game, random_game

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import farmer as crops

PARALLEL_GAME, PARALLEL_FILE = ("H", 5000, 10, 0), ("term20", 50)
SMPS = SHARED / "smps"
#: HiGHS is stopped after this many times our time.
PATIENCE = 3


def solve(game: Game, threads: int = 1, part: slice = slice(None), **keywords: Any) -> hp.Result:
    return hp.solve_svi(game.scenarios(part), game.stages, options={"threads": threads}, **keywords)


def solve_file(model: Any, threads: int = 1, **keywords: Any) -> hp.Result:
    return hp.solve_svi(model.scenarios, model.stages, options={"threads": threads}, **keywords)


def smps() -> None:
    """Neither reading the files nor building HiGHS's extensive form is timed."""
    columns = ("scenarios", "status", "method", "ms", "HiGHS, ms", "ratio", "relative error")
    header("SMPS files, by default", "problem", *columns)
    ratios = []
    for name, samples, optimum in index(SMPS):
        model = read(SMPS, name, samples)
        theirs, (_, value) = timed(partial(highs, extensive_lp(model.scenarios, model.stages)), 3)
        ours, result = timed(partial(solve_file, model), 3)
        error = abs(model.objective(result.x) / (optimum or value) - 1)
        ratios.append(ours / theirs)
        status = result.status.name
        row(name, model.count, status, result.method, 1e3 * ours, 1e3 * theirs, ratios[-1], error)
    row("geometric mean", *[""] * 5, geometric_mean(ratios), "")


def samples() -> None:
    columns = ("status", "seconds", "growth", "HiGHS's interior point", "its simplex", "KKT error")
    header("1000 samples, and the growth from 100", "problem", *columns)
    for name in ("term20", "ssn"):
        small, model = read(SMPS, name, 100), read(SMPS, name, 1000)
        base, _ = timed(partial(solve_file, small), 2)
        ours, result = timed(partial(solve_file, model))
        lp = extensive_lp(model.scenarios, model.stages)
        runs = [timed(partial(highs, lp, solver, PATIENCE * ours)) for solver in ("ipm", "simplex")]
        times = [t if status == "Optimal" else f"stopped at {t:.0f}" for t, (status, _) in runs]
        row(name, result.status.name, ours, ours / base, *times, two_stage_error(model, result))


def hedging() -> None:
    header("SMPS files by hedging, to 1e-4", "problem", "status", "iterations", "seconds", "error")
    times = []
    for name, count, optimum in index(SMPS):
        model = read(SMPS, name, count)
        seconds, result = timed(partial(solve_file, model, method="newton", tol=1e-4))
        optimum = optimum or highs(extensive_lp(model.scenarios, model.stages))[1]
        times.append(seconds)
        error = abs(model.objective(result.x) / optimum - 1)
        row(name, result.status.name, result.nit, seconds, error)
    row("geometric mean", "", "", geometric_mean(times), "")


def games() -> None:
    columns = ("seconds", "by hedging", "PIQP", "PIQP over default", "error", "PIQP's error")
    header("5000 scenarios; errors are in the players' totals", "family", "seed", *columns)
    for family in "TH":
        for seed in range(3):
            game = random_game(family, 5000, 10, seed)
            ours, result = timed(partial(solve, game))
            by_hedging, hedged = timed(partial(solve, game, method="newton"))
            x, theirs = extensive_form(game, 1e-6)
            exact = game.totals(solve(game, tol=1e-9, x0=hedged.x, w0=hedged.w).x)
            errors = (float(abs(game.totals(point) - exact).max()) for point in (result.x, x))
            row(family, seed, ours, by_hedging, theirs, theirs / ours, *errors)


def kernel() -> None:
    """Whether the stacked scenarios' own kernel earns its place beside the engine."""
    header("Hedging on family H, 500 scenarios", "form", "iterations", "ms an iteration")
    game = random_game("H", 500, 10, 0)
    stack, n = game.scenarios(), sum(game.stages)
    matrices, sums = stack._u[0].T @ stack._m @ stack._u[0], np.tile(np.eye(n // 2), 2)
    listed = [
        hp.Scenario(
            hp.Affine(M, q), 1 / 500, bounds=Bounds(0), constraints=LinearConstraint(sums, ub=caps)
        )
        for M, q, caps in zip(matrices, game.marginal(), game.capacity, strict=True)
    ]
    dense = hp.StackedScenarios(
        matrices, stack._q, stack._p, lower=0, groups=stack._groups, caps=game.capacity
    )
    for name, scenarios in (
        ("stacked, low rank", stack),
        ("stacked, dense", dense),
        ("engine", listed),
    ):
        call = partial(
            hp.solve_svi, scenarios, game.stages, method="newton", options={"threads": 1}
        )
        seconds, result = timed(call)
        row(name, result.nit, 1e3 * seconds / result.nit)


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
    seconds, result = timed(partial(hp.solve_svi, scenarios, crops.STAGES, method="newton"), 2)
    row("hybridprox, hedging", seconds, result.nit, float(abs(result.x[0, :3] - exact).max()))
    seconds, iterations, acres = mpi_sppy_farmer.solve(scenarios, 1e-4, 200)
    row("mpi-sppy, at most 200 iterations", seconds, iterations, float(abs(acres - exact).max()))


def scaled_solve(count: int) -> tuple[int, float, float, int]:
    seconds, result = timed(partial(solve, random_game("T", count, 10, 0), method="newton"))
    assert result.success
    return result.nit, seconds, 1e6 * seconds / count / result.nit, round(peak_megabytes())


def scaling() -> None:
    header(
        "Family T by hedging",
        "scenarios",
        "iterations",
        "seconds",
        "microseconds a subproblem",
        "MB",
    )
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for count in (10**3, 10**4, 10**5):
            row(count, *pool.apply(scaled_solve, (count,)))


def parallel_runs(threads: int, comm: Any = None) -> list[float]:
    part = slice(comm.rank, None, comm.size) if comm else slice(None)
    model = hp.read_smps(SMPS / f"{PARALLEL_FILE[0]}.sto", samples=PARALLEL_FILE[1], comm=comm)
    calls = (
        partial(solve, random_game(*PARALLEL_GAME), threads, part, method="newton", comm=comm),
        partial(solve_file, model, threads, method="newton", tol=1e-4, comm=comm),
    )
    return [timed(call, 3)[0] for call in calls]


def rank() -> None:
    from mpi4py.MPI import COMM_WORLD as comm

    times = parallel_runs(1, comm)
    if comm.rank == 0:
        print(*times)


def parallel() -> None:
    header("Hedging's speed-up", "problem", "one thread, seconds", "two threads", "two ranks")
    launcher = Path(sys.executable).with_name("mpiexec")
    command = [launcher, "-n", "2", sys.executable, __file__, "rank"]
    ranks = map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())
    names = ("family H, 5000 scenarios", "term20, 50 samples")
    for name, one, two, apart in zip(names, *map(parallel_runs, (1, 2)), ranks, strict=True):
        row(name, one, one / two, one / apart)


if __name__ == "__main__":
    if sys.argv[1:] != ["rank"]:
        describe_machine()
    if not SMPS.exists():
        sys.exit("The SMPS files are absent; see docs/development.md.")
    everything = ("smps", "samples", "hedging", "games", "kernel", "scaling", "parallel", "farmer")
    for section in sys.argv[1:] or everything:
        globals()[section]()
