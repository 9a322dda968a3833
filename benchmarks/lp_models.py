"""LPs as their users pose them: power networks, and the variants of a flux-balance model."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from qp_problems import QP
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, milp

import hybridprox as hp


def read(folder: Path, name: str) -> QP:
    model = hp.read_mps(folder / f"{name}.mps.gz")
    rows, box, zero = model.constraints, model.bounds, sparse.csr_array((model.q.size,) * 2)
    return QP(zero, model.q, rows.A, rows.lb, rows.ub, box.lb, box.ub, model.constant)


def by_highs(p: QP) -> OptimizeResult:
    rows = LinearConstraint(p.A, p.row_lower, p.row_upper)
    return milp(p.q, constraints=rows, bounds=Bounds(p.lower, p.upper))


def agrees_with_highs(p: QP, result: hp.Result) -> bool:
    theirs = by_highs(p)
    if not theirs.success:
        return bool(theirs.status == 2 and result.status == hp.Status.INFEASIBLE)
    known = replace(p, reference=theirs.fun + p.constant)
    return result.success and known.is_solved_by(result.x, np.append(result.y, result.z))


def knock_outs(model: QP, count: int) -> list[QP]:
    """Each fixes at 0 a flux that the optimum uses."""
    active, problems = np.flatnonzero(abs(by_highs(model).x) > 1e-9), []
    for j in np.random.default_rng(0).choice(active, count, replace=False):
        problems.append(
            problem := replace(model, lower=model.lower.copy(), upper=model.upper.copy())
        )
        problem.lower[j] = problem.upper[j] = 0
    return problems


def flux_ranges(model: QP, count: int) -> list[QP]:
    """Each minimises or maximises one flux, with growth held at 90% or at all of its optimum.
    Half are fluxes that the optimum uses."""
    x, random, problems = by_highs(model).x, np.random.default_rng(1), []
    (growth,) = np.flatnonzero(model.q)
    for k in range(count):
        q, lower = np.zeros(x.size), model.lower.copy()
        j = random.choice(np.flatnonzero(abs(x) > 1e-9) if k % 8 < 4 else x.size)
        q[j], lower[growth] = (1, -1)[k // 2 % 2], (0.9, 1)[k % 2] * x[growth]
        problems.append(replace(model, q=q, lower=lower))
    return problems


def shuffled(p: QP, seed: int) -> QP:
    """With its rows and columns in a random order."""
    i, j = map(np.random.default_rng(seed).permutation, p.A.shape)
    limits = p.row_lower[i], p.row_upper[i], p.lower[j], p.upper[j]
    return QP(p.P[j][:, j], p.q[j], p.A[i][:, j], *limits, p.constant, p.reference)
