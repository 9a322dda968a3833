"""Calibration checks and counterfactuals in general-equilibrium models, which are not monotone."""

from statistics import median

import numpy as np
import pytest

import hybridprox as hp

economies = pytest.importorskip("economies", reason="the economies need casadi")
SIZES = {"trade": (4, 5), "taxes": (40, 3), "carbon": (25, 6), "levels": (8,)}


@pytest.fixture(scope="module", params=SIZES)
def economy(request):
    return getattr(economies, request.param)(*SIZES[request.param])


def solve(economy, **arguments):
    return hp.solve_vi(**economy.arguments() | arguments, names=economy.names)


def test_no_iterations_check_the_calibration(economy):
    assert economy.residual(economy.start) < 1e-9
    assert solve(economy, options={"maxiter": 0}).success
    shocked = economy.shocked(0.01, 0)
    result = solve(shocked, options={"maxiter": 0})
    worst = abs(result.equation_residuals).argmax()
    assert not result.success and economy.names[worst] in result.message
    assert abs(result.equation_residuals[worst]) == pytest.approx(shocked.residual(economy.start))


@pytest.mark.parametrize("size", economies.SHOCKS)
def test_counterfactuals_take_few_jacobians(economy, size):
    jacobians = []
    for seed in range(3):
        shocked = economy.shocked(size, seed)
        result = solve(shocked)
        assert result.success and shocked.residual(result.x) <= 1e-6
        # By Walras's law the numeraire's market clears too, though it is not imposed.
        assert abs(result.fun[economy.lower == economy.upper]).max(initial=0) < 1e-4
        jacobians.append(result.njev)
    assert median(jacobians) <= 10


def test_counterfactual_from_the_sparsity_alone(economy):
    shocked = economy.shocked(0.1, 0)
    exact = solve(shocked)
    result = solve(shocked, jac=None, jac_sparsity=shocked.jac(exact.x + 0.1))
    assert result.success
    np.testing.assert_allclose(result.x, exact.x, rtol=1e-5, atol=1e-5)


def test_carbon_cap_starts_idle_backstops():
    economy = economies.carbon(*SIZES["carbon"])
    backstops = np.char.startswith(economy.names, "backstop")
    result = solve(economy.shocked(0.1, 0))
    assert result.success and result.x[economy.names.index("carbon_price")] > 1e-3
    running = result.x[backstops] > 1e-6
    assert not economy.start[backstops].any() and running.any() and not running.all()
