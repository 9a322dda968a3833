"""Whether statuses are true, and whether hard problems finish.

Arguments choose among the sections awkward, units, models and orders; the default is all.
"""

import sys
from collections import Counter

import awkward as family
import lp_models
import numpy as np
import qp_problems
from harness import SHARED, describe_machine, geometric_mean, header, row, timed

import hybridprox as hp


def _sweep(seeds: int, orders: float) -> None:
    title = f"{len(family.KINDS)} awkward kinds, {seeds} seeds of each, units over {orders} orders"
    header(title, "solver", "right", "false", "unfinished", "the kinds of those")
    for solver in family.SOLVERS:
        grades = [
            (family.grade(solver, kind, seed, orders, 5), kind)
            for kind in family.KINDS
            for seed in range(seeds)
        ]
        counts = Counter(grade for grade, _ in grades)
        kinds = Counter(f"{kind} ({grade})" for grade, kind in grades if grade != "right")
        listed = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())
        row(solver, counts["right"], counts["false"], counts["unfinished"], listed)


def awkward() -> None:
    _sweep(200, 0)


def units() -> None:
    _sweep(50, 12)


def models() -> None:
    folder = SHARED / "lp"
    flux = lp_models.read(folder, "salmonella")
    header("LPs from energy and biology", "problems", "count", "agree with HiGHS", "mean, ms")
    for name, problems in (
        ("networks", [lp_models.read(folder, name) for name in ("scigrid", "scigrid_shed")]),
        ("knock-outs", lp_models.knock_outs(flux, 100)),
        ("flux ranges", lp_models.flux_ranges(flux, 100)),
    ):
        seconds, results = zip(
            *(timed(lambda p=p: hp.solve_qp(**p.arguments())) for p in problems), strict=True
        )
        agreed = sum(map(lp_models.agrees_with_highs, problems, results))
        row(name, len(problems), agreed, 1e3 * geometric_mean(seconds))


def orders() -> None:
    header("4 random orders of rows and columns", "set", "solves", "mean, ms", "not solved")
    for title, problems in (
        ("netlib", qp_problems.netlib(SHARED / "netlib", "feasible")),
        ("Maros-Meszaros", qp_problems.maros_meszaros(SHARED / "maros_meszaros")),
    ):
        times, missed = [], []
        for name, given in problems.items():
            for problem in (lp_models.shuffled(given, seed) for seed in range(4)):
                arguments = problem.arguments()
                seconds, result = timed(lambda a=arguments: hp.solve_qp(**a))
                times.append(seconds)
                multipliers = np.append(result.y, result.z)
                if not (result.success and problem.is_solved_by(result.x, multipliers)):
                    missed.append(name)
        row(title, len(times), 1e3 * geometric_mean(times), " ".join(missed))


if __name__ == "__main__":
    describe_machine()
    for section in sys.argv[1:] or ("awkward", "units", "models", "orders"):
        globals()[section]()
