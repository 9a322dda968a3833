import farmer
import financial_planning
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from svi_problems import extensive_form, planted_lcp

import hybridprox as hp
from hybridprox._papers import hedging
from hybridprox._papers.game import Game, random_game

both_methods = pytest.mark.parametrize("method", ["newton", "fixed-point"])
both_ways = pytest.mark.parametrize("method", ["auto", "newton"])
both_forms = pytest.mark.parametrize("stacked", [True, False])
PAPER = {"sigma": 0.5, "adaptive": False, "anderson": 0, "scale": False, "stop": "paper"}


def lcp(matrices, q, p, stacked, history=None):
    if stacked:
        return hp.StackedScenarios(matrices, q, p, lower=0, history=history)
    histories = [()] * len(p) if history is None else history
    parts = zip(matrices, q, p, histories, strict=True)
    return [
        hp.Scenario(hp.Affine(m, b), weight, bounds=Bounds(0), history=h)
        for m, b, weight, h in parts
    ]


def small_lcp(stacked):
    return lcp([[[2, 1], [-1, 1]], [[1, -2], [2, 0]]], [[-5, -1], [1, 1]], [0.5, 0.5], stacked)


@both_methods
def test_farmer(method):
    result = hp.solve_svi(farmer.scenarios(), farmer.STAGES, method=method)
    assert result.success
    assert result.x[:, :3] == approx(np.tile([170, 80, 250], (3, 1)), abs=1e-3)
    assert (result.x @ farmer.COST).mean() == approx(-108390, abs=1e-2)
    assert result.w.mean(axis=0) == approx(np.zeros(9), abs=1e-9)


@both_ways
def test_financial_planning(method):
    result = hp.solve_svi(
        financial_planning.SCENARIOS, financial_planning.STAGES, tol=1e-8, method=method
    )
    assert (result.x @ financial_planning.COST).mean() == approx(1.51408464, abs=1e-7)
    assert result.x[0, :6] == approx([41.4793, 13.5207, 65.0946, 2.1681, 83.8399, 0], abs=1e-3)
    assert result.x[7, :6] == approx([41.4793, 13.5207, 36.7432, 22.3680, 64, 0], abs=1e-3)


@both_methods
def test_small_game(method):
    cost = np.array([[[1, 2], [2, 1]], [[1, 2], [3, 2]]])
    game = Game(
        np.array([[1, 1], [1, 2]]), np.array([[10, 8], [10, 12]]), cost, np.tile([5, 4], (2, 1))
    )
    result = hp.solve_svi(game.scenarios(), game.stages, method=method)
    assert result.x == approx(
        np.array([[2.5, 1.25, 5 / 3, 8 / 3], [2.5, 1.25, 2.5, 2.75]]), abs=1e-5
    )
    assert result.w == approx(np.array([[2.75, 3, 0, 0], [-2.75, -3, 0, 0]]), abs=1e-4)
    assert game.potential(result.x) == approx(-1549 / 24)


@both_methods
@both_forms
@pytest.mark.parametrize("options", [{}, PAPER | {"r": 1}, {"tau": 1.5, "scale": [1, 10]}])
def test_small_lcp(method, stacked, options):
    result = hp.solve_svi(small_lcp(stacked), [1, 1], method=method, options=options)
    assert result.success
    assert result.x == approx(np.array([[0.75, 1.75], [0.75, 0]]), abs=1e-5)
    assert result.w[:, 0] == approx([1.75, -1.75], abs=1e-4)


@both_methods
@both_forms
def test_planted_lcp(method, stacked):
    matrices, q, p, x = planted_lcp(15 if stacked else 4, 10, 0)
    half = x.shape[1] // 2
    result = hp.solve_svi(lcp(matrices, q, p, stacked), [half, half], method=method)
    assert result.x == approx(x, abs=1e-4)
    value = (matrices @ result.x[..., None])[..., 0] + q + result.w
    assert abs(np.minimum(result.x, value)).max() <= 2e-6
    assert abs(p @ result.w).max() < 1e-10


@both_forms
@pytest.mark.parametrize("r", [1e-3, 0.1, 3, 100, 1e4])
@pytest.mark.parametrize("stages", [[1], [1, 0]])
def test_agreement_alone_does_not_stop_it(stacked, r, stages):
    scenarios = lcp([[[1]], [[9]]], [[0], [-90]], [0.5, 0.5], stacked)
    result = hp.solve_svi(scenarios, stages, options={"r": r})
    assert result.success
    assert result.x == approx(np.full((2, 1), 9), abs=1e-5)


@both_forms
@both_ways
def test_an_uneven_tree_gives_conditional_means(stacked, method):
    targets, p = (
        np.random.default_rng(0).uniform(1, 2, (5, 4)),
        np.array([0.1, 0.3, 0.2, 0.15, 0.25]),
    )
    history = [("a", 1), ("b", 1), ("a", 2), ("a", 1), ("b", 1)]
    result = hp.solve_svi(
        lcp([np.eye(4)] * 5, -targets, p, stacked, history), [1] * 4, method=method
    )
    for s, labels in enumerate(history):
        for t in range(3):
            node = p * [other[:t] == labels[:t] for other in history]
            assert result.x[s, t] == approx(node @ targets[:, t] / node.sum(), abs=1e-5)
    assert result.x[:, 3] == approx(targets[:, 3], abs=1e-5)


@pytest.mark.parametrize("family", "TH")
@pytest.mark.parametrize("seed", range(3))
@both_ways
def test_games_agree_with_the_extensive_form(family, seed, method):
    game = random_game(family, 60, 10, seed)
    result, (x, _) = (
        hp.solve_svi(game.scenarios(), game.stages, method=method),
        extensive_form(game, 1e-9),
    )
    assert result.success
    assert game.totals(result.x) == approx(game.totals(x), abs=1e-4)
    assert game.potential(result.x) == approx(game.potential(x), rel=1e-6)


@pytest.mark.parametrize(
    "case", [c for c in hedging.CASES if c.table == 3 and c.method == "newton"]
)
def test_newton_follows_table_3(case):
    outcome = hedging.run(case, 5, 0)
    assert outcome.failures == 0
    assert outcome.iterations == approx(case.paper_iterations, rel=0.3)


@both_methods
@pytest.mark.parametrize("rank", [None, 3])
@pytest.mark.parametrize("seed", range(4))
def test_stacked_sets_agree_with_general_ones(seed, rank, method):
    random, n, count, k = np.random.default_rng(seed), 8, 4, rank or 8
    square = random.standard_normal((count, k, k))
    m = (
        square @ square.transpose(0, 2, 1) / k
        + (seed % 2) * (square - square.transpose(0, 2, 1)) / 2
    )
    u = random.standard_normal((count, n, k)) / 2 if rank else None
    full = u @ m @ u.transpose(0, 2, 1) if rank else m
    q, upper = 3 * random.standard_normal((count, n)) - 2, random.uniform(0.3, 1, (count, n))
    groups, caps = np.array([0, 1, 0, -1, 0, 1, 1, 0]), random.uniform(0.2, 1, (count, 2))
    p = np.full(count, 1 / count)
    stack = hp.StackedScenarios(m, q, p, U=u, lower=-0.2, upper=upper, groups=groups, caps=caps)
    result = hp.solve_svi(stack, [4, 4], method=method)
    assert result.success
    rows = groups == np.arange(2)[:, None]
    for s in range(count):
        # x solves its scenario exactly when it is its own projection after a step along -F - w.
        target = result.x[s] - (full[s] @ result.x[s] + q[s] + result.w[s])
        region = {
            "bounds": Bounds(-0.2, upper[s]),
            "constraints": LinearConstraint(rows, ub=caps[s]),
        }
        nearest = hp.solve_vi(hp.Affine(np.eye(n), -target), target, **region, tol=1e-10)
        assert nearest.x == approx(result.x[s], abs=1e-5)
    assert np.ptp(result.x[:, :4], axis=0).max() < 3e-6


def test_threads_do_not_change_the_result():
    game = random_game("H", 600, 10, 0)
    one, three = (
        hp.solve_svi(game.scenarios(), game.stages, options={"threads": k, "maxiter": 20})
        for k in (1, 3)
    )
    assert (one.x == three.x).all()


@both_methods
def test_functions_and_nonlinear_rows(method):
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)

    def gradient(x, target):
        return np.sinh(x - target)

    targets = np.array([[1.0, 1], [0.5, -1.5], [0.2, 0.1]])
    scenarios = [
        hp.Scenario(gradient, 1 / 3, args=(t,), constraints=[ball] * (t[0] > 0.3).item())
        for t in targets
    ]
    result = hp.solve_svi(scenarios, [1, 1], method=method)
    whole = hp.minimize(
        lambda v: np.cosh(v[0] - targets[:, 0]).sum() + np.cosh(v[1:] - targets[:, 1]).sum(),
        np.zeros(4),
        constraints=NonlinearConstraint(lambda v: v[0] ** 2 + v[1:3] ** 2, -np.inf, 1),
        tol=1e-8,
    )
    assert np.append(result.x[0, 0], result.x[:, 1]) == approx(whole.x, abs=1e-5)


@both_forms
@both_ways
def test_a_scenario_that_is_unbounded_alone(stacked, method):
    result = hp.solve_svi(
        lcp([[[0]], [[2]]], [[-1], [-3]], [0.5, 0.5], stacked), [1], method=method
    )
    assert result.x == approx(np.full((2, 1), 2), abs=1e-5)


@both_forms
@pytest.mark.parametrize("unit", [1e-10, 1e10])
@both_ways
def test_units(stacked, unit, method):
    for f_scale, length in ((unit, 1), (1, unit)):
        m, q = f_scale / length * np.array([[[1]], [[9]]]), f_scale * np.array([[0], [-90]])
        result = hp.solve_svi(lcp(m, q, [0.5, 0.5], stacked), [1], method=method)
        assert result.success
        assert result.x / length == approx(np.full((2, 1), 9), abs=1e-4)


@both_ways
def test_an_infeasible_scenario_is_named(method):
    scenarios = farmer.scenarios(5)
    scenarios[3].constraints = [scenarios[3].constraints, LinearConstraint(np.eye(9)[0], 600)]
    stack = hp.StackedScenarios(
        np.eye(2), [0, 0], [0.2] * 5, lower=0, groups=[0, 0], caps=[[1], [1], [0], [-1], [1]]
    )
    for result in (
        hp.solve_svi(scenarios, farmer.STAGES, method=method),
        hp.solve_svi(stack, [1, 1], method=method),
    ):
        assert (result.status, result.scenario) == (hp.Status.INFEASIBLE, 3)
        assert "Scenario 3" in result.message


@both_ways
@pytest.mark.parametrize(
    ("keywords", "status"),
    [({"lower": [[0], [2]], "upper": [[1], [3]]}, "INFEASIBLE"), ({"lower": 0}, "UNBOUNDED")],
)
def test_no_common_solution_is_no_success(keywords, status, method):
    stack = hp.StackedScenarios([[0]], [-1], [0.5, 0.5], **keywords)
    assert hp.solve_svi(stack, [1], method=method).status.name == status


def test_other_statuses_and_warm_start():
    def stop(x):
        raise StopIteration

    def solve(**keywords):
        return hp.solve_svi(small_lcp(True), [1, 1], **keywords)

    assert solve(options={"maxiter": 2}).status is hp.Status.ITERATION_LIMIT
    assert solve(options={"time_limit": 0}).status is hp.Status.TIME_LIMIT
    assert solve(callback=stop).status is hp.Status.STOPPED
    broken = hp.solve_svi(
        [hp.Scenario(np.copy, 0.5), hp.Scenario(lambda x: x + np.nan, 0.5)], [1, 1]
    )
    assert (broken.status, broken.scenario) == (hp.Status.NOT_FINITE, 1)
    first = solve(tol=1e-10)
    assert solve(x0=first.x, w0=first.w).nit == 1


@pytest.mark.parametrize(
    ("make", "stages", "words"),
    [
        (lambda: [hp.Scenario(np.copy, 0)], [1], "probability must lie in"),
        (lambda: [hp.Scenario(np.copy, 0.4)] * 2, [1], "must sum to 1, not 0.8"),
        (lambda: [], [1], "must sum to 1"),
        (lambda: [hp.Scenario(np.copy, 1)], [1, 1, 1], "3 stages needs 1"),
        (lambda: [hp.Scenario(np.copy, 1, history=[np.nan])], [1, 1, 1], "NaN label"),
        (lambda: small_lcp(False), [2, 1], "F of scenario 0 has 2 variables"),
        (lambda: small_lcp(True), [2, 1], "stages has 3 variables"),
        (lambda: small_lcp(True), [3, -1], r"stages\[1\]"),
        (lambda: hp.StackedScenarios(np.eye(2), [0, 0], [1.5, -0.5]), [2], "must be positive"),
        (lambda: hp.StackedScenarios(np.eye(3), [0, 0], [1]), [2], "M must have shape"),
        (
            lambda: hp.StackedScenarios(np.eye(2), [0, 0], [1], lower=1, upper=0),
            [2],
            "lower is above",
        ),
    ],
)
def test_bad_input(make, stages, words):
    with pytest.raises(ValueError, match=words):
        hp.solve_svi(make(), stages)
