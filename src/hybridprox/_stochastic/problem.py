"""This rank's scenarios in the form that each method needs, and their expected cost."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._native.memory import fits
from .._problem import checks
from .._problem.region import listed
from .._problem.types import Array
from .._variational.operators import Affine
from .affine_tree import (
    AffineTree,
    is_affine,
    is_symmetric,
    join_listed,
    join_stacked,
    stacked_entries,
)
from .communicator import Communicator
from .engine_solver import EngineSolver
from .extensive import BYTES_OF_ENTRY, BYTES_OF_UNKNOWN, solve_separately
from .function_solver import read_functions
from .scenarios import Scenario, StackedScenarios
from .stacked_solver import StackedSolver
from .subproblems import Subproblems
from .tree import Tree

#: The scenarios of a lower bound are solved to this tolerance, for which the bound allows.
BOUND_TOL = 1e-9


def fits_in_memory(unknowns: int, entries: int) -> bool:
    """Whether an extensive form does, before its factor."""
    return fits(BYTES_OF_UNKNOWN * unknowns + BYTES_OF_ENTRY * entries)


class Problem:
    def __init__(self, scenarios: Any, stages: list[int], communicator: Communicator) -> None:
        self.stack: StackedScenarios | None = None
        self.listed: list[Scenario] = []
        if isinstance(scenarios, StackedScenarios):
            if (n := scenarios._q.shape[1]) != sum(stages):
                raise ValueError(
                    f"stages has {sum(stages)} variables in all, but the scenarios have {n}"
                )
            self.stack = scenarios if len(scenarios) else None
            self.tree = Tree(stages, scenarios._p, scenarios._histories, communicator)
        else:
            given: list[Any] = list(scenarios) if isinstance(scenarios, Iterable) else [None]
            if not all(isinstance(scenario, Scenario) for scenario in given):
                raise TypeError("scenarios must be a list of Scenario, or StackedScenarios")
            self.listed, p = given, np.array([scenario.probability for scenario in given])
            self.tree = Tree(stages, p, [scenario.history for scenario in given], communicator)
        self._constraints = [listed(scenario.constraints) for scenario in self.listed]
        #: Whether every F is affine, and every row linear.
        self.is_affine = all(map(is_affine, self.listed, self._constraints))

    @cached_property
    def joined(self) -> AffineTree:
        """Requires `is_affine`."""
        if self.stack is not None:
            return join_stacked(self.stack)
        return join_listed(self.listed, self._constraints, self.tree.first, self.tree.n)

    def fits_extensive(self) -> bool:
        if self.stack is not None:
            size = self.tree.n + self.stack._caps.shape[1] + 2 * self.stack._u.shape[1]
            return fits_in_memory(len(self.stack) * size, stacked_entries(self.stack))
        return fits_in_memory(sum(self.joined.sets.matrix.shape), self.joined.entries)

    def solver(self, x0: Array, newton: bool, tol: float, threads: int) -> Subproblems:
        if self.stack is not None:
            return StackedSolver(self.stack, newton, threads)
        if self.is_affine:
            return EngineSolver(self.joined, x0, newton, tol, threads)
        return read_functions(self.listed, self._constraints, self.tree.first, x0, newton, tol)

    def expected_cost(self, x: Array) -> float | None:
        """None unless every scenario, on every rank, has a cost."""
        communicator, costs = self.tree.communicator, None
        with np.errstate(all="ignore"):
            if self.stack is not None:
                if self.stack._symmetric:
                    costs = (x * (self.stack._operator_values(x) + self.stack._q)).sum(axis=1) / 2
            elif self.is_affine and all(scenario.fun is None for scenario in self.listed):
                costs = _quadratic(self.joined, x) if self.joined.symmetric else None
        if costs is None and self.listed and all(map(_has_cost, self.listed)):
            costs = np.array(list(map(_cost, self.listed, x)))
        lacking, total = communicator.sum([1, 0] if costs is None else [0, self.tree.p @ costs])
        return None if lacking else float(total)

    def lower_bound(self, x: Array, w: Array, seconds: float) -> float | None:
        """The mean of each scenario's least cost plus w'x. Since w has mean zero, no decisions that
        the scenarios share cost less. None unless all are linear or quadratic programs."""
        tree = self.tree
        is_program = (
            self.stack._symmetric if self.stack else self.is_affine and self.joined.symmetric
        )
        if tree.communicator.sum(not is_program):
            return None
        return float(tree.communicator.sum(self._least_costs(x, w, seconds) if len(x) else 0.0))

    def _least_costs(self, x: Array, w: Array, seconds: float) -> float:
        if not (np.isfinite(w).all() and self.fits_extensive()):
            return -math.inf
        data, n = self.joined, self.tree.n
        lagrangian = replace(data, q=data.q + padded(w, data))
        try:
            result = solve_separately(lagrangian, padded(0 * x, data), BOUND_TOL, seconds)
        except MemoryError:
            return -math.inf
        if not result.success:
            return -math.inf
        least = _quadratic(lagrangian, result.x) - BOUND_TOL * abs(lagrangian.q * result.x).sum(
            axis=1
        )
        for s, scenario in enumerate(self.listed):
            if scenario.fun is not None:  # which may add a constant
                least[s] += _cost(scenario, result.x[s, :n]) - _affine_cost(scenario, result.x[s])
        return float(self.tree.p @ least)


def padded(values: Array, data: AffineTree) -> Array:
    """With zeros for any extra variables."""
    extra = data.q.shape[1] - values.shape[1]
    return np.hstack([values, np.zeros((len(values), extra))]) if extra else values


def _quadratic(data: AffineTree, x: Array) -> Array:
    return np.asarray((x * (data.operator_values(x) + data.q)).sum(axis=1) / 2)


def _has_cost(scenario: Scenario) -> bool:
    F = scenario.F
    return scenario.fun is not None or (isinstance(F, Affine) and is_symmetric(F.M))


def _affine_cost(scenario: Scenario, x: Array) -> float:
    return float(x @ (scenario.F(x) + scenario.F.q)) / 2


def _cost(scenario: Scenario, x: Array) -> float:
    if scenario.fun is None:
        return _affine_cost(scenario, x)
    return float(checks.returned_vector("fun", scenario.fun(x.copy(), *scenario.args), 1)[0])
