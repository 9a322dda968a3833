"""The farmer of examples/farmer.py under mpi-sppy's progressive hedging, with HiGHS inside."""

import contextlib
import io
import time
from typing import Any

import numpy as np
import pyomo.environ as pyo
from mpisppy.opt.ph import PH
from mpisppy.utils import sputils

import hybridprox as hp
from hybridprox._problem.types import Array


def _model(name: str, scenarios: list[hp.Scenario]) -> Any:
    scenario, model = scenarios[int(name[4:])], pyo.ConcreteModel()
    cost, rows, upper = scenario.F.q, scenario.constraints, scenario.bounds.ub
    model.x = pyo.Var(
        range(cost.size), bounds=lambda _, j: (0, upper[j] if upper[j] < np.inf else None)
    )
    model.rows = pyo.Constraint(
        range(len(rows.A)),
        rule=lambda m, i: sum(a * m.x[j] for j, a in enumerate(rows.A[i]) if a) >= rows.lb[i],
    )
    model.cost = pyo.Objective(expr=sum(c * model.x[j] for j, c in enumerate(cost)))
    sputils.attach_root_node(
        model, sum(cost[j] * model.x[j] for j in range(3)), [model.x[j] for j in range(3)]
    )
    model._mpisppy_probability = scenario.probability
    return model


def solve(scenarios: list[hp.Scenario], threshold: float, maxiter: int) -> tuple[float, int, Array]:
    """Seconds, iterations and the mean first stage, at mpi-sppy's usual rho of 1."""
    options = {
        "solver_name": "highs",
        "PHIterLimit": maxiter,
        "defaultPHrho": 1,
        "convthresh": threshold,
        "verbose": False,
        "display_progress": False,
        "display_timing": False,
        "iter0_solver_options": {"threads": 1},
        "iterk_solver_options": {"threads": 1},
    }
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        names = [f"scen{s}" for s in range(len(scenarios))]
        hedging = PH(options, names, _model, scenario_creator_kwargs={"scenarios": scenarios})
        hedging.ph_main()
    seconds = time.perf_counter() - began
    acres = [[model.x[j].value for j in range(3)] for model in hedging.local_scenarios.values()]
    return seconds, hedging._PHIter, np.mean(acres, axis=0)
