"""A short tour of every part of the Fortran core, for scripts/memcheck."""

import contextlib
import copy
import random

import numpy as np
from nl_files import FORMS, random_model
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import hybridprox as hp
from hybridprox._files.nl import model_from
from hybridprox._papers import table1
from hybridprox._papers.game import random_game
from hybridprox.hs_problems import PROBLEMS

table1.run(table1.Experiment(starts=1, problems=("S21", "S284", "HS43")), repeat=False)
n = 31
target, box = np.sin(np.arange(n)), Bounds(-0.3, 0.5)
rows = LinearConstraint(sparse.eye_array(n - 1, n) + sparse.eye_array(n - 1, n, k=1), ub=0.4)
ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
results = [
    hp.solve_qp(form(n), target, bounds=box, constraints=rows)
    for form in (np.eye, sparse.eye_array)
]
results.append(hp.solve_qp(np.ones((3, 3)), target[:3], bounds=box))
line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(7, 7))
cube = sparse.csr_array(sparse.kronsum(sparse.kronsum(line, line), line))
load, drift = np.sin(np.arange(343)), sparse.eye_array(343, k=1) - sparse.eye_array(343, k=-1)
results.append(hp.solve_qp(cube, load, bounds=box))
results.append(hp.solve_vi(hp.Affine(cube + drift, load), 0 * load, bounds=box))
results.append(hp.solve_qp(None, target, bounds=box, constraints=rows))
assert hp.solve_qp(None, target, constraints=rows).status is hp.Status.UNBOUNDED
assert hp.solve_qp(None, target, bounds=Bounds(1), constraints=rows).status is hp.Status.INFEASIBLE
reducible = LinearConstraint([[1, 1, 0], [-2, -2, 0], [0, 0, 3], [0, 0, 0], [0, 1, 1]], -1, 0.5)
results.append(hp.solve_qp(None, [1, -1, 2], bounds=Bounds(-2, [2, 2, -2]), constraints=reducible))
assert results.pop().status is hp.Status.INFEASIBLE
results.append(hp.solve_qp(None, [1, -1, 2], constraints=reducible))
for form in (np.eye, sparse.eye_array):
    solver = hp.QPSolver(form(n), target, bounds=box, constraints=rows)
    results.append(solver.solve())
    solver.update(P=2 * form(n), lb=-np.inf)
    results += [copy.copy(solver).solve(), *solver.solve_many(q=[target, -target], threads=1)]
sparse_ball = NonlinearConstraint(ball.fun, -np.inf, 1, jac=lambda x: sparse.csr_array(2 * x[None]))
results.append(hp.minimize(lambda x: np.cosh(x - target).sum(), target, constraints=sparse_ball))
for inner in ("sqp", "interior-point", "lbfgsb"):
    options = {"inner": inner}
    results += hp.minimize_many(PROBLEMS["S284"], np.eye(15)[:2], options=options, threads=1)
    program = {"jac": lambda x: np.sinh(x - target), "bounds": box, "constraints": [rows, ball]}
    results.append(
        hp.minimize(lambda x: np.cosh(x - target).sum(), 0 * target, **program, options=options)
    )
    with contextlib.suppress(KeyError):
        hp.minimize(lambda x: {0: 1.0}[x[0]], 0 * target, **program, options=options)
dense_hessian = {"jac": lambda x: x + x.sum() - target, "hessp": lambda x, p: p + p.sum()}
for more, status in (
    ([], hp.Status.SOLVED),
    ([LinearConstraint(np.ones(n), 9)], hp.Status.INFEASIBLE),
):
    result = hp.minimize(
        lambda x: (x @ x + x.sum() ** 2) / 2 - target @ x,
        target,
        **dense_hessian,
        constraints=[ball, *more],
    )
    assert result.status is status
for method in ("hybrid", "interior", "generalized"):
    results.append(
        hp.solve_vi(
            hp.Affine(np.eye(n), target), target, bounds=box, constraints=rows, method=method
        )
    )
game = random_game("H", 5, 3, 0)
dense = hp.StackedScenarios(
    [[1, 1], [-1, 1]], -np.eye(2), [0.5, 0.5], lower=0, groups=[0, 0], caps=0.5
)
results += [hp.solve_svi(game.scenarios(), game.stages, method=way) for way in ("auto", "newton")]
listed = [
    hp.Scenario(hp.Affine(np.eye(n), sign * target), 0.5, bounds=box, constraints=own)
    for sign, own in ((1, rows), (-1, ()))
]
for method in ("extensive", "newton", "fixed-point"):
    results.append(
        hp.solve_svi(listed, [3, n - 3], method=method, tol=1e-3, options={"threads": 1})
    )
listed[0].bounds = Bounds(1)
assert hp.solve_svi(listed, [3, n - 3], method="newton", options={"threads": 1}).scenario == 0
results.append(hp.solve_vi(np.sinh, target, bounds=box, constraints=[rows, ball]))
results += [hp.solve_svi(dense, [1, 1], method=method) for method in ("newton", "fixed-point")]
for seed, form in enumerate(FORMS * 3):
    content = random_model(random.Random(seed)).content(form)
    model = model_from(content, "tour", False)
    model.jacobian(model.x0), model.hessian(model.x0, np.ones(model.partners.size))
    with contextlib.suppress(ValueError):
        model_from(content[:-30], "tour", False)
assert all(result.success for result in results)
