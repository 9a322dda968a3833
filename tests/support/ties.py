"""Small QPs that are full of ties."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint


def random_qp(seed, definite):
    """Small whole numbers make ties, zero rows and degenerate vertices common. A definite
    problem is also feasible; any other may be infeasible or unbounded."""
    random = np.random.default_rng(seed)
    n, m = random.integers(1, 8, 2)

    def whole(*shape):
        return random.integers(-2, 3, shape).astype(float)

    def limits(around):
        widths = random.choice([0, 1, 2, np.inf], (2, around.size), p=[0.25, 0.15, 0.1, 0.5])
        return around - widths[0], around + widths[1]

    root, rows, point = whole(random.integers(n + 1), n), whole(m, n), whole(n)
    shift = whole(m) * (not definite and random.random() < 0.5)
    return {
        "P": root.T @ root + definite * np.eye(n),
        "q": 3 * whole(n),
        "bounds": Bounds(*limits(point)),
        "constraints": LinearConstraint(rows, *limits(rows @ point + shift)),
    }
