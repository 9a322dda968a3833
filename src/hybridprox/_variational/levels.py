"""Successive approximations (Q^k, K^k) of a variational inequality, read from a user's dicts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._problem import checks
from .._problem.region import Region
from .._problem.types import Array
from .forms import dual_norm
from .operators import read_operator
from .regularizers import Regularizer
from .saddle import Saddle

SPACE_KEYS = ("regularizer", "regularizer_hess", "subspace", "gram")
KEYS = ("F", "jac", "bounds", "constraints", "x0", "prolong", *SPACE_KEYS)


@dataclass
class Level:
    saddle: Saddle
    #: None stands for half the squared norm, in the scaled variables.
    h: Regularizer | None
    dual_norm: Callable[[Array], float]


class Levels:
    """`problem` has the arguments of `solve_vi` and its options, from which a level of the
    same size takes whatever it leaves out."""

    def __init__(self, saddle: Saddle, problem: Mapping[str, Any]) -> None:
        self.problem = problem
        self.target = self._level(saddle, "options", problem)

    def entry(self, k: int) -> Mapping[str, Any] | None:
        """The user's description of step k, counted from 1; None for the problem itself."""
        given = self.problem["approximations"]
        if given is None:
            return None
        entry = given(k) if callable(given) else given[k - 1] if k <= len(given) else None
        if entry is not None and not isinstance(entry, Mapping):
            raise TypeError(f"approximation {k} must be a dict, not {type(entry).__name__}")
        if entry is not None and not entry.keys() <= set(KEYS):
            raise ValueError(f"approximation {k} may have the keys {KEYS}; it has {list(entry)}")
        return entry

    def build(self, k: int, entry: Mapping[str, Any], x: Array, y: Array) -> Level:
        name, inherited = f"approximation {k}", dict(self.problem)
        if x.size != self.target.saddle.n:
            if "F" not in entry:
                raise ValueError(f"{name} differs in size from the problem, so it needs its own F")
            inherited = dict.fromkeys(inherited)
        if "F" in entry:
            inherited.update(jac=None, args=(), enlargement=False)
        if "regularizer" in entry:
            inherited["regularizer_hess"] = None
        own = inherited | dict(entry)
        try:
            region = Region(own["bounds"], own["constraints"], x)
        except ValueError as error:
            error.add_note(f"This is {name}, which was handed a point of length {x.size}.")
            raise
        operator = read_operator(
            f"F of {name}", own["F"], own["jac"], own["args"], region, own["enlargement"]
        )
        y = region.with_valid_signs(y) if y.size == region.m else np.zeros(region.m)
        return self._level(Saddle(operator, region, y, self.problem["scale"]), name, own)

    def _level(self, saddle: Saddle, name: str, own: Mapping[str, Any]) -> Level:
        parts = own["regularizer"], own["regularizer_hess"], own["subspace"]
        is_unscaled = self.problem["chi"] is not None or any(p is not None for p in parts)
        h = Regularizer(saddle, name, *parts) if is_unscaled else None
        return Level(saddle, h, dual_norm(f"the gram of {name}", own["gram"], saddle.n))


def prolonged(k: int, entry: Mapping[str, Any], x: Array) -> Array:
    """The result of step k in the space of the next."""
    prolong = entry.get("prolong")
    if prolong is None:
        return x
    name = f"the prolong of approximation {k}"
    if callable(prolong):
        return checks.as_vector(f"the result of {name}", prolong(x.copy()))
    return np.array(checks.as_matrix(name, prolong, x.size) @ x)
