"""`solve_vi` on mixed complementarity problems, most of them not monotone.

Solved means a natural residual of at most 1e-6, whatever the status. The sections are published,
perturbed, shuffled, shocks and times; the default is all. PETSc comes from Debian's
python3-petsc4py-real and python3-scipy.
"""

import argparse
import glob
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from statistics import median
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import Mock

import casadi
import numpy as np
from economies import SHOCKS, economies
from harness import SHARED, describe_machine, geometric_mean, header, row
from mcp_timing import TIME_LIMIT
from scipy import sparse
from scipy.optimize import Bounds

import hybridprox as hp
from hybridprox._problem.types import Array

FOLDER, TOL, SEEDS = SHARED / "mcp", 1e-6, range(3)
SECTIONS = ("published", "perturbed", "shuffled", "shocks", "times")
COLUMNS = ("solved", "share", "median calls of F", "of its Jacobian", "not solved")
#: For each model, the seconds and the residual from each start.
Times = dict[str, Array]


class Run(NamedTuple):
    name: str
    solved: bool
    values: int
    jacobians: int


@cache
def models() -> dict[str, Any]:
    sys.path.append(str(FOLDER))
    from load import NAMES, load

    return {name: load(name) for name in NAMES}


def solve(name: str, model: Any, start: Array) -> Run:
    F, jac = Mock(wraps=model.F), Mock(wraps=model.jac)
    bounds, options = Bounds(model.lower, model.upper), {"time_limit": TIME_LIMIT}
    result = hp.solve_vi(F, start, jac=jac, bounds=bounds, options=options)
    return Run(name, model.residual(result.x) <= TOL, F.call_count, jac.call_count)


def summarize(label: str, runs: Iterable[Run]) -> None:
    runs = list(runs)
    failures = Counter(run.name for run in runs if not run.solved)
    solved = len(runs) - failures.total()
    row(
        label,
        f"{solved} of {len(runs)}",
        f"{solved / len(runs):.1%}",
        median(run.values for run in runs),
        median(run.jacobians for run in runs),
        ", ".join(f"{name} ({count})" for name, count in failures.items()),
    )


def starts() -> list[tuple[str, Any, Array]]:
    return [(name, model, start) for name, model in models().items() for start in model.starts]


def published() -> None:
    header("Published models", "starts", *COLUMNS)
    summarize("published", (solve(*case) for case in starts()))


def perturbed() -> None:
    header("Published starts times lognormal factors", "sigma", *COLUMNS)
    random, runs = np.random.default_rng(0), []
    for sigma in (0.2, 0.5, 1.0):
        for name, model, start in starts():
            moved = start * random.lognormal(0, sigma, model.n)
            runs.append(solve(name, model, np.clip(moved, model.lower, model.upper)))
        summarize(f"{sigma:g}", runs[-len(starts()) :])
    summarize("all", runs)


def free_variables(model: Any) -> Array:
    return np.flatnonzero(np.isinf(model.lower) & np.isinf(model.upper))


def shuffle(model: Any, seed: int) -> SimpleNamespace:
    """The same problem, with the equations of its free variables reordered and of random sign."""
    random, free = np.random.default_rng(seed), free_variables(model)
    order, signs = np.arange(model.n), np.ones(model.n)
    order[free], signs[free] = random.permutation(free), random.choice([-1, 1], free.size)
    mix = sparse.csc_array((signs, (np.arange(model.n), order)))
    return SimpleNamespace(
        F=lambda x: mix @ model.F(x),
        jac=lambda x: mix @ model.jac(x),
        lower=model.lower,
        upper=model.upper,
        residual=model.residual,
    )


def shuffled() -> None:
    header("Equations of free variables shuffled, with random signs", "models", *COLUMNS)
    cases = [case for case in starts() if free_variables(case[1]).size]
    summarize(
        "those with free variables",
        (solve(name, shuffle(model, seed), x) for name, model, x in cases for seed in SEEDS),
    )


def shocks() -> None:
    header("Economies, solved from the benchmark after a shock", "shock", *COLUMNS)
    calibrated, runs = list(economies()), []
    for size in SHOCKS:
        new = [solve(e.name, e.shocked(size, seed), e.start) for e in calibrated for seed in SEEDS]
        summarize(f"{size:.0%}", new)
        runs += new
    summarize("all", runs)


def time_solver(solver: str, python: str, **variables: str) -> tuple[Path, Times]:
    """The file that the solver came from, and its times, in a process of its own."""
    command = [python, str(Path(__file__).with_name("mcp_timing.py")), solver, str(FOLDER)]
    output = subprocess.check_output(command, env=os.environ | variables, text=True)
    origin, *lines = map(json.loads, output.splitlines())
    return Path(origin), {name: np.array(runs) for name, runs in lines}


def time_petsc() -> dict[str, Times]:
    folders = glob.glob("/usr/lib/petscdir/petsc[0-9]*/*-real")
    if not folders:
        print("PETSc is skipped: it needs python3-petsc4py-real, python3-scipy.", file=sys.stderr)
        return {}
    with tempfile.TemporaryDirectory() as path:
        # The system's Python borrows casadi alone: its PETSc is built for its own NumPy.
        Path(path, "casadi").symlink_to(Path(casadi.__file__).parent)
        packages = f"{path}:{folders[0]}/lib/python3/dist-packages"
        variables = {"PETSC_DIR": folders[0], "PYTHONPATH": packages}
        try:
            kinds = ("vinewtonssls", "vinewtonrsls")
            return {kind: time_solver(kind, "/usr/bin/python3", **variables)[1] for kind in kinds}
        except subprocess.CalledProcessError:
            print("PETSc is skipped, after the error above.", file=sys.stderr)
            return {}


def times(baseline: Path | None) -> None:
    ours, peers = time_solver("hybridprox", sys.executable)[1], {}
    if baseline:
        origin, peers["baseline"] = time_solver(
            "hybridprox", sys.executable, PYTHONPATH=str(baseline)
        )
        if not origin.is_relative_to(baseline):
            sys.exit(f"--baseline: hybridprox was imported from {origin}, not from {baseline}.")
    peers |= time_petsc()

    def cell(runs: Array) -> str:
        failed = np.count_nonzero(runs[:, 1] > TOL)
        return f"{1e3 * runs[:, 0].mean():.2f}" + (f" ({failed} failed)" if failed else "")

    header("Mean milliseconds from a published start", "model", "hybridprox", *peers)
    for name in ours:
        row(name, *(cell(solver[name]) for solver in (ours, *peers.values())))
    columns = ("starts it solves", "models", "geometric mean", "models where ours is slower")
    header("Our time over another's, on the starts that it solves", "solver", *columns)
    for solver, theirs in peers.items():
        solved = {name: runs[:, 1] <= TOL for name, runs in theirs.items()}
        ratios = {
            name: ours[name][kept, 0].sum() / theirs[name][kept, 0].sum()
            for name, kept in solved.items()
            if kept.any()
        }
        slower = ", ".join(f"{name} ({ratio:.1f})" for name, ratio in ratios.items() if ratio > 1)
        count = sum(kept.sum() for kept in solved.values())
        row(solver, count, len(ratios), geometric_mean(ratios.values()), slower)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=SECTIONS)
    parser.add_argument(
        "--baseline", type=Path, metavar="PATH", help="a folder with another build of hybridprox"
    )
    arguments = parser.parse_args()
    if not set(arguments.sections) <= set(SECTIONS):
        parser.error(f"the sections are {', '.join(SECTIONS)}")
    describe_machine()
    for section in arguments.sections:
        if section != "shocks" and not FOLDER.exists():
            print(f"{section} is skipped: see docs/development.md for its data.", file=sys.stderr)
        elif section == "times":
            times(arguments.baseline and arguments.baseline.resolve())
        else:
            globals()[section]()
