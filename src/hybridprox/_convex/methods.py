"""The five methods. Each is an acceptance test and a step; numbers are the paper's.

C. Humes, P. J. S. Silva and B. F. Svaiter, Some inexact hybrid proximal augmented
Lagrangian algorithms. With r the gradient of phi at the trial point, Proposition 1 gives

    v = (r - (x~ - x) / gamma,  (y - y~) / c),

an element of the saddle operator at (x~, y~).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from .._methods.steps import extragradient_step, projection_length
from .._native.affine_solver import Criterion, Step
from .._native.outcomes import Outcome
from .._problem import checks
from .._problem.types import Indices
from .batch import Batch

Rows = Indices | slice


def _extragradient(batch: Batch, rows: Rows) -> None:
    """Step (8), which reduces to x = x~ - gamma r and y = y~."""
    batch.x[rows] = extragradient_step(batch.x_trial[rows], batch.r[rows], batch.gamma[rows])
    batch.y[rows] = batch.y_trial[rows]


def _projection(batch: Batch, rows: Rows) -> None:
    """Step (7), in the metric of the proximal term. It may leave y negative."""
    x, y, gamma, c = batch.x[rows], batch.y[rows], batch.gamma[rows], batch.c[rows]
    dx, dy = x - batch.x_trial[rows], y - batch.y_trial[rows]
    vx, vy = batch.r[rows] + dx / gamma, dy / c
    length = projection_length(
        (vx * dx).sum(axis=1) + (vy * dy).sum(axis=1),
        (gamma * vx**2).sum(axis=1) + (c * vy**2).sum(axis=1),
    )
    length = np.where(batch.outcome[rows] == Outcome.ACCEPTED, length, 1)[:, None]
    batch.x[rows] = extragradient_step(x, vx, length * gamma)
    batch.y[rows] = extragradient_step(y, vy, length * c)


def _take_trial(batch: Batch, rows: Rows) -> None:
    """The trial pair is the next centre."""
    batch.x[rows] = batch.x_trial[rows]
    batch.y[rows] = batch.y_trial[rows]


def _eckstein_silva(batch: Batch, rows: Rows) -> None:
    """Without a proximal term, x is free to hold their auxiliary vector: w = w - c r."""
    batch.x[rows] = extragradient_step(batch.x[rows], batch.r[rows], batch.gamma[rows])
    batch.y[rows] = batch.y_trial[rows]


def _harmonic(k: int, sigma: float) -> float:
    """Section 3.1, item 5."""
    return 1 / (1 + k / 5)


def _summable(k: int, sigma: float) -> float:
    return _harmonic(k, sigma) ** 2


def _constant(k: int, sigma: float) -> float:
    return sigma


@dataclass(frozen=True)
class Method:
    proximal: bool
    #: The acceptance tests that it may use, by name; users' default comes first.
    criteria: Mapping[str, Criterion]
    #: The tolerance of that test in iteration k, given sigma.
    tolerance: Callable[[int, float], float]
    step: Callable[[Batch, Rows], None]

    @property
    def engine_step(self) -> Step:
        """The same step in the QP solver, where the rows have an error too."""
        return _ENGINE_STEPS[self.step]

    def criterion(self, name: str | None) -> Criterion:
        if name is None:
            return next(iter(self.criteria.values()))
        checks.require_choice("criterion for this method", name, self.criteria)
        return self.criteria[name]


_ENGINE_STEPS: dict[Callable[[Batch, Rows], None], Step] = {
    _extragradient: Step.EXTRAGRADIENT,
    _projection: Step.PROJECTION,
    _take_trial: Step.TAKE_TRIAL,
    _eckstein_silva: Step.AUXILIARY,
}
_HYBRID_TESTS = {"10": Criterion.HYBRID, "simplified": Criterion.SIMPLIFIED}

METHODS = {
    "hybrid": Method(True, _HYBRID_TESTS, _constant, _extragradient),
    "hybrid-projection": Method(
        True, {"footnote-3": Criterion.PROJECTION, **_HYBRID_TESTS}, _constant, _projection
    ),
    "proximal": Method(
        True, {"4": Criterion.SUMMABLE, "5": Criterion.SUMMABLE_RELATIVE}, _summable, _take_trial
    ),
    "classical": Method(False, {"classical": Criterion.CLASSICAL}, _harmonic, _take_trial),
    "relative": Method(False, {"relative": Criterion.ECKSTEIN_SILVA}, _constant, _eckstein_silva),
}
