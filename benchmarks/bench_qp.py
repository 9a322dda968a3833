"""`solve_qp` on the Maros-Meszaros and netlib problems, and `QPSolver` in loops, beside peers.

Arguments choose among the sections small, netlib, tiny, control, many and whole; the default is
all. Section whole takes about an hour, and draws a performance profile to build/qp_profile.png.
Further arguments name the solvers to run; the profile keeps the last times of the others.
"""

import json
import multiprocessing
import sys
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import qp_loops
import qp_problems
from harness import SHARED, describe_machine, geometric_mean, header, row, timed
from qp_peers import LP_SOLVERS, SOLVERS
from qp_problems import QP, maros_meszaros

SHIFT = 0.01


def attempt(solver: str, problem: QP, limit: float, pipe: Connection) -> None:
    call = SOLVERS[solver](problem, limit)
    pipe.send(None)
    seconds, (x, y, claim) = timed(call)
    if seconds < limit / 10:
        seconds = min(seconds, timed(call, 2)[0])
    pipe.send((seconds, problem.is_solved_by(x, y), claim))


def measure(solver: str, problem: QP, limit: float) -> tuple[float, bool]:
    """Seconds, infinite unless the answer is right; and whether the status is false.
    Each solve has a process of its own, since not every peer has a time limit."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(
        target=attempt, args=(solver, problem, limit, theirs)
    )
    process.start()
    theirs.close()
    ours.recv()
    seconds, right, claim = ours.recv() if ours.poll(1.1 * limit) else (np.inf, False, None)
    process.kill()
    process.join()
    return seconds if right and seconds <= limit else np.inf, claim is False or (
        bool(claim) and not right
    )


def compare(largest: float, limit: float) -> dict[str, list[float]]:
    if not (SHARED / "maros_meszaros").exists():
        sys.exit("The Maros-Meszaros problems are absent; see docs/development.md.")
    problems, times = maros_meszaros(SHARED / "maros_meszaros", largest), {}
    title = f"{len(problems)} problems, {limit:g} s each; a failure is charged that"
    header(title, "solver", "solved", "shifted geometric mean, ms", "false statuses", "not solved")
    for solver in [name for name in sys.argv if name in SOLVERS] or SOLVERS:
        times[solver], false = zip(
            *(measure(solver, p, limit) for p in problems.values()), strict=True
        )
        failed = [name for name, t in zip(problems, times[solver], strict=True) if t == np.inf]
        mean = 1e3 * geometric_mean(np.minimum(times[solver], limit), SHIFT)
        row(
            solver,
            len(problems) - len(failed),
            mean,
            sum(false),
            " ".join(failed) * (len(failed) < 9),
        )
    return times


def small() -> None:
    compare(5000, 2)


def whole() -> None:
    from matplotlib.figure import Figure

    saved = Path(__file__).parents[1] / "build" / "qp_times.json"
    times = (json.loads(saved.read_text()) if saved.exists() else {}) | compare(np.inf, 30)
    saved.parent.mkdir(exist_ok=True)
    saved.write_text(json.dumps(times))
    best, factors = np.min(list(times.values()), axis=0), np.geomspace(1, 1000, 200)
    labels = {"xlabel": "time, as a multiple of the best solver's", "ylabel": "problems solved"}
    axes = Figure(layout="constrained").add_subplot(xscale="log", **labels)
    for solver, own in times.items():
        axes.step(
            factors, [(np.isfinite(own) & (own <= f * best)).sum() for f in factors], label=solver
        )
    axes.legend()
    axes.figure.savefig(saved.with_name("qp_profile.png"), dpi=90)


def netlib() -> None:
    for kind in ("feasible", "infeasible"):
        problems = qp_problems.netlib(SHARED / "netlib", kind)
        title = f"{len(problems)} {kind} netlib LPs; times are over those that a solver gets right"
        header(title, "solver", "right", "geometric mean, ms", "over HiGHS's", "missed")
        times: dict[str, dict[str, float]] = {name: {} for name in LP_SOLVERS}
        for name, problem in problems.items():
            for solver, prepare in LP_SOLVERS.items():
                seconds, (x, y, claim) = timed(call := prepare(problem, 10))
                if problem.is_solved_by(x, y) if kind == "feasible" else claim is False:
                    times[solver][name] = min(seconds, timed(call, 1 + (seconds < 0.1))[0])
        for solver, own in times.items():
            both = own.keys() & times["HiGHS"].keys()
            ratio = geometric_mean(own[name] / times["HiGHS"][name] for name in both)
            missed = " ".join(name for name in problems if name not in own)
            row(solver, len(own), 1e3 * geometric_mean(own.values()), ratio, missed)


def tiny() -> None:
    hessian, rows, q, h = qp_problems.dense_controller(10, 10, 1)
    problem = QP(hessian, q[0], rows, h[0] - np.inf, h[0], -np.ones(10), np.ones(10))
    header("A QP with 10 variables and 10 rows, set-up and solve", "solver", "ms")
    for solver in ("hybridprox", "PIQP"):
        row(solver, 1e3 * timed(SOLVERS[solver](problem, 1e9), 300)[0])


if __name__ == "__main__":
    describe_machine()
    for section in [name for name in sys.argv[1:] if name not in SOLVERS] or (
        "small",
        "netlib",
        "tiny",
        "control",
        "many",
        "whole",
    ):
        {**globals(), "control": qp_loops.control, "many": qp_loops.many}[section]()
