"""The extensive form and hedging, on the same trees: answers, costs, bounds and certificates."""

import farmer
import financial_planning
import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from seeds import SEEDS
from smps_problems import extensive_lp, highs
from trees import as_functions, is_ray, kkt_error, proves_conflict, random_tree

import hybridprox as hp
from hybridprox._papers.game import random_game
from hybridprox._stochastic import diagnosis, problem

both_ways = pytest.mark.parametrize("method", ["extensive", "newton"])


def check_against_highs(seed, pose=list, **keywords):
    scenarios, stages, *_ = random_tree(seed)
    if not any(s.constraints.A.size for s in scenarios):
        return None
    lp, result = extensive_lp(scenarios, stages), hp.solve_svi(pose(scenarios), stages, **keywords)
    status, optimum = highs(lp)
    lp.col_cost_ = np.zeros(lp.num_col_)
    if status == "Optimal":
        assert result.success and kkt_error(result, scenarios, stages) < 1e-4
        assert pose is not list or result.fun == approx(optimum, abs=1e-4)
    elif highs(lp)[0] == "Optimal":
        assert result.status is hp.Status.UNBOUNDED and is_ray(result, scenarios, stages)
    else:
        assert result.status is hp.Status.INFEASIBLE and proves_conflict(result, scenarios, stages)
    return result.status


@both_ways
def test_every_status_of_a_linear_tree_is_confirmed(method):
    statuses = {check_against_highs(seed, method=method) for seed in (*range(150), 571)}
    assert statuses >= {hp.Status.SOLVED, hp.Status.INFEASIBLE, hp.Status.UNBOUNDED}


def test_hedging_proves_as_much_without_the_extensive_form(monkeypatch):
    monkeypatch.setattr(diagnosis, "fits_in_memory", lambda *sizes: False)
    statuses = {check_against_highs(seed, method="newton") for seed in range(100)}
    assert statuses >= {hp.Status.INFEASIBLE, hp.Status.UNBOUNDED}


@pytest.mark.slow
def test_functions_get_certificates_too():
    statuses = {check_against_highs(seed, as_functions) for seed in range(25)}
    assert statuses >= {hp.Status.SOLVED, hp.Status.INFEASIBLE, hp.Status.UNBOUNDED}


@pytest.mark.parametrize("kind", ["qp", "vi"])
@given(SEEDS)
@example(11)
def test_both_methods_agree(kind, seed):
    scenarios, stages, *_ = random_tree(seed, kind, feasible=True)
    whole, hedged = (
        hp.solve_svi(scenarios, stages, method=m, tol=1e-8) for m in ("auto", "newton")
    )
    assert (whole.method, hedged.method) == ("extensive", "newton")
    assert whole.success and hedged.success
    assert whole.x == approx(hedged.x, abs=1e-5)
    assert max(kkt_error(result, scenarios, stages) for result in (whole, hedged)) < 1e-5
    assert ("fun" in whole) == ("fun" in hedged) and ("fun" in whole or kind == "vi")


@both_ways
@given(SEEDS)
def test_units_change_nothing(method, seed):
    plain = hp.solve_svi(*random_tree(seed, "qp", feasible=True)[:2], tol=1e-9)
    scenarios, stages, unit, cost = random_tree(seed, "qp", feasible=True, orders=5)
    result = hp.solve_svi(scenarios, stages, method=method)
    assert result.success
    assert result.x / unit == approx(plain.x, abs=1e-4)
    assert result.fun / cost == approx(plain.fun, abs=1e-3)


@given(SEEDS, st.integers(1, 12))
def test_an_early_stop_bounds_the_cost_from_below(seed, maxiter):
    scenarios, stages, *_ = random_tree(seed, "qp", feasible=True)
    early = hp.solve_svi(scenarios, stages, options={"maxiter": maxiter})
    assume(not early.success)
    assert -np.inf < early.lower_bound <= hp.solve_svi(scenarios, stages, tol=1e-9).fun + 1e-7


def test_the_bound_rises_to_the_optimum():
    def bound(maxiter):
        options = {"maxiter": maxiter}
        return hp.solve_svi(
            farmer.scenarios(), farmer.STAGES, tol=1e-14, options=options
        ).lower_bound

    assert bound(1) < bound(40) <= -108390
    assert bound(40) == approx(-108390, rel=1e-4)
    game = random_game("H", 20, 4, 0)
    early = hp.solve_svi(game.scenarios(), game.stages, options={"maxiter": 20})
    best = hp.solve_svi(game.scenarios(), game.stages).fun
    assert best - 0.05 * abs(best) < early.lower_bound <= best
    one_unbounded = hp.StackedScenarios([[[0]], [[2]]], [[-100], [0]], [0.5, 0.5], lower=0)
    options = {"time_limit": 0}
    assert hp.solve_svi(one_unbounded, [1], method="newton", options=options).lower_bound == -np.inf


@both_ways
@pytest.mark.parametrize("shared", [True, False])
def test_multipliers_of_stacked_scenarios(method, shared):
    random, groups = np.random.default_rng(0), np.array([0, 1, 0, 1, -1])
    u = random.standard_normal((1 if shared else 6, 5, 2))
    u[:, 2:, 0] = 0
    m, q = np.array([[2.0, 1], [-1, 1]]), random.standard_normal((6, 5)) - 2
    caps, p, history = random.uniform(0.5, 3, (6, 2)), np.full(6, 1 / 6), np.arange(6)[:, None] % 2
    box = {"lower": 0, "upper": 1, "groups": groups, "caps": caps}
    stack = hp.StackedScenarios(m, q, p, U=u, history=history, **box)
    listed = [
        hp.Scenario(
            hp.Affine(u[s % len(u)] @ m @ u[s % len(u)].T, q[s]),
            p[s],
            bounds=Bounds(0, 1),
            constraints=LinearConstraint(groups == np.arange(2)[:, None], ub=caps[s]),
            history=history[s],
        )
        for s in range(6)
    ]
    result = hp.solve_svi(stack, [2, 1, 2], method=method, tol=1e-8)
    assert result.success and result.y.any() and "fun" not in result
    assert kkt_error(result, listed, [2, 1, 2]) < 1e-6


@both_ways
@pytest.mark.parametrize("rare", [1e-6, 1e-13, 1e-30])
def test_an_unlikely_scenario_is_solved_as_well(method, rare):
    scenarios = [farmer.scenario(1, 1 - rare), farmer.scenario(0.5, rare)]
    result = hp.solve_svi(scenarios, farmer.STAGES, method=method)
    assert result.success
    alone = hp.solve_qp(
        None,
        farmer.COST,
        bounds=Bounds(
            *(np.append(result.x[1, :3], b[3:]) for b in (np.zeros(9), scenarios[1].bounds.ub))
        ),
        constraints=LinearConstraint(
            scenarios[1].constraints.A,
            scenarios[1].constraints.lb - 1e-6,
            scenarios[1].constraints.ub,
        ),
    )
    assert result.x[1] == approx(alone.x, abs=1e-3)


@pytest.mark.parametrize("method", ["extensive", "newton", "fixed-point"])
def test_every_result_names_its_algorithm(method):
    affine = ("proximal interior-point", "proximal active-set")
    for status, M, boxes in (
        (hp.Status.SOLVED, [[1]], [(0, 2), (1, 3)]),
        (hp.Status.INFEASIBLE, [[1]], [(0, 1), (2, 3)]),
        (hp.Status.UNBOUNDED, [[0]], [(0, None), (1, None)]),
    ):
        scenarios = [hp.Scenario(hp.Affine(M, [-1]), 0.5, bounds=[box]) for box in boxes]
        result = hp.solve_svi(scenarios, [1], method=method)
        assert result.status is status
        assert result.algorithm in (affine if method == "extensive" else ("progressive hedging",))


def test_what_auto_chooses(monkeypatch):
    def chosen(scenarios=financial_planning.SCENARIOS, **keywords):
        result = hp.solve_svi(scenarios, financial_planning.STAGES, **keywords)
        assert result.success
        return result.method

    assert chosen() == chosen(options={"time_limit": 60, "threads": 1}) == "extensive"
    assert chosen(method=None, x0=np.ones(8)) == "extensive"
    for keywords in ({"callback": print}, {"w0": np.zeros(8)}, {"options": {"anderson": 5}}):
        assert chosen(**keywords) == "newton"
    assert chosen(as_functions(financial_planning.SCENARIOS)) == "newton"
    monkeypatch.setattr(problem, "fits", lambda needed: False)
    assert chosen() == "newton"
    with pytest.raises(MemoryError, match="'newton'"):
        chosen(method="extensive")


def test_what_the_extensive_form_refuses_and_reports():
    with pytest.raises(ValueError, match="Affine"):
        hp.solve_svi([hp.Scenario(np.copy, 1)], [1], method="extensive")
    whole = {"scenarios": farmer.scenarios(), "stages": farmer.STAGES, "method": "extensive"}
    with pytest.raises(ValueError, match="no option 'r'"):
        hp.solve_svi(**whole, options={"r": 1})
    seen = []
    assert (hp.solve_svi(**whole, callback=seen.append).x == seen[-1]).all()
    assert hp.solve_svi(**whole, options={"time_limit": 0}).status is hp.Status.TIME_LIMIT


def test_the_cost_of_functions():
    def scenario(target, **more):
        return hp.Scenario(lambda x, t: 2 * (x - t), 0.5, args=(target,), **more)

    def cost(x, t):
        return ((x - t) ** 2).sum()

    priced = hp.Scenario(hp.Affine([[2]], [-8]), 0.5, fun=cost, args=(4,))
    assert hp.solve_svi([scenario(0, fun=cost), priced], [1]).fun == approx(4)
    assert hp.solve_svi([priced] * 2, [1]).fun == approx(0)
    plain = hp.Scenario(hp.Affine([[2]], [-8]), 0.5)
    assert hp.solve_svi([scenario(0, fun=cost), plain], [1]).fun == approx(4 - 8)
    assert "fun" not in hp.solve_svi([scenario(0), plain], [1])
    with pytest.raises(TypeError, match="fun must be callable"):
        scenario(0, fun=3)


@pytest.mark.parametrize(("gap", "status"), [(0.5, "INFEASIBLE"), (-0.5, "SOLVED")])
def test_balls_that_do_not_meet(gap, status):
    def ball(centre):
        rows = NonlinearConstraint(
            lambda x: (x - centre) @ (x - centre), -np.inf, 1, jac=lambda x: 2 * (x - centre)
        )
        return hp.Scenario(hp.Affine(np.eye(2), [1, 5]), 0.5, constraints=rows)

    result = hp.solve_svi([ball(np.zeros(2)), ball((2 + gap) * np.array([0.6, 0.8]))], [2])
    assert result.status.name == status and "scenario" not in result
    assert result.success or result.certificate == approx(np.ones((2, 1)), abs=1e-3)


@both_ways
def test_a_rotation_is_not_unbounded(method):
    """F'd is negative all along the ray of the first steps, yet there is a solution."""
    spin = hp.StackedScenarios([[0, 1e-3], [-1e-3, 0]], [[-1, 0], [-3, 0]], [0.5, 0.5])
    result = hp.solve_svi(spin, [2], method=method)
    assert result.success and result.x[0] == approx([0, 2000], abs=1e-2)
