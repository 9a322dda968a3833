import lp_models
import pytest

import hybridprox as hp


@pytest.mark.parametrize("name", ["scigrid", "scigrid_shed"])
def test_power_networks(outside_data, name):
    problem = lp_models.read(outside_data("lp"), name)
    assert lp_models.agrees_with_highs(problem, hp.solve_qp(**problem.arguments()))


@pytest.mark.parametrize("count", [8, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("variants", [lp_models.knock_outs, lp_models.flux_ranges])
def test_flux_balance(outside_data, variants, count):
    for k, problem in enumerate(variants(lp_models.read(outside_data("lp"), "salmonella"), count)):
        assert lp_models.agrees_with_highs(problem, hp.solve_qp(**problem.arguments())), k
