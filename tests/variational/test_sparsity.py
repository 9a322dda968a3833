import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds

import hybridprox as hp


@pytest.mark.parametrize("method", ["hybrid", "interior", "generalized"])
@pytest.mark.parametrize(("orders", "offset"), [(0, 0), (12, 0), (12, 1e5)])
def test_a_large_operator_without_its_jacobian(method, orders, offset):
    n, random = 3000, np.random.default_rng(0)
    chain = sparse.diags_array([-1.5, 3, -0.5], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    planted, unit = random.uniform(-1, 2, n), 10 ** random.uniform(-orders / 2, orders / 2, n)
    answer, origin = np.maximum(planted, 0), offset * unit
    load = chain @ answer + answer**3 + np.minimum(planted, 0)

    def F(x):
        assert (x >= origin).all()
        u = (x - origin) / unit
        return (chain @ u + u**3 - load) / unit

    result = hp.solve_vi(F, origin, bounds=Bounds(origin), jac_sparsity=chain, method=method)
    assert result.success
    assert abs((result.x - origin) / unit - answer).max() <= 1e-6
    assert result.nfev < n


def test_a_dense_pattern_and_a_bad_one():
    def F(x):
        return np.array([np.sinh(x[0]) + x[1], -x[0], x[2] - 4]) - [1, 0, 0]

    pattern = [[True, True, False], [True, False, False], [False, False, True]]
    result = hp.solve_vi(F, [3, 3, 1], bounds=[(None, None)] * 2 + [(1, 1)], jac_sparsity=pattern)
    assert result.x == pytest.approx([0, 1, 1], abs=1e-6)
    with pytest.raises(ValueError, match="jac_sparsity"):
        hp.solve_vi(F, [0, 0, 0], jac_sparsity=np.eye(2))
