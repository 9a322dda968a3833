"""NL files: the time to read them, and the tape beside casadi's SX functions.

Each model is written once, on vectors, for both Pyomo and casadi. Each call is at a new point, and
casadi is called through its buffers, which convert nothing. The arguments are the sizes.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from harness import describe_machine, header, row

import hybridprox as hp

SIZES, ROUNDS = (1000, 10_000, 100_000), 5
PYOMO = SimpleNamespace(
    **{name: np.frompyfunc(getattr(pyo, name), 1, 1) for name in ("sin", "cos", "exp")},
    sum1=pyo.quicksum,
)


def collocation(x: Any, n: int, ops: Any) -> tuple[Any, list[Any]]:
    """A stirred reactor, by the trapezoidal rule."""
    k = n // 3
    c, heat, u = x[:k], x[k : 2 * k], x[2 * k : 3 * k]
    rate = c * ops.exp(-2 / (1 + heat))
    slopes = (c, 1 - c - 3 * rate), (heat, 2 * rate - u * (heat - 0.3))
    rows = [s[1:] - s[:-1] - 0.05 * (f[1:] + f[:-1]) for s, f in slopes]
    return ops.sum1((c - 0.4) ** 2 + 0.1 * u**2), rows


def power_flow(x: Any, n: int, ops: Any) -> tuple[Any, list[Any]]:
    """In polar form, with four lines at each bus."""
    k, random = n // 4, np.random.default_rng(0)
    v, angle, p, q = (x[j * k : (j + 1) * k] for j in range(4))
    active, reactive = p - 4 * v**2, q - 20 * v**2
    for shift in (1, -1, 17, -17):
        other = np.roll(np.arange(k), shift).tolist()
        g, b = random.uniform(0.5, 1.5, k), random.uniform(4, 6, k)
        product, gap = v * v[other], angle - angle[other]
        active = active + product * (ops.cos(gap) * g + ops.sin(gap) * b)
        reactive = reactive + product * (ops.sin(gap) * g - ops.cos(gap) * b)
    return ops.sum1(p**2 + 3 * p), [active, reactive]


def fit(x: Any, n: int, ops: Any) -> tuple[Any, list[Any]]:
    """Many decay curves, whose neighbouring rates are close in ratio."""
    k, random = n // 3, np.random.default_rng(0)
    a, rate, base = x[:k], x[k : 2 * k], x[2 * k : 3 * k]
    errors = (a * ops.exp(-t * rate) + base - random.random(k) for t in (0.2, 0.5, 1.1, 2.0, 3.0))
    return sum(ops.sum1(error**2) for error in errors), [rate[1:] / rate[:-1]]


def write(build: Callable, n: int, path: Path) -> None:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n))
    f, rows = build(np.array([*m.x.values()], object), n, PYOMO)
    rows = np.concatenate(rows)
    m.f, m.g = (
        pyo.Objective(expr=f),
        pyo.Constraint(range(len(rows)), rule=lambda _, i: rows[i] == 0),
    )
    m.write(str(path))


def casadi_calls(build: Callable, n: int) -> list[Callable]:
    x = casadi.SX.sym("x", n)
    f, rows = build(x, n, casadi)
    g = casadi.vertcat(*rows)
    y = casadi.SX.sym("y", g.numel())
    hessian = casadi.hessian(f + casadi.dot(y, g), x)[0]
    outputs = f, g, casadi.gradient(f, x), casadi.jacobian(g, x), casadi.triu(hessian)
    return [buffered(casadi.Function("f", [x, y], [output])) for output in outputs]


def buffered(function: casadi.Function) -> Callable:
    (buffer, run), out = function.buffer(), np.empty(function.nnz_out(0))
    x, y = np.ones(function.nnz_in(0)), np.ones(function.nnz_in(1))
    buffer.set_arg(0, memoryview(x))
    buffer.set_arg(1, memoryview(y))
    buffer.set_res(0, memoryview(out))

    def call(point: np.ndarray, alive: object = (buffer, y)) -> np.ndarray:
        x[: point.size] = point
        run()
        return out

    return call


def seconds(call: Callable, points: Any) -> float:
    start = time.process_time()
    for point in points:
        call(point)
    return (time.process_time() - start) / len(points)


def compare(build: Callable, n: int, path: Path) -> None:
    write(build, n, path)
    reading, megabytes = seconds(hp.read_nl, [path]), path.stat().st_size / 1e6
    model = hp.read_nl(path)
    y = np.ones(model.partners.size)
    ours = (
        model.objective,
        model.rows,
        model.gradient,
        model.jacobian,
        lambda x: model.hessian(x, y),
    )
    points = np.random.default_rng(0).uniform(0.5, 1.5, (max(3, 100_000 // n), model.x0.size))
    first = sum(seconds(call, points[-1:]) for call in ours)
    theirs, cells = casadi_calls(build, n), []
    # The file orders the variables in its own way, so they are compared where all are equal.
    level = np.full(model.x0.size, 0.7)
    assert np.allclose(np.sort(model.gradient(level)), np.sort(theirs[2](level)[: level.size]))
    for pair in zip(ours, theirs, strict=True):
        here, there = np.min([[seconds(call, points) for call in pair] for _ in range(ROUNDS)], 0)
        cells.append(f"{1e6 * here:.0f} ({here / there:.2f})")
    row(build.__name__, n, megabytes, 10 * reading / megabytes, first, *cells)


if __name__ == "__main__":
    describe_machine()
    header(
        "Microseconds of CPU time a call (and the ratio to casadi's)",
        *("model", "variables", "MB", "reading, s for 10 MB", "first calls, s"),
        *("objective", "rows", "gradient", "Jacobian", "Hessian"),
    )
    with tempfile.TemporaryDirectory() as folder:
        for build in (collocation, power_flow, fit):
            for n in [*map(int, sys.argv[1:])] or SIZES:
                compare(build, n, Path(folder) / "model.nl")
