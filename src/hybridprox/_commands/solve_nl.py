"""`hybridprox solve` on an NL file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._files.nl_model import NLModel
from .._result import Result
from . import documents


def is_nl(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(".nl")


def solve_model(
    model: NLModel, flags: Any, progress: Callable[[Result], None] | None
) -> dict[str, Any]:
    limits = {"maxiter": flags.maxiter, "time_limit": flags.time_limit}
    options = {name: limit for name, limit in limits.items() if limit is not None}
    result = model.solve(tol=flags.tol, method=flags.method, callback=progress, options=options)
    document = documents.of_program(model, result)
    return document if model.has_objective else document | {"objective": None}
