"""Model predictive control: a cart follows a moving target, with limited force and speed.

Only the first state and the target change between steps, so one `QPSolver` serves them all.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

import hybridprox as hp

STEP, HORIZON = 0.1, 30
A, B = np.array([[1, STEP], [0, 1]]), np.array([[STEP**2 / 2], [STEP]])
#: For each step of the horizon: the force, and then the position and speed that it leads to.
WEIGHTS, LIMITS = np.tile([0.01, 1, 0.01], HORIZON), np.tile([1, np.inf, 0.8], HORIZON)


def simulate(targets: np.ndarray) -> np.ndarray:
    now = sparse.kron(sparse.eye_array(HORIZON), np.hstack([-B, np.eye(2)]))
    before = sparse.kron(sparse.eye_array(HORIZON, k=-1), np.hstack([0 * B, A]))
    solver = hp.QPSolver(
        sparse.diags_array(WEIGHTS),
        0 * WEIGHTS,
        bounds=Bounds(-LIMITS, LIMITS),
        constraints=LinearConstraint(now - before, 0, 0),
    )
    state, side, history = np.zeros(2), np.zeros(2 * HORIZON), []
    for target in targets:
        side[:2] = A @ state
        solver.update(q=-WEIGHTS * np.tile([0, target, 0], HORIZON), row_lb=side, row_ub=side)
        result = solver.solve()
        if not result.success:
            raise RuntimeError(result.message)
        state = A @ state + B @ result.x[:1]
        history.append([result.x[0], *state])
    print(len(targets), "steps", result.status.name)
    return np.array(history)


if __name__ == "__main__":
    targets = np.repeat([2.0, -1.0, 0.5], 60)
    time, history = STEP * np.arange(targets.size), simulate(targets)
    axes = Figure(layout="constrained").add_subplot(xlabel="seconds")
    axes.plot(time, targets, "k:", label="target")
    axes.plot(time, history, label=["force", "position", "speed"])
    axes.legend()
    axes.figure.savefig(sys.argv[1] if sys.argv[1:] else "controller.png")
