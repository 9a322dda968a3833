"""Swings up a pole on a cart, with the least effort and a limited force, by collocation.

The problem is nonconvex, with 3005 variables and a sparse Jacobian; no Hessian is given. After
Kelly, SIAM Review 59 (2017), section 6. With a file name as its argument, it draws the solution.
"""

import sys

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

import hybridprox as hp

CART, POLE, LENGTH, GRAVITY, MAX_FORCE, TRACK = 1.0, 0.3, 0.5, 9.81, 10.0, 2.0
time, step = np.linspace(0, 2, 601, retstep=True)
# x holds the position, the angle, their two rates and the force, each at every time.
ends = [sparse.eye_array(time.size - 1, time.size, k=k) for k in (0, 1)]
difference = sparse.kron(sparse.eye_array(4, 5), ends[1] - ends[0], format="csr")
trapezoid = sparse.kron(sparse.eye_array(4), step / 2 * (ends[0] + ends[1]), format="csr")
weights = np.kron([0, 0, 0, 0, 1], step / 2 * (ends[0] + ends[1]).sum(axis=0))


def rates(nodes: np.ndarray) -> np.ndarray:
    _, angle, speed, spin, force = nodes
    sin, cos = np.sin(angle), np.cos(angle)
    push = force + POLE * sin * (LENGTH * spin**2 + GRAVITY * cos)
    acceleration = push / (CART + POLE * sin**2)
    return np.array([speed, spin, acceleration, -(acceleration * cos + GRAVITY * sin) / LENGTH])


def defects(x: np.ndarray) -> np.ndarray:
    return difference @ x - trapezoid @ rates(x.reshape(5, -1)).ravel()


def jacobian(x: np.ndarray) -> sparse.csr_array:
    """The rates at one time depend on five numbers, so five complex steps give every slope."""
    slopes = [rates(x.reshape(5, -1) + 1e-30j * e[:, None]).imag / 1e-30 for e in np.eye(5)]
    blocks = [[sparse.diags_array(slope[i]) for slope in slopes] for i in range(4)]
    return difference - trapezoid @ sparse.block_array(blocks, format="csr")


goal = np.array([1, np.pi, 0, 0, 0])
guess = np.outer(goal, time / time[-1])
upper = np.outer([TRACK, np.inf, np.inf, np.inf, MAX_FORCE], np.ones(time.size))
lower = -upper
lower[:4, [0, -1]] = upper[:4, [0, -1]] = guess[:4, [0, -1]]

if __name__ == "__main__":
    result = hp.minimize(
        lambda x: weights @ x**2,
        guess.ravel(),
        jac=lambda x: 2 * weights * x,
        bounds=Bounds(lower.ravel(), upper.ravel()),
        constraints=NonlinearConstraint(defects, 0, 0, jac=jacobian),
    )
    print(result.status.name, "effort", result.fun, "in", result.nit, "iterations")
    if sys.argv[1:]:
        from matplotlib import colormaps
        from matplotlib.figure import Figure

        position, angle, _, _, force = result.x.reshape(5, -1)
        tip = np.array([position + LENGTH * np.sin(angle), -LENGTH * np.cos(angle)])
        figure = Figure(figsize=(10, 3.6), layout="constrained")
        motion, control = figure.subplots(1, 2)
        motion.set(title="The pole, every 0.1 s", xlabel="position (m)", aspect="equal")
        control.set(title="The force, and its limits", xlabel="time (s)", ylabel="force (N)")
        motion.plot(*tip, color="lightgrey")
        control.plot(time, force, color="grey")
        control.hlines([-MAX_FORCE, MAX_FORCE], 0, time[-1], "grey", "dashed")
        for k in range(0, time.size, 30):
            style = {"color": colormaps["viridis"](k / time.size), "marker": "o"}
            motion.plot([position[k], tip[0, k]], [0, tip[1, k]], markevery=[1], **style)
            control.plot(time[k], force[k], **style)
        figure.savefig(sys.argv[1])
