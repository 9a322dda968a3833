"""The Maros-Meszaros problems, the test of success, and a control problem."""

import csv
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse
from scipy.optimize import Bounds, LinearConstraint

import hybridprox as hp
from hybridprox._problem.types import Array, Matrix


@dataclass
class QP:
    """Minimise x'P x / 2 + q'x + constant, with row_lower <= A x <= row_upper and bounds."""

    P: Matrix
    q: Array
    A: Matrix
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    constant: float = 0.0
    reference: float = np.nan

    def arguments(self) -> dict[str, Any]:
        rows = LinearConstraint(self.A, self.row_lower, self.row_upper)
        return {
            "P": self.P,
            "q": self.q,
            "bounds": Bounds(self.lower, self.upper),
            "constraints": rows,
        }

    def stacked(self) -> tuple[Matrix, Array, Array]:
        """The rows and then the bounds, as l <= C x <= u."""
        matrix = sparse.csr_matrix(sparse.vstack([self.A, sparse.eye_array(self.q.size)]))
        return matrix, np.append(self.row_lower, self.lower), np.append(self.row_upper, self.upper)

    def errors(self, x: Array, y: Array) -> Array:
        """The primal and dual residuals and the gap, each over 1 + its largest term, and a tenth
        of the objective's relative error. y covers the rows and then the bounds."""
        matrix, lower, upper = self.stacked()
        limit = np.where(y > 0, upper, lower)
        y, limit = np.where(np.isfinite(limit), y, 0), np.where(np.isfinite(limit), limit, 0)
        value, bend, force = matrix @ x, self.P @ x, y @ matrix
        terms = np.array([x @ bend, self.q @ x, y @ limit])
        objective = terms[0] / 2 + terms[1] + self.constant
        return np.array(
            [
                abs(value - np.clip(value, lower, upper)).max() / (1 + abs(value).max()),
                abs(bend + self.q + force).max() / (1 + abs(np.array([bend, self.q, force])).max()),
                abs(terms.sum()) / (1 + abs(terms).max()),
                abs(objective - self.reference) / max(1, abs(self.reference)) / 10,
            ]
        )

    def is_solved_by(self, x: Array, y: Array) -> bool:
        return bool((self.errors(x, y) <= 1e-6).all())


def maros_meszaros(folder: Path, largest: float = np.inf) -> dict[str, QP]:
    """Those with at most `largest` variables and rows."""
    problems = {}
    for entry in csv.DictReader((folder / "index.csv").read_text().splitlines()):
        if int(entry["m"]) > largest:  # m counts a row for each variable
            continue
        data, n = io.loadmat(folder / f"{entry['name']}.mat"), int(entry["n"])
        q, lower, upper = (data[key].astype(float).ravel() for key in "qlu")
        lower[lower <= -1e19], upper[upper >= 1e19] = -np.inf, np.inf
        hessian, rows = (sparse.csr_array(data[key], dtype=float) for key in "PA")
        limits = (lower[:-n], upper[:-n], lower[-n:], upper[-n:])
        constant, reference = float(data["r"].item()), float(entry["ref_objective"])
        problems[entry["name"]] = QP(hessian, q, rows[:-n], *limits, constant, reference)
    return problems


def netlib(folder: Path, kind: str) -> dict[str, QP]:
    """Those that are "feasible", or "infeasible"."""
    problems = {}
    for entry in csv.DictReader((folder / "index.csv").read_text().splitlines()):
        if entry["kind"] != kind:
            continue
        with warnings.catch_warnings(action="ignore"):  # one file has two BOUNDS sets
            m = hp.read_mps(folder / kind / f"{entry['name']}.mps.gz")
        rows, box, zero = m.constraints, m.bounds, sparse.csr_array((m.q.size,) * 2)
        reference = float(entry["objective"] or "nan")
        limits = rows.lb, rows.ub, box.lb, box.ub
        problems[entry["name"]] = QP(zero, m.q, rows.A, *limits, m.constant, reference)
    return problems


def dense_controller(n: int, m: int, steps: int) -> tuple[Array, Array, Array, Array]:
    """P and G, and for each step q and h, which drift: minimise x'P x / 2 + q'x, G x <= h."""
    random = np.random.default_rng(0)
    root, rows = random.standard_normal((n, n)), random.standard_normal((m, n))
    time = 0.05 * np.arange(steps)[:, None]
    q = 3 * np.sin(time + random.uniform(0, 7, n))
    h = 3 + np.sin(time + random.uniform(0, 7, m))
    return root @ root.T / n + np.eye(n), rows, q, h


class Masses:
    """Model predictive control of a chain of masses and springs, with limited forces.

    The variables are (u_0, x_1, u_1, x_2, ...), so a solution shifts by one block.
    """

    def __init__(self, masses: int, horizon: int) -> None:
        from scipy.linalg import expm

        self.horizon, self.inputs, k = horizon, masses // 2, masses
        flow = np.zeros((2 * k + self.inputs,) * 2)
        flow[:k, k : 2 * k] = np.eye(k)
        flow[k : 2 * k, :k] = np.eye(k, k=1) + np.eye(k, k=-1) - 2 * np.eye(k)
        flow[k : 2 * k : 2, 2 * k :] = np.eye(self.inputs)
        step = expm(0.2 * flow)[: 2 * k]
        self.a, self.b = step[:, : 2 * k], step[:, 2 * k :]
        now = sparse.kron(sparse.eye_array(horizon), np.hstack([-self.b, np.eye(2 * k)]))
        before = sparse.kron(sparse.eye_array(horizon, k=-1), np.hstack([0 * self.b, self.a]))
        self.rows = sparse.csr_array(now - before)
        self.rows.eliminate_zeros()
        self.limit = np.tile(np.r_[np.full(self.inputs, 0.5), np.full(2 * k, 4.0)], horizon)
        self.cost = sparse.eye_array(self.limit.size, format="csr")

    def problem(self, state: Array) -> QP:
        side = np.append(self.a @ state, np.zeros(state.size * (self.horizon - 1)))
        return QP(self.cost, 0 * self.limit, self.rows, side, side, -self.limit, self.limit)

    def shifted(self, values: Array) -> Array:
        blocks = values.reshape(self.horizon, -1)
        return np.vstack([blocks[1:], blocks[-1:]]).ravel()
