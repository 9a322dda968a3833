import json

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from hybridprox.hs_problems import PROBLEMS


def rows_at(problem, x):
    blocks = [
        (c.A @ x, c.A) if isinstance(c, LinearConstraint) else (c.fun(x), c.jac(x))
        for c in problem.constraints
    ]
    return np.concatenate([g for g, _ in blocks]), np.vstack([jacobian for _, jacobian in blocks])


@pytest.mark.parametrize("name", PROBLEMS)
def test_derivatives_match_differences(name):
    problem = PROBLEMS[name]
    x = np.random.default_rng(0).uniform(-2, 2, problem.n)
    for function in (problem.objective, lambda x: rows_at(problem, x)):
        slopes = [(function(x + h)[0] - function(x - h)[0]) / 2e-4 for h in 1e-4 * np.eye(len(x))]
        assert function(x)[1] == pytest.approx(np.transpose(slopes), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("name", PROBLEMS)
def test_catalogue_holds_a_kkt_point(name):
    problem = PROBLEMS[name]
    f, gradient = problem.objective(problem.x_star)
    jacobian = rows_at(problem, problem.x_star)[1]
    assert f == pytest.approx(problem.f_star, rel=1e-8, abs=1e-8)
    residual = gradient + problem.y_star @ jacobian + problem.z_star
    assert abs(residual).max() <= 1e-6 * max(1, abs(gradient).max())


def test_optima_are_the_published_ones(outside_data):
    published = json.loads(outside_data("problems/table1.json").read_text())
    entries = published["problems"] + published["stand_ins"]
    assert {e["name"]: e["f_star"] for e in entries} == {n: p.f_star for n, p in PROBLEMS.items()}
