"""Pyomo models, solved in process and through the `hybridprox` executable.

A complementarity model is solved if the status is optimal and its natural residual, measured
without Pyomo, is at most 1e-6. The sections are programs and complementarity; the default is both.
"""

import argparse
import logging
import sys

import numpy as np
import pyomo.environ as pyo
from bench_mcp import FOLDER, TOL, models
from harness import describe_machine, header, row
from pyomo_models import PROGRAMS, complementarity, errors

import hybridprox.pyomo  # noqa: F401

SOLVERS = ("hybridprox", "asl:hybridprox")
SECTIONS = ("programs", "complementarity")


def programs() -> None:
    header(
        "Differences from IPOPT, or from HiGHS on the LP", "model", "sense", "solver", "x", "duals"
    )
    for name in PROGRAMS:
        for sense in ("min", "max"):
            for solver in SOLVERS:
                row(name, sense, solver, *errors(name, sense == "max", pyo.SolverFactory(solver)))


def is_solved(name: str, start: int, solver: str) -> bool:
    m, variables = complementarity(FOLDER / f"{name}.json", start, one_sided=solver != SOLVERS[0])
    results = pyo.SolverFactory(solver).solve(m, load_solutions=False, options={"time_limit": 20})
    if not pyo.check_optimal_termination(results):
        return False
    m.solutions.load_from(results)
    return models()[name].residual(np.array([x.value for x in variables])) <= TOL


def equilibria() -> None:
    header("Published complementarity models", "solver", "models", "starts", "not solved")
    runs = [(name, k) for name, model in models().items() for k in range(len(model.starts))]
    for solver in SOLVERS:
        failed = [(name, k) for name, k in runs if not is_solved(name, k, solver)]
        row(
            solver,
            f"{len(models()) - len(dict(failed))} of {len(models())}",
            f"{len(runs) - len(failed)} of {len(runs)}",
            ", ".join(f"{name} (start {k})" for name, k in failed),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=SECTIONS)
    sections = parser.parse_args().sections
    if not set(sections) <= set(SECTIONS):
        parser.error(f"the sections are {', '.join(SECTIONS)}")
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    describe_machine()
    if "programs" in sections:
        programs()
    if "complementarity" in sections and FOLDER.exists():
        equilibria()
    elif "complementarity" in sections:
        print("complementarity is skipped: see docs/development.md for its data.", file=sys.stderr)
