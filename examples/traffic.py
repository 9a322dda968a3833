"""Traffic equilibrium: no driver can arrive sooner by changing route.

The variables are the total flow on each link, then the flows from each origin. With the
totals among them, the Jacobian is diagonal.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

import hybridprox as hp


def equilibrium(links: np.ndarray, trips: np.ndarray) -> dict[str, Any]:
    """A row of `links` is (tail, head, capacity, free-flow time); trips[o, d] is a demand."""
    ends, capacity, time = links[:, :2].astype(int), links[:, 2], links[:, 3]
    nodes, k = len(trips), len(links)
    incidence = sparse.coo_array((np.tile([1, -1], k), (ends.ravel(), np.arange(k).repeat(2))))
    supply = (np.diag(trips.sum(axis=1)) - trips).ravel()
    totals = sparse.kron(np.append(-1, np.ones(nodes))[None], sparse.eye_array(k))
    balance = sparse.kron(sparse.eye_array(nodes, nodes + 1, k=1), incidence)
    padding = np.zeros(nodes * k)
    return {
        "F": lambda x: np.append(time * (1 + 0.15 * (x[:k] / capacity) ** 4), padding),
        "jac": lambda x: sparse.diags_array(
            np.append(0.6 * time * x[:k] ** 3 / capacity**4, padding)
        ),
        "x0": np.zeros(k + nodes * k),
        "bounds": Bounds(0),
        "constraints": [LinearConstraint(totals, 0, 0), LinearConstraint(balance, supply, supply)],
    }


#: Two suburbs, 0 and 1, reach the centre, 4, over a bridge, 2, or a ring road, 3.
LINKS = np.array(
    [
        (0, 2, 900, 4), (0, 3, 1500, 7), (1, 2, 800, 3), (1, 3, 1500, 8), (0, 1, 600, 2),
        (2, 3, 700, 2), (2, 4, 1000, 5), (3, 4, 2000, 6),
    ]
)  # fmt: skip
TRIPS = np.zeros((5, 5))
TRIPS[0, 4], TRIPS[1, 4] = 1400, 1100

if __name__ == "__main__":
    result = hp.solve_vi(**equilibrium(LINKS, TRIPS))
    print(result.status.name)
    for (tail, head, *_), flow, minutes in zip(LINKS, result.x, result.fun, strict=False):
        print(f"{tail} -> {head}: {flow:6.0f} vehicles, {minutes:5.2f} minutes")
