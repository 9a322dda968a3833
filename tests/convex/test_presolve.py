"""Answers are checked on the problem as it was given, and against HiGHS."""

import numpy as np
import pytest
from kkt import is_feasible_ray, kkt_error, proves_infeasibility
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import hybridprox as hp

inf = np.inf


def reducible_matrix(random, n):
    """General rows, multiples of them, singletons, doubletons and empty rows, shuffled."""
    general = random.integers(-3, 4, (n // 2, n))
    multiples = general[random.integers(len(general), size=n)] * random.choice(
        [1, -1, 2, -3], (n, 1)
    )
    short = np.eye(n)[random.integers(n, size=(2, n))] * random.integers(-2, 3, (2, n, 1))
    return random.permutation(np.vstack([general, multiples, short[0], short.sum(axis=0)]))


def limits_around(random, values, conflict):
    widths = random.choice([0, 1, 3, inf], (2, values.size), p=[0.25, 0.2, 0.15, 0.4])
    values = values + 4 * conflict * (random.random(values.size) < 0.1)
    return values - widths[0], values + widths[1]


def assert_right(result, q, bounds, rows):
    theirs = milp(q, bounds=bounds, constraints=rows)
    if result.status is hp.Status.INFEASIBLE:
        assert proves_infeasibility(result, bounds, rows)
    elif result.status is hp.Status.UNBOUNDED:
        assert is_feasible_ray(result, bounds, rows) and q @ result.certificate < 0
    else:
        assert result.success and result.fun == approx(theirs.fun, abs=1e-6)
        assert kkt_error(result, q, bounds, rows) < 1e-6
    assert result.success == theirs.success


@pytest.mark.parametrize("seed", range(20))
def test_updates_that_change_the_reductions(seed):
    random, n = np.random.default_rng(seed), (4, 8, 30)[seed % 3]
    A = reducible_matrix(random, n)
    solver = hp.QPSolver(None, np.zeros(n), constraints=LinearConstraint(A))
    for step in range(12):
        x, q = random.integers(-3, 4, (2, n)).astype(float)
        if step % 4 == 3:
            solver.update(A=(A := reducible_matrix(random, n)))
        bounds = Bounds(*limits_around(random, x, False))
        rows = LinearConstraint(A, *limits_around(random, A @ x, step % 3 == 1))
        solver.update(q=q, lb=bounds.lb, ub=bounds.ub, row_lb=rows.lb, row_ub=rows.ub)
        for result in (solver.solve_many(q=[q])[0], solver.solve()):
            assert_right(result, q, bounds, rows)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("narrow", [2.5e-9, 1e-7, 1e-3])
def test_limits_written_as_rows(form, narrow):
    """Three plants meet a demand of 120, and the free one is tiny."""
    A = form(np.vstack([np.ones(3), np.eye(3), np.eye(3)]))
    rows = LinearConstraint(A, [120, 0, 0, 0, *[-inf] * 3], [120, *[inf] * 3, narrow, 300, 1e6])
    result = hp.solve_qp(None, [0, 40, 1e5], constraints=rows)
    assert result.success
    assert result.x == approx([narrow, 120 - narrow, 0], rel=1e-9, abs=1e-15)
    assert result.y == approx([-40, 0, 0, 40 - 1e5, 40, 0, 0], abs=1e-6)
    assert not result.z.any()


def test_a_chain_of_fixed_variables():
    """x[0] = 1 and x[k + 1] = 2 x[k], given last to first."""
    A = (np.eye(8) - 2 * np.eye(8, k=-1))[::-1]
    rows = LinearConstraint(A, np.eye(8)[7], np.eye(8)[7])
    result = hp.solve_qp(None, np.ones(8), constraints=rows)
    assert result.x.tolist() == (2.0 ** np.arange(8)).tolist()
    assert result.y == approx(np.linalg.solve(A.T, -np.ones(8)))


@pytest.mark.parametrize(
    ("A", "lower", "upper", "certificate"),
    [
        ([[1, 1], [-2, -2]], [1, 0], [inf, inf], [-1, -0.5]),
        ([[2, 0], [-1, 0]], [1, 0], [inf, inf], [-0.5, -1]),
        ([[0, 0], [1, 1]], [1, 0], [2, 0], [-1, 0]),
        ([[1, 0], [1, 1], [0, 4]], [1, 3, -inf], [1, 3, 4], [1, -1, 0.25]),
    ],
)
def test_conflicts_are_seen_before_any_step(A, lower, upper, certificate):
    result = hp.solve_qp(None, [1, -1], constraints=LinearConstraint(A, lower, upper))
    assert (result.status, result.nit) == (hp.Status.INFEASIBLE, 0)
    assert result.certificate == approx(certificate)


def test_variables_fixed_at_an_earlier_answer_are_no_conflict():
    x = np.array([0.1, 0.2, 0.7 + 1e-9])
    row = LinearConstraint(np.ones(3), 1, 1)
    assert hp.solve_qp(None, [1, 2, 3], bounds=Bounds(x, x), constraints=row).success


@pytest.mark.parametrize("trace", [1e-6, 1e-9, 1e-12])
def test_no_division_by_a_trace_beside_a_fixed_variable(trace):
    A = np.array([[1, trace], [0, 1]])
    rows = LinearConstraint(A, A.sum(axis=1), A.sum(axis=1))
    result = hp.solve_qp(None, [0, 1], bounds=[(1, 1), (0, 10)], constraints=rows)
    assert result.success and result.x == approx([1, 1])


@pytest.mark.parametrize("seed", range(20))
def test_a_certificate_puts_no_weight_on_a_huge_limit(seed):
    random = np.random.default_rng(seed)
    general = random.standard_normal((3, 6))
    A = np.vstack([general, -general.sum(axis=0), np.eye(6)])
    rows = LinearConstraint(A, [1, 0, 0, 0, *[-1e19] * 6], [*[inf] * 4, *[1e19] * 6])
    result = hp.solve_qp(None, random.standard_normal(6), constraints=rows)
    assert result.status is hp.Status.INFEASIBLE
    assert result.certificate == approx([-1] * 4 + [0] * 6, abs=1e-30, rel=1e-6)
