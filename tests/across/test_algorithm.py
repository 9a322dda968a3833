"""What runs on a QP, as docs/choosing.md says."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

import hybridprox as hp

RANDOM = np.random.default_rng(0)
ROOT, Q = RANDOM.normal(size=(6, 6)), RANDOM.normal(size=6)
P = ROOT.T @ ROOT + np.eye(6)
REGION = {"bounds": Bounds(-1, 1), "constraints": LinearConstraint(np.ones(6), 1, 2)}


def test_the_result_names_the_algorithm():
    assert hp.solve_qp(P, Q, **REGION).algorithm == "proximal active-set"
    solver = hp.QPSolver(None, Q, **REGION)
    assert solver.solve().algorithm == "proximal interior-point"
    solver.update(q=Q + 1e-3)
    assert solver.solve().algorithm == "proximal active-set"
    assert solver.solve_many(q=[Q])[0].algorithm == "proximal active-set"
    assert hp.solve_qp(None, Q).algorithm == "proximal interior-point"  # unbounded


@pytest.mark.parametrize("matrix", [P, None], ids=["QP", "LP"])
def test_method_and_sigma_matter_only_with_a_fixed_c(matrix):
    default = hp.solve_qp(matrix, Q, **REGION)
    assert default.nit == 1
    for method in ("hybrid-projection", "proximal"):
        other = hp.solve_qp(matrix, Q, **REGION, method=method, options={"sigma": 0})
        assert np.array_equal(other.x, default.x)
    fixed = hp.solve_qp(matrix, Q, **REGION, options={"c": 1, "adaptive": False, "scale": False})
    assert fixed.success and fixed.nit > 3
