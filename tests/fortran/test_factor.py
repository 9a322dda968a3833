"""The factorisations alone, against SuperLU."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import hybridprox as hp
from hybridprox import _core
from hybridprox._variational.saddle_system import SaddleSystem


def mesh(k, dimensions):
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(k, k))
    matrix = line
    for _ in range(dimensions - 1):
        matrix = sparse.kronsum(matrix, line)
    return sparse.csr_array(matrix)


def random_pattern(random, shape, entries):
    where = tuple(random.integers(size, size=entries) for size in shape)
    return sparse.csr_array((random.standard_normal(entries), where), shape)


def arrow(random):
    """With one dense row, which the ordering sets aside."""
    root = sparse.vstack([sparse.eye_array(599, 600), random.random((1, 600))])
    return root @ root.T


def scattered(random):
    n = int(random.integers(1, 400))
    root = random_pattern(random, (n, n), int(random.integers(1, 4 * n + 1)))
    return root.T @ root


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(
    ("seed", "make"),
    list(enumerate([lambda _: mesh(40, 2), lambda _: mesh(12, 3), arrow, *[scattered] * 20])),
)
def test_against_superlu(seed, make, symmetric):
    random = np.random.default_rng(seed)
    block = sparse.csr_array(make(random))
    n = block.shape[0]
    if not symmetric:
        skew = random_pattern(random, (n, n), n // 2)
        block = sparse.csr_array(block + skew - skew.T)
    m = 1 + n // 3
    rows = random_pattern(random, (m, n), 2 * m)
    block.sum_duplicates()
    system = SaddleSystem()
    system.load(block, rows, 2.0 ** random.integers(-3, 3, 1).repeat(n + m))
    for share in (1, 0.7):  # the second uses the first's analysis
        d, free = 10 ** random.uniform(-4, 1, n + m), random.random(n + m) < share
        free[0], right_side = True, random.standard_normal(n + m)
        whole = sparse.block_array([[block, rows.T], [rows, None]]) + sparse.diags_array(
            np.append(d[:n], -d[n:])
        )
        expected = splu(sparse.csr_array(whole)[free][:, free].tocsc()).solve(right_side[free])
        scale = system.arguments[1]
        signed = np.append(right_side[:n], -right_side[n:]) * free
        solution, error, _ = _core.saddle_solve(
            *system.arguments, d * scale**2, free, signed * scale
        )
        solution *= scale
        assert error <= 1e-6
        assert abs(solution[free] - expected).max() <= 1e-6 * abs(expected).max()


def filling(n):
    """A matrix whose factor is all but dense."""
    links = abs(random_pattern(np.random.default_rng(0), (n, n), 5 * n))
    return sparse.csr_array(sparse.csgraph.laplacian(links + links.T) + sparse.eye_array(n))


def test_a_time_limit_acts_inside_a_factorisation():
    result = hp.solve_qp(filling(15_000), np.ones(15_000), options={"time_limit": 0.5})
    assert result.status is hp.Status.TIME_LIMIT


SCRIPT = """
import resource, runpy, sys, numpy as np, hybridprox as hp
P = runpy.run_path(sys.argv[1])["filling"](60_000)
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
try:
    hp.solve_qp(P, np.ones(60_000))
except MemoryError as error:
    print(error)
"""


def test_a_factor_that_cannot_fit_is_refused():
    assert b"memory" in subprocess.check_output([sys.executable, "-c", SCRIPT, __file__])
