"""Models written in Pyomo, and their solutions by other solvers."""

import json
import tempfile
from pathlib import Path
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.mpec import Complementarity, complements
from pyomo.repn.plugins.nl_writer import NLWriter


def collocation() -> Any:
    """Van der Pol's oscillator, brought to rest by a bounded control."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 5))
    m.x, m.v, m.cost = (pyo.Var(m.t, initialize=0) for _ in range(3))
    m.u = pyo.Var(m.t, bounds=(-0.3, 1), initialize=0)
    m.dx, m.dv, m.dcost = DerivativeVar(m.x), DerivativeVar(m.v), DerivativeVar(m.cost)

    def dynamics(m: Any, t: float, k: int) -> Any:
        x, v, u = m.x[t], m.v[t], m.u[t]
        laws = (m.dx[t] == v, m.dv[t] == (1 - x**2) * v - x + u, m.dcost[t] == x**2 + v**2 + u**2)
        return laws[k] if t > 0 else pyo.Constraint.Skip

    m.dynamics = pyo.Constraint(m.t, range(3), rule=dynamics)
    m.x[0].fix(1), m.v[0].fix(0), m.cost[0].fix(0)
    m.objective = pyo.Objective(expr=m.cost[5])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=15, ncp=3)
    return m


def power_flow() -> Any:
    """An AC optimal power flow in polar form, on a ring of six buses with a chord."""
    lines = {(i, (i + 1) % 6): 1 / complex(0.02 + 0.004 * i, 0.1) for i in range(6)}
    lines[0, 3] = 1 / complex(0.03, 0.15)
    arcs = lines | {(j, i): y for (i, j), y in lines.items()}
    demand, costs = (0, 0.7, 0.2, 0.9, 0.1, 0.6), {0: (1, 2), 2: (2, 3), 4: (1.5, 4)}
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(6), bounds=(0.94, 1.06), initialize=1)
    m.angle = pyo.Var(range(6), initialize=0)
    m.angle[0].fix()
    m.p, m.q = pyo.Var(list(costs), bounds=(0, 2)), pyo.Var(list(costs), bounds=(-1, 1))

    def flow(m: Any, i: int, j: int, reactive: int) -> Any:
        y, angle = arcs[i, j] * (1j if reactive else 1), m.angle[i] - m.angle[j]
        across = y.real * pyo.cos(angle) + y.imag * pyo.sin(angle)
        return y.real * m.v[i] ** 2 - m.v[i] * m.v[j] * across

    def balance(m: Any, i: int, reactive: int) -> Any:
        made = (m.q if reactive else m.p)[i] if i in costs else 0
        sent = sum(m.flow[a, b, reactive] for a, b in arcs if a == i)
        return made - sent == demand[i] * (0.3 if reactive else 1)

    m.flow = pyo.Expression(list(arcs), range(2), rule=flow)
    m.balance = pyo.Constraint(range(6), range(2), rule=balance)
    m.rating = pyo.Constraint(
        list(lines), rule=lambda m, i, j: m.flow[i, j, 0] ** 2 + m.flow[i, j, 1] ** 2 <= 0.45**2
    )
    m.objective = pyo.Objective(
        expr=sum(a * m.p[i] ** 2 + b * m.p[i] for i, (a, b) in costs.items())
    )
    return m


def fit() -> Any:
    """A damped wave through noisy data, with a limit on its first value."""
    times = np.linspace(0, 4, 40)
    data = 2 * np.exp(-0.6 * times) * np.cos(2 * times) + 0.5
    data += np.random.default_rng(0).normal(0, 0.05, times.size)
    m = pyo.ConcreteModel()
    m.a, m.rate, m.speed = (pyo.Var(bounds=(0, None), initialize=v) for v in (1, 1, 1.7))
    m.level = pyo.Var(initialize=0)
    m.first = pyo.Constraint(expr=pyo.inequality(1, m.a + m.level, 2.3))
    curve = [m.a * pyo.exp(-m.rate * t) * pyo.cos(m.speed * t) + m.level for t in times.tolist()]
    m.objective = pyo.Objective(
        expr=sum((c - d) ** 2 for c, d in zip(curve, data.tolist(), strict=True))
    )
    return m


def transport() -> Any:
    """An LP whose random data make its solution and duals unique."""
    random = np.random.default_rng(0)
    supply, demand = random.uniform(10, 14, 5).tolist(), random.uniform(4, 7, 8).tolist()
    cost = random.uniform(1, 9, (5, 8)).tolist()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), range(8), bounds=(0, 4.5))
    m.supply = pyo.Constraint(range(5), rule=lambda m, i: sum(m.x[i, :]) <= supply[i])
    m.demand = pyo.Constraint(range(8), rule=lambda m, j: sum(m.x[:, j]) >= demand[j])
    m.objective = pyo.Objective(expr=7 + sum(cost[i][j] * m.x[i, j] for i, j in m.x))
    return m


PROGRAMS = {build.__name__: build for build in (collocation, power_flow, fit, transport)}


def program(name: str, maximize: bool) -> Any:
    m = PROGRAMS[name]()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    if maximize:
        m.objective.expr, m.objective.sense = -m.objective.expr, pyo.maximize
    return m


def by_ipopt(m: Any) -> ComponentMap:
    """The value of each variable and the dual of each constraint, through casadi's NL reader."""
    reader = casadi.NlpBuilder()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nl")
        with path.open("w") as file:
            written = NLWriter().write(
                m, file, linear_presolve=False, export_defined_variables=False
            )
        reader.import_nl(str(path))
    problem = {"x": casadi.vertcat(*reader.x), "f": reader.f, "g": casadi.vertcat(*reader.g)}
    settings = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    solver = casadi.nlpsol("ipopt", "ipopt", problem, {"print_time": False, "ipopt": settings})
    found = solver(
        x0=reader.x_init, lbx=reader.x_lb, ubx=reader.x_ub, lbg=reader.g_lb, ubg=reader.g_ub
    )
    assert solver.stats()["success"]
    duals = -int(m.objective.sense) * found["lam_g"].full().ravel()
    values = [*found["x"].full().ravel(), *duals]
    return ComponentMap(zip([*written.variables, *written.constraints], values, strict=True))


def by_highs(m: Any) -> ComponentMap:
    """The same, with the signs that Pyomo's own interface to HiGHS gives."""
    copy = m.clone()
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(copy))
    found = [(v, v.value) for v in copy.component_data_objects(pyo.Var)] + list(copy.dual.items())
    return ComponentMap((m.find_component(part.name), number) for part, number in found)


def errors(name: str, maximize: bool, solver: Any) -> tuple[float, float]:
    """The largest differences from another solver's x and duals, relative to 1 + their size."""
    m = program(name, maximize)
    expected = by_highs(m) if name == "transport" else by_ipopt(m)
    pyo.assert_optimal_termination(solver.solve(m))
    x, duals = [], []
    for part, number in expected.items():
        ours, found = (part.value, x) if part.ctype is pyo.Var else (m.dual[part], duals)
        found.append(abs(ours - number) / (1 + abs(number)))
    return float(np.max(x)), float(np.max(duals))


def complementarity(path: Path, start: int, one_sided: bool) -> tuple[Any, list[Any]]:
    """A model of shared/mcp, and its variables that are not fixed.

    `one_sided` avoids what Pyomo cannot write to a file: two-sided pairs and fixed partners.
    """
    data = json.loads(path.read_text())
    size, m = len(data["F"]), pyo.ConcreteModel(path.stem)
    m.x, m.excess = pyo.Var(range(size)), pyo.Var(range(size), initialize=0)
    m.shared, m.F = pyo.Expression(range(len(data["defs"]))), pyo.Expression(range(size))
    names = {name: getattr(pyo, name) for name in ("exp", "log", "sqrt", "sin")}
    names |= {"POWER": pow, "sqr": lambda a: a**2, "__builtins__": {}}
    names |= {f"x{i}": m.x[i] for i in m.x} | {f"d{i}": m.shared[i] for i in m.shared}
    for component, texts in ((m.shared, data["defs"]), (m.F, data["F"])):
        for i, text in enumerate(texts):
            component[i] = eval(text, names)
    pairs = []
    for i, (lower, upper) in enumerate(zip(data["lb"], data["ub"], strict=True)):
        x, F = m.x[i], m.F[i]
        x.set_value(data["starts"][start][i])
        if lower is not None and x.value < lower:
            x.set_value(lower)
        if upper is not None and x.value > upper:
            x.set_value(upper)
        if lower is None:
            pairs.append(
                complements(x, F == 0) if upper is None else complements(x <= upper, F <= 0)
            )
        elif lower == upper:
            x.fix()
            pairs += [] if one_sided else [complements(x >= 0, F >= 0)]
        elif upper is None:
            pairs.append(complements(x >= lower, F >= 0))
        elif one_sided:
            pairs.append(complements(x >= lower, F + m.excess[i] >= 0))
            pairs.append(complements(m.excess[i] >= 0, upper - x >= 0))
        else:
            pairs.append(complements(pyo.inequality(lower, x, upper), F))
    m.pairs = Complementarity(range(len(pairs)), rule=lambda m, i: pairs[i])
    return m, [x for x in m.x.values() if not x.fixed]
