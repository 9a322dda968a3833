import io

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import hybridprox.pyomo  # noqa: F401


def model(*rules):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.5), pyo.Var(initialize=0.5)
    m.pair = Complementarity(range(len(rules)), rule=lambda m, i: complements(*rules[i](m.x, m.y)))
    return m


def solve(m, **keywords):
    return pyo.SolverFactory("hybridprox").solve(m, **keywords)


def solution(m):
    pyo.assert_optimal_termination(solve(m))
    return pytest.approx((m.x.value, m.y.value), abs=1e-5)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("rule", "x"),
    [
        (lambda x: (x >= 1, x**3 >= 8), 2),
        (lambda x: (x >= 3, x**3 >= 8), 3),
        (lambda x: (x >= 1, 8 - x**3 <= 0), 2),
        (lambda x: (x <= 1, x**3 <= 8), 1),
        (lambda x: (x <= 3, 8 - x**3 >= 0), 2),
        (lambda x: (x >= 1, 2 * x >= x + 4), 4),
        (lambda x: (x >= 1, x >= 4), 4),
        (lambda x: (2 * x >= 6, x**3 >= 8), 3),
        (lambda x: (pyo.inequality(0, x, 1), x**3 - 8), 1),
        (lambda x: (pyo.inequality(0, x, 3), x**3 - 8), 2),
        (lambda x: (pyo.inequality(3, x, 4), x - 2), 3),
        (lambda x: (pyo.inequality(0, x + 1, 2), x - 2), 1),
        (lambda x: (pyo.inequality(0, x, 3), -1), 3),
        (lambda x: (x, x**3 == 8), 2),
        (lambda x: (x + 1, x**3 == 8), 2),
    ],
)
def test_each_form(rule, x, order):
    assert solution(model(lambda x, y: rule(x)[::order])) == (x, 0.5)


def test_a_fixed_partner_drops_its_condition():
    m = model(lambda x, y: (x >= 0, x >= 2 * y), lambda x, y: (y >= 0, x + y >= 99))
    m.y.fix(2)
    assert solution(m) == (4, 2)


def test_plain_equations_determine_the_other_variables():
    m = model(lambda x, y: (y >= 0, x >= 0))
    m.equation = pyo.Constraint(expr=m.y == m.x - 3)
    assert solution(m) == (3, 0)


def test_a_variable_with_no_choice_is_paired_first():
    assert solution(model(lambda x, y: (x >= 0, y >= 1), lambda x, y: (x >= 0, x + y >= 4))) == (
        3,
        1,
    )


def test_a_variables_own_bounds_narrow_those_of_its_pair():
    m = model(lambda x, y: (x >= 0, x + 1 >= 0))
    m.x.setlb(0.25)
    assert solution(m) == (0.25, 0.5)
    m.x.bounds = (None, -1)
    with pytest.raises(ValueError, match=r"pair\[0\] leaves no value"):
        solve(m)


def test_an_equation_must_hold_even_at_a_bound():
    m = model(lambda x, y: (x >= 0, x + y >= 4), lambda x, y: (y, y + 1 == 0))
    m.y.setlb(0)
    assert not pyo.check_optimal_termination(solve(m))


def test_the_model_is_left_as_it_was():
    m = model(lambda x, y: (2 * x >= 1, x + y >= 4), lambda x, y: (pyo.inequality(0, y, 1), y - 2))
    m.pprint(before := io.StringIO())
    solve(m, load_solutions=False)
    m.pprint(after := io.StringIO())
    assert before.getvalue() == after.getvalue()
    m.pair[0].deactivate()
    assert solution(m) == (0.5, 1)


def test_a_failure_names_the_condition():
    results = solve(model(lambda x, y: (x >= 0, -1 - x**2 >= 0)))
    assert not pyo.check_optimal_termination(results) and "pair[0]" in results.solver.message


@pytest.mark.parametrize(
    "rule",
    [
        lambda x, y: (x >= 0, y),
        lambda x, y: (x, y),
        lambda x, y: (x == 0, y == 0),
        lambda x, y: (x >= 0, True),
        lambda x, y: (pyo.inequality(0, x, 1), y >= 0),
        lambda x, y: (pyo.inequality(0, x, y), x + y),
    ],
)
def test_malformed_conditions(rule):
    with pytest.raises(ValueError, match=r"pair\[0\]"):
        solve(model(rule))


def test_an_objective_beside_conditions_is_refused():
    m = model(lambda x, y: (x >= 0, x + y >= 1))
    m.objective = pyo.Objective(expr=m.y**2)
    with pytest.raises(ValueError, match="objective"):
        solve(m)


def test_in_place_of_path(command_on_path):
    m = model(lambda x, y: (x >= 0, x**3 >= 8), lambda x, y: (y >= 1, x + y >= 0))
    solver = pyo.SolverFactory("path", executable=command_on_path)
    results = solver.solve(m, options={"crash_method": "none"})
    pyo.assert_optimal_termination(results)
    assert "crash_method" in results.solver.message
    assert (m.x.value, m.y.value) == pytest.approx((2, 1), abs=1e-5)


@pytest.mark.parametrize(
    "solver", ["hybridprox", pytest.param("asl:hybridprox", marks=pytest.mark.slow)]
)
def test_published_models(solver, outside_data, command_on_path):
    names = [path.stem for path in outside_data("mcp").glob("*.json")]
    from bench_pyomo import is_solved

    assert [name for name in names if not is_solved(name, 0, solver)] == []


def test_an_inequality_without_a_partner_is_refused_by_name():
    m = model(lambda x, y: (x >= 0, x >= y))
    m.floor = pyo.Constraint(expr=m.y >= 1)
    with pytest.raises(ValueError, match="floor is an inequality"):
        solve(m)
