"""The interior method with limits that stand for infinity."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint
from vi_problems import PlantedVI

import hybridprox as hp


@pytest.mark.parametrize("far", [1e10, 1e13, 1e16, 1e19])
@pytest.mark.parametrize("seed", range(6))
def test_far_limits_change_nothing(seed, far):
    problem = PlantedVI(seed, curved=False)
    given = problem.arguments()

    def finite(limits):
        return np.maximum(limits.lb, -far), np.minimum(limits.ub, far)

    given["bounds"] = Bounds(*finite(given["bounds"]))
    given["constraints"] = [LinearConstraint(c.A, *finite(c)) for c in given["constraints"]]
    result = hp.solve_vi(**given, method="interior")
    assert result.success and problem.error(result) < 1e-4
    assert result.algorithm == "interior proximal"


@pytest.mark.parametrize("far", [1e10, 1e19])
def test_a_row_with_only_a_far_limit(far):
    F, row = hp.Affine([[2, -1], [1, 1]], [-4, 1]), LinearConstraint([[1, 1]], -np.inf, far)
    result = hp.solve_vi(F, [0, 0], bounds=Bounds(0, far), constraints=row, method="interior")
    assert result.algorithm == "interior proximal" and result.x == pytest.approx([2, 0], abs=1e-6)


def test_a_far_limit_that_is_active():
    F = hp.Affine([[1, 0], [0, 1]], [-2e10, -1])
    result = hp.solve_vi(F, [0, 0], bounds=Bounds(0, 1e10), method="interior")
    assert result.algorithm == "interior proximal" and result.x == pytest.approx([1e10, 1])
