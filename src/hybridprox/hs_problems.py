"""The problems of Table 1 of Humes, Silva and Svaiter, compiled, with their solutions.

`PROBLEMS` maps each name to a `CompiledProblem` that also has `name`, `x0`, `f_star`,
`x_star`, `y_star` and `z_star`. HS22 and HS43 stand in for two problems of Lasdon.
They come from W. Hock and K. Schittkowski, Test Examples for Nonlinear Programming
Codes (1981), and K. Schittkowski, More Test Examples for Nonlinear Programming Codes (1987).
"""

import json
from collections.abc import Mapping
from importlib import resources
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from . import _core
from ._convex.compiled import CompiledProblem

__all__ = ["PROBLEMS"]


class _KnownProblem(CompiledProblem):
    def __init__(self, entry: Mapping[str, Any]) -> None:
        self.name: str = entry["name"]
        self.f_star: float = entry["f_star"]
        self.x0, self.x_star, self.y_star, self.z_star = (
            np.array(entry[key], float) for key in ("x0", "x_star", "y_star", "z_star")
        )
        objective, rows = _core.table_problem(int(self.name.lstrip("HS")))
        constraints = []
        if entry["inequalities"]:
            constraints.append(NonlinearConstraint(rows, -np.inf, np.zeros(entry["inequalities"])))
        if values := entry["equality_values"]:
            constraints.append(LinearConstraint(entry["equality_matrix"], values, values))
        bounds = list(zip(entry["lower"], entry["upper"], strict=True))
        super().__init__(objective, self.x0.size, bounds=bounds, constraints=constraints)


PROBLEMS = MappingProxyType(
    {
        entry["name"]: _KnownProblem(entry)
        for entry in json.loads((resources.files(__package__) / "catalogue.json").read_bytes())
    }
)
