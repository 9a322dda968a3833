import io

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.opt import TerminationCondition as Ended
from pyomo_models import PROGRAMS, errors, program

import hybridprox as hp
import hybridprox.pyomo
from hybridprox._pyomo import results as mapping


def solve(m, **keywords):
    return pyo.SolverFactory("hybridprox").solve(m, **keywords)


def small(power=2, sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.limit = pyo.Param(initialize=3, mutable=True)
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, None))
    m.need = pyo.Constraint(expr=m.x + m.y >= m.limit)
    m.objective = pyo.Objective(expr=int(sense) * (m.x / 2 + m.y**power), sense=sense)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT) for _ in range(2))
    return m


def listing(m):
    m.pprint(text := io.StringIO())
    return text.getvalue()


@pytest.mark.parametrize("solver", ["hybridprox", "asl:hybridprox"])
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("name", PROGRAMS)
def test_agrees_with_another_solver(name, maximize, solver, command_on_path):
    assert max(errors(name, maximize, pyo.SolverFactory(solver))) < 1e-5


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("power", [1, 2, 4])
def test_duals_are_derivatives_of_the_optimal_value(power, sense):
    m = small(power, sense)
    for limit in (3, 4):  # the second solve starts from the first one's values and duals
        m.limit = limit
        pyo.assert_optimal_termination(solve(m))
        slope = power * (limit - 1) ** (power - 1)
        assert (m.x.value, m.y.value) == pytest.approx((1, limit - 1), abs=1e-5)
        assert m.dual[m.need] == pytest.approx(int(sense) * slope, rel=1e-5)
        assert m.rc[m.x] == pytest.approx(int(sense) * (0.5 - slope), rel=1e-5)


def test_loading_later():
    m = small()
    before = listing(m)
    results = solve(m, load_solutions=False)
    assert listing(m) == before
    assert results.problem.upper_bound == pytest.approx(4.5)
    m.solutions.load_from(results)
    assert (m.y.value, m.dual[m.need]) == pytest.approx((2, 4))
    assert not m.y.stale


def test_a_block_is_solved_without_its_neighbours():
    m = small()
    m.part = pyo.Block()
    m.part.objective = pyo.Objective(expr=(m.y - 1) ** 2)
    solve(m.part)
    assert (m.x.value, m.y.value) == (None, pytest.approx(1))
    m.part.deactivate()
    solve(m)
    assert m.y.value == pytest.approx(2)


def test_infeasible_names_the_constraints():
    m = small(1)
    m.cap = pyo.Constraint(["a b"], rule=lambda m, _: m.x + m.y <= 1)
    solver = solve(m).solver
    assert (solver.termination_condition, solver.status) == (Ended.infeasible, "warning")
    assert "need" in solver.message or m.cap["a b"].name in solver.message


def test_other_statuses():
    assert set(mapping._STATUSES) == set(hp.Status)
    m = small(1)
    m.objective.sense = pyo.maximize
    assert solve(m).solver.termination_condition == Ended.unbounded
    m.objective.expr = pyo.log(-1 - m.y)
    assert solve(m).solver.termination_condition == Ended.invalidProblem
    limited = solve(program("power_flow", False), options={"maxiter": 0}).solver
    assert limited.termination_condition == Ended.maxIterations and "balance[" in limited.message
    timed = solve(program("power_flow", False), timelimit=0).solver
    assert timed.termination_condition == Ended.maxTimeLimit


def test_options_of_a_call_override_the_solvers_and_do_not_last(capsys):
    with pyo.SolverFactory("hybridprox", options={"maxiter": 0}) as solver:
        assert solver.available() and len(solver.version()) == 3
        assert pyo.check_optimal_termination(solver.solve(small(4), options={"maxiter": 99}))
        assert not capsys.readouterr().out
        assert not pyo.check_optimal_termination(solver.solve(small(4), load_solutions=False))
    solve(small(4), tee=True, options={"tol": 1e-8, "method": "proximal"})
    assert capsys.readouterr().out
    with pytest.raises(ValueError, match="did you mean 'maxiter'"):
        solve(small(), options={"max_iter": 3})


def test_integers_are_fixed_or_relaxed():
    m = small()
    m.y.domain = pyo.Integers
    with pytest.raises(ValueError, match="y is an integer variable"):
        solve(m)
    pyo.assert_optimal_termination(solve(m, options={"relax": True}))
    m.y.fix(3)
    pyo.assert_optimal_termination(solve(m))


def test_a_constraint_on_fixed_variables_still_counts():
    m = small()
    m.z = pyo.Var(initialize=2)
    m.z.fix()
    m.constant = pyo.Constraint(expr=m.z <= 1)
    assert solve(m).solver.termination_condition == Ended.infeasible


def test_what_is_not_supported_is_refused_by_name():
    m = small()
    m.second = pyo.Objective(expr=m.x)
    with pytest.raises(ValueError, match="objective, second"):
        solve(m)
    m.second.deactivate()
    m.z = pyo.Var([1, 2], bounds=(0, 1))
    m.one = pyo.SOSConstraint(var=m.z, sos=1)
    with pytest.raises(ValueError, match="one is a SOSConstraint"):
        solve(m)
    m.one.deactivate()
    m.t = ContinuousSet(bounds=(0, 1))
    m.w = pyo.Var(m.t)
    m.dw = DerivativeVar(m.w)
    with pytest.raises(ValueError, match="is a DerivativeVar"):
        solve(m)
    with pytest.raises(ValueError, match="create_instance"):
        solve(pyo.AbstractModel())
    with pytest.raises(ValueError, match="no free variable"):
        solve(pyo.ConcreteModel())


def test_crossed_bounds_are_refused_by_name():
    m = small()
    m.x.setlb(2)
    with pytest.raises(ValueError, match="lower bound of x"):
        solve(m)
