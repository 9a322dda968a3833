"""`solve_qp` on the Maros-Meszaros problems beside five peers, and warm starts in control.

Arguments choose among the sections small, control and whole; the default is all. Section whole
takes about an hour, and draws a performance profile to build/qp_profile.png. Further arguments
name the solvers to run; the profile keeps the last times of the others.
"""

import json
import multiprocessing
import sys
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
from harness import SHARED, describe_machine, geometric_mean, header, row, timed
from qp_peers import SOLVERS
from qp_problems import QP, Masses, maros_meszaros

import hybridprox as hp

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


def control() -> None:
    header(
        "40 steps of control, ms a solve",
        "variables",
        "cold",
        "warm",
        "ratio",
        "largest difference",
    )
    for masses, horizon in ((6, 30), (12, 40), (20, 60)):
        plant, random = Masses(masses, horizon), np.random.default_rng(0)
        state = np.append(random.uniform(-2, 2, masses), np.zeros(masses))
        last, totals, difference = hp.solve_qp(**plant.problem(state).arguments()), np.zeros(2), 0.0
        for _ in range(40):
            state = (
                plant.a @ state
                + plant.b @ last.x[: plant.inputs]
                + 0.01 * random.standard_normal(2 * masses)
            )
            solve = partial(hp.solve_qp, **plant.problem(state).arguments())
            cold_seconds, cold = timed(solve)
            warm_seconds, last = timed(
                partial(solve, x0=plant.shifted(last.x), y0=plant.shifted(last.y))
            )
            assert cold.success and last.success
            totals += cold_seconds, warm_seconds
            difference = max(difference, float(abs(cold.x - last.x).max()))
        row(last.x.size, *(1e3 * totals / 40), totals[0] / totals[1], difference)


if __name__ == "__main__":
    describe_machine()
    for section in [name for name in sys.argv[1:] if name not in SOLVERS] or (
        "small",
        "control",
        "whole",
    ):
        globals()[section]()
