"""Scenarios that are all affine, with linear rows, as one block-diagonal problem."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from .. import _core
from .._native.records import view_of
from .._problem import checks
from .._problem.matrices import count_entries
from .._problem.region import read_bounds
from .._problem.types import Array, Indices, Matrix
from .._variational.operators import Affine, require_fit
from .scenarios import Scenario, StackedScenarios
from .sets import Sets, block_diagonal


@dataclass(frozen=True)
class AffineTree:
    sets: Sets
    #: Of F: block diagonal, or None for zero.
    jacobian: Matrix | None
    q: Array
    symmetric: bool
    #: For each variable, the index of a user's variable of the same stage. Extra ones come last.
    same_stage_as: Indices

    @classmethod
    def feasibility(cls, sets: Sets) -> "AffineTree":
        """With F = 0."""
        return cls(sets, None, np.zeros(sets.lower.shape), True, np.arange(sets.lower.shape[1]))

    @property
    def entries(self) -> int:
        return int(self.sets.matrix.nnz + (0 if self.jacobian is None else self.jacobian.nnz))

    def operator_values(self, x: Array) -> Array:
        return (
            self.q
            if self.jacobian is None
            else self.q + (self.jacobian @ x.ravel()).reshape(x.shape)
        )


def is_symmetric(matrix: Matrix) -> bool:
    view = view_of(matrix)
    return bool(_core.asymmetry_of(ctypes.addressof(view)) <= 1e-14)


def is_affine(scenario: Scenario, constraints: list[Any]) -> bool:
    return isinstance(scenario.F, Affine) and all(
        isinstance(constraint, LinearConstraint) for constraint in constraints
    )


def scenario_note(index: int, n: int) -> str:
    """A note on an error in the input."""
    return f"This is scenario {index}; `stages` gives it {n} variables."


def join_listed(
    scenarios: Sequence[Scenario], constraints: Sequence[list[Any]], first: int, n: int
) -> AffineTree:
    """What scenarios share, as the same object, is checked once."""
    boxes: dict[int, tuple[Array, Array]] = {}
    matrices: dict[int, Matrix] = {}
    limits: list[tuple[Array, Array]] = [(np.empty(0), np.empty(0))]
    index = first
    try:
        for index, (scenario, rows) in enumerate(zip(scenarios, constraints, strict=True), first):
            require_fit(f"F of scenario {index}", scenario.F, scenario.jac, scenario._f_args, n)
            if id(scenario.bounds) not in boxes:
                boxes[id(scenario.bounds)] = read_bounds(scenario.bounds, n)
            for k, constraint in enumerate(rows):
                name, key = f"constraints[{k}]", id(constraint.A)
                if key not in matrices:
                    matrices[key] = checks.as_matrix(f"the matrix of {name}", constraint.A, n)
                size = matrices[key].shape[0]
                limits.append(checks.as_limits(name, constraint.lb, constraint.ub, size))
    except (ValueError, TypeError) as error:
        error.add_note(scenario_note(index, n))
        raise
    box = np.array([boxes[id(scenario.bounds)] for scenario in scenarios]).reshape(-1, 2, n)
    matrix, starts = block_diagonal([[matrices[id(c.A)] for c in rows] for rows in constraints], n)
    row_lower, row_upper = map(np.concatenate, zip(*limits, strict=True))
    sets = Sets(box[:, 0].copy(), box[:, 1].copy(), matrix, starts, row_lower, row_upper)
    blocks, jacobian = [[scenario.F.M] for scenario in scenarios], None
    if any(map(count_entries, {id(M): M for (M,) in blocks}.values())):
        jacobian, _ = block_diagonal(blocks, n)
    q = np.array([scenario.F.q for scenario in scenarios]).reshape(-1, n)
    return AffineTree(sets, jacobian, q, jacobian is None or is_symmetric(jacobian), np.arange(n))


def stacked_sets(data: StackedScenarios, lifted: bool = False) -> Sets:
    """A row for each group. If `lifted`, also the variables t = U'x, with the rows that say so."""
    count, groups, n = len(data), data._caps.shape[1], data._q.shape[1]
    k = data._u.shape[1] * lifted
    rows = np.zeros((len(data._u) if k else 1, groups + k, n + k))
    rows[:, data._groups[data._groups >= 0], np.flatnonzero(data._groups >= 0)] = 1
    rows[:, groups:, :n], rows[:, groups:, n:] = data._u[: len(rows), :k], -np.eye(k)
    return Sets(
        _widened(data._lower, count, k, -np.inf),
        _widened(data._upper, count, k, np.inf),
        _diagonal_of_stack(rows, count, 0, n + k),
        (groups + k) * np.arange(count + 1),
        _widened(np.full((1, groups), -np.inf), count, k, 0).ravel(),
        _widened(data._caps, count, k, 0).ravel(),
    )


def join_stacked(data: StackedScenarios) -> AffineTree:
    """U M U' would be dense. With t = U'x as variables, M acts on those alone."""
    count, n, k = len(data), data._q.shape[1], data._u.shape[1]
    same_stage_as = np.full(k, n - 1)
    if len(data._u) == 1:  # a sum of shared variables is shared
        same_stage_as = ((data._u[0] != 0) * np.arange(n)).max(axis=1, initial=0)
    jacobian = _diagonal_of_stack(data._m, count, n if k else 0, n + k, n if k else 0)
    q = _widened(data._q, count, k, 0)
    return AffineTree(
        stacked_sets(data, True),
        jacobian if jacobian.nnz else None,
        q,
        data._symmetric,
        np.r_[:n, same_stage_as],
    )


def stacked_entries(data: StackedScenarios) -> int:
    """How many numbers `join_stacked` would hold in its matrices, at most."""
    return len(data) * int(data._m[0].size + data._u[0].size + data._q.shape[1])


def _widened(values: Array, count: int, extra: int, fill: float) -> Array:
    wide = np.full((count, values.shape[1] + extra), fill, float)
    wide[:, : values.shape[1]] = values
    return wide


def _diagonal_of_stack(stack: Array, count: int, left: int, width: int, above: int = 0) -> Matrix:
    """Blocks of that width, each with a part of the stack after `left` columns and `above` rows."""
    rows, columns = np.nonzero(stack.any(axis=0))
    values = np.broadcast_to(stack[:, rows, columns], (count, rows.size))
    lengths = np.tile(np.bincount(above + rows, minlength=above + stack.shape[1]), count)
    indices = (left + columns) + width * np.arange(count)[:, None]
    parts = values.flatten(), indices.ravel(), np.concatenate(([0], np.cumsum(lengths)))
    return sparse.csr_array(parts, (lengths.size, count * width))
