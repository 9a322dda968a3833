import copy
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from kkt import kkt_error
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

import hybridprox as hp


def random_data(random, n, m, pattern):
    """Strictly convex, and feasible unless limits were made equal."""
    root = random.standard_normal((n, n)) * np.eye(n, k=1) + 2 * np.eye(n)

    def limits(size):
        lower, upper = -random.random(size), random.random(size)
        kind = random.choice(4, size, p=[0.45, 0.25, 0.25, 0.05])
        lower[kind == 1], upper[kind == 2], upper[kind == 3] = -np.inf, np.inf, lower[kind == 3]
        return lower, upper

    (lb, ub), (row_lb, row_ub) = limits(n), limits(m)
    form = sparse.csr_array if n > 30 else np.asarray
    return [
        {"P": form(root.T @ root)},
        {"A": form(random.standard_normal((m, n)) * pattern)},
        {"q": 5 * random.standard_normal(n)},
        {"lb": lb, "ub": ub},
        {"row_lb": row_lb, "row_ub": row_ub},
    ]


def arguments(data):
    rows = LinearConstraint(data["A"], data["row_lb"], data["row_ub"])
    bounds = Bounds(data["lb"], data["ub"])
    return {"P": data["P"], "q": data["q"], "bounds": bounds, "constraints": rows}


@pytest.mark.parametrize("seed", range(24))
def test_any_updates_give_the_answer_of_a_fresh_solve(seed):
    random, (n, m) = np.random.default_rng(seed), [(3, 6), (12, 8), (80, 50)][seed % 3]
    pattern = random.random((m, n)) < 3 / n
    data = {k: v for part in random_data(random, n, m, pattern) for k, v in part.items()}
    solver = hp.QPSolver(**arguments(data))
    for step in range(30):
        for part in random_data(random, n, m, pattern):
            if random.random() < 0.4:
                solver.update(**part)
                data |= part
        if step % 10 == 9:
            solver = pickle.loads(pickle.dumps(solver))
        result, fresh = solver.solve(), hp.solve_qp(**arguments(data))
        assert result.status == fresh.status <= hp.Status.INFEASIBLE
        if result.success:
            assert result.x == approx(fresh.x, abs=1e-5)
            given = arguments(data)
            gradient = data["P"] @ result.x + data["q"]
            assert kkt_error(result, gradient, given["bounds"], given["constraints"]) <= 1e-6


def small(**keywords):
    row = LinearConstraint([[1, 1]], ub=1)
    return hp.QPSolver(np.eye(2), [-3, 1], bounds=Bounds(-2, 5), constraints=row, **keywords)


@pytest.mark.parametrize(
    ("update", "words"),
    [
        ({"q": [1, 2, 3]}, "q"),
        ({"q": [0, 0], "row_ub": [np.nan]}, "row_ub"),
        ({"q": [0, 0], "lb": [0, 6]}, "lb"),
        ({"q": [0, 0], "P": [[1, 1], [0, 1]]}, "symmetric"),
        ({"A": [[2, 2]], "P": -np.eye(2)}, "semidefinite"),
        ({"A": np.ones((2, 2))}, "A"),
    ],
)
def test_a_bad_update_changes_nothing(update, words):
    solver = small()
    with pytest.raises(ValueError, match=words):
        solver.update(**update)
    assert solver.solve().x == approx([2.5, -1.5])


def test_a_sparse_pattern_cannot_grow():
    solver = hp.QPSolver(sparse.eye_array(50), -np.ones(50))
    with pytest.raises(ValueError, match="pattern"):
        solver.update(P=sparse.csr_array(np.eye(50) + 0.01))
    assert solver.solve().x == approx(np.ones(50))


def test_results_and_copies_are_independent():
    solver = small()
    first, twin = solver.solve(), copy.copy(solver)
    solver.update(row_ub=-5)
    assert solver.solve().status is hp.Status.INFEASIBLE
    solver.update(row_ub=np.inf)
    assert solver.solve().x == approx([3, -1])
    assert first.x == approx([2.5, -1.5]) == twin.solve().x


def test_a_second_thread_is_refused():
    errors = []

    def intrude(x):
        with ThreadPoolExecutor(1) as pool:
            errors.append(pool.submit(solver.update, q=[0, 0]).exception())

    solver = small(callback=intrude)
    assert solver.solve().x == approx([2.5, -1.5])
    assert {type(error) for error in errors} == {RuntimeError}


def test_a_callback_may_copy_the_solver():
    copies = []
    solver = small(callback=lambda x: copies.append(copy.copy(solver)))
    thread = threading.Thread(target=solver.solve, daemon=True)
    thread.start()
    thread.join(30)
    assert not thread.is_alive()
    assert copies[0].solve().x == approx([2.5, -1.5])


def test_many_do_not_depend_on_threads(capsys):
    random, solver = np.random.default_rng(0), small()
    q, limit = 3 * random.standard_normal((200, 2)), random.uniform(-6, 3, (200, 1))
    one = solver.solve_many(q=q, row_ub=limit, threads=1)
    shown = small(options={"disp": True}).solve_many(q=q, row_ub=limit, threads=3)
    assert "200/200" in capsys.readouterr().err
    assert [r.x.tolist() for r in one] == [r.x.tolist() for r in shown]
    for result, own_q, own_limit in zip(one, q, limit, strict=True):
        assert result.status is (hp.Status.INFEASIBLE if own_limit < -4 else hp.Status.SOLVED)
        solver.update(q=own_q, row_ub=own_limit)
        assert not result.success or result.x == approx(solver.solve().x, abs=1e-6)


LOOP = """
import resource, numpy as np, hybridprox as hp
from scipy.optimize import Bounds
q, make = np.random.randn(100, 8), lambda: hp.QPSolver(np.eye(8) + 1, q[0], bounds=Bounds(0))
solver = make()
for count in (1000, 100_000):
    for k in range(count):
        solver = solver if k % 20 else make()
        solver.update(q=q[k % 100])
        assert solver.solve().success
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


@pytest.mark.slow
def test_memory_stays_flat():
    before, after = map(int, subprocess.check_output([sys.executable, "-c", LOOP]).split())
    assert after <= 1.01 * before
