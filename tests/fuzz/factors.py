"""The sparse factorisation solves every quasi-definite system, and misjudges no other."""

import numpy as np
from scipy import sparse

from hybridprox import _core
from hybridprox._native.affine_solver import AffineSolver


def pattern(random, m, n):
    """Scattered entries, with bands, dense rows and blocks, and twin or empty columns."""
    filled = random.random((m, n)) < random.choice([0, 0.5, 2, 6, n / 2]) / n
    for _ in range(random.integers(4) * (m > 0)):
        i, j, (height, width) = random.integers(m), random.integers(n), random.integers(1, 90, 2)
        match random.integers(5):
            case 0:
                filled |= np.eye(m, n, j - i, bool)
            case 1:
                filled[i] = True
            case 2:
                filled[i : i + height, j : j + width] = True
            case 3:
                filled[:, j : j + width] = filled[:, j : j + 1]
            case 4:
                filled[:, j : j + width] = False
    return filled * random.standard_normal((m, n))


def factor(seed, folder):
    random = np.random.default_rng(seed)
    n, m = (int(random.integers(least, random.choice([4, 30, 300]))) for least in (1, 0))
    solver = None
    for _ in range(2):  # the second pattern replaces the first
        block, rows = pattern(random, n, n), pattern(random, m, n)
        block = block + block.T if random.random() < 0.5 else block
        is_definite = random.random() < 0.7
        if is_definite:
            block[np.diag_indices(n)] = abs(block + block.T).sum(axis=1) / 2
        elif random.random() < 0.5:
            block *= 10.0 ** random.uniform(-150, 150, block.shape)
        forms = sparse.csr_array(block), sparse.csr_array(rows)
        solver = solver or AffineSolver(*forms, False)
        solver.load(*forms, None)
        for share in (1, random.random()):
            d = 10 ** random.uniform(-3, 1, n + m) * (is_definite or random.random() < 0.5)
            free = random.random(n + m) < share
            right_side = random.standard_normal(n + m) * free
            u, error, status = _core.saddle_solve(
                solver.handle, np.ones(n + m), d, free, right_side
            )
            assert status == 0
            assert error <= 1e-6 or not is_definite
            if error <= 1e-6:
                whole = np.block([[block, rows.T], [-rows, np.zeros((m, m))]]) + np.diag(d)
                rounding = 1e-13 * (abs(whole[free]) @ abs(u)).sum()
                residual = abs(whole @ u - right_side)[free].max(initial=0)
                assert (
                    residual <= 1e-5 * np.linalg.norm(right_side) + rounding and not u[~free].any()
                )
