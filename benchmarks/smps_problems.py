"""The public SMPS files, and their extensive forms for HiGHS, built without the solver's code."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from scipy import sparse

import hybridprox as hp

#: A file with more scenarios than this is sampled.
LISTED = 1000


def read(folder: Path, name: str, samples: int | None = None) -> Any:
    (path,) = folder.glob(f"{name}.sto*")
    return hp.read_smps(path, samples=samples, relax=True)


def index(folder: Path) -> Iterator[tuple[str, int | None, float | None]]:
    """The name of each problem, the samples to draw, and its optimum if that is known."""
    with open(folder / "index.csv", newline="") as file:
        for entry in csv.DictReader(file):
            samples = 50 if float(entry["scenarios"]) > LISTED else None
            yield entry["name"], samples, float(entry["optimum"]) if entry["optimum"] else None


def extensive_lp(scenarios: list[hp.Scenario], stages: list[int]) -> highspy.HighsLp:
    """One copy of each node's variables, and of each row that its scenarios repeat."""
    nodes: dict[Any, int] = {}
    size, places = 0, []
    for s, scenario in enumerate(scenarios):
        own = []
        for t, width in enumerate(stages):
            key = (t, s) if 0 < t == len(stages) - 1 else (t, scenario.history[:t])
            if key not in nodes:
                nodes[key], size = size, size + width
            own.append(nodes[key] + np.arange(width))
        places.append(np.concatenate(own))
    cost, lower, upper = np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf)
    rows: dict[tuple[bytes, bytes, float, float], None] = {}
    for scenario, place in zip(scenarios, places, strict=True):
        cost[place] += scenario.probability * scenario.F.q
        lower[place] = np.maximum(lower[place], scenario.bounds.lb)
        upper[place] = np.minimum(upper[place], scenario.bounds.ub)
        limits = scenario.constraints
        matrix = sparse.csr_array(limits.A, dtype=float)
        for i, (low, high) in enumerate(zip(limits.lb, limits.ub, strict=True)):
            part = slice(matrix.indptr[i], matrix.indptr[i + 1])
            rows[place[matrix.indices[part]].tobytes(), matrix.data[part].tobytes(), low, high] = (
                None
            )
    columns, values, row_lower, row_upper = zip(*rows, strict=True)
    lp = highspy.HighsLp()
    lp.num_col_, lp.num_row_, lp.col_cost_ = size, len(rows), cost
    lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_ = lower, upper, row_lower, row_upper
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_ = np.cumsum([0, *(len(entry) // 8 for entry in values)])
    lp.a_matrix_.index_ = np.frombuffer(b"".join(columns), int)
    lp.a_matrix_.value_ = np.frombuffer(b"".join(values))
    return lp


def highs(
    lp: highspy.HighsLp, solver: str = "choose", seconds: float = np.inf
) -> tuple[str, float]:
    """The status and the optimum, on one thread."""
    peer = highspy.Highs()
    options = {"output_flag": False, "threads": 1, "solver": solver, "time_limit": float(seconds)}
    if solver == "ipm":  # a vertex is not asked of hybridprox either
        options["run_crossover"] = "off"
    for name, value in options.items():
        peer.setOptionValue(name, value)
    peer.passModel(lp)
    peer.run()
    return peer.modelStatusToString(peer.getModelStatus()), peer.getObjectiveValue()


def two_stage_error(model: Any, result: hp.Result) -> float:
    """The largest relative KKT residual of a two-stage LP, with its duality gap."""
    x, w, first = result.x, result.w, model.stages[0]
    p = np.array([scenario.probability for scenario in model.scenarios])
    misses = [abs(x - x[0])[:, :first].max() / abs(x).max(), abs(p @ w).max() / abs(w).max()]
    misses.append(abs(w[:, first:]).max())
    gap = 0.0
    for s, scenario in enumerate(model.scenarios):
        rows, box, q = scenario.constraints, scenario.bounds, scenario.F.q
        misses.append(abs(q + w[s] + result.y[s] @ rows.A + result.z[s]).max() / abs(q).max())
        for at, force, limits in ((x[s], result.z[s], box), (rows.A @ x[s], result.y[s], rows)):
            misses.append(np.maximum(limits.lb - at, at - limits.ub).max() / abs(x).max())
            slack = np.where(force > 0, limits.ub - at, np.where(force < 0, limits.lb - at, 0))
            gap += p[s] * abs(force @ slack)
    return float(max(*misses, gap / abs(model.objective(x))))
