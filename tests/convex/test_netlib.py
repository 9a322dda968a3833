import numpy as np
import qp_problems
from kkt import proves_infeasibility

import hybridprox as hp


def test_feasible(outside_data):
    for name, problem in qp_problems.netlib(outside_data("netlib"), "feasible").items():
        result = hp.solve_qp(**problem.arguments())
        assert result.success, name
        assert problem.is_solved_by(result.x, np.append(result.y, result.z)), name


def test_infeasible(outside_data):
    for name, problem in qp_problems.netlib(outside_data("netlib"), "infeasible").items():
        given = problem.arguments()
        result = hp.solve_qp(**given)
        assert result.status is hp.Status.INFEASIBLE, name
        assert proves_infeasibility(result, given["bounds"], given["constraints"]), name
