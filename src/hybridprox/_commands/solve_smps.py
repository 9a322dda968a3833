"""`hybridprox solve` for a stochastic program, in one process or under mpiexec."""

import importlib.util
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from .._files.smps import StochasticModel
from .._result import Result
from .._stochastic.communicator import Communicator
from .._stochastic.solve import solve_svi
from . import documents

#: Where the launchers of MPICH, Open MPI, MVAPICH and Intel MPI put the number of ranks.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")


def communicator() -> Any:
    """That of the launcher, if it started several ranks."""
    if all(os.environ.get(name, "1") == "1" for name in _SIZES) and "PMIX_RANK" not in os.environ:
        return None
    if importlib.util.find_spec("mpi4py") is None:
        raise ValueError("sharing scenarios among ranks needs mpi4py: pip install mpi4py")
    from mpi4py import MPI

    return MPI.COMM_WORLD if MPI.COMM_WORLD.Get_size() > 1 else None


def solve_model(
    model: StochasticModel, flags: Any, comm: Any, progress: Callable[..., None] | None
) -> dict[str, Any]:
    """The command's document, on every rank. A callback would make "auto" hedge."""
    options = {"time_limit": flags.time_limit}
    if flags.maxiter is not None:
        options["maxiter"] = flags.maxiter
    hedges = flags.method in ("newton", "fixed-point") or comm is not None or "maxiter" in options
    result = solve_svi(
        model.scenarios,
        model.stages,
        comm=comm,
        method=flags.method,
        tol=flags.tol,
        callback=progress if hedges else None,
        options=options,
    )
    return _document(model, result, Communicator(comm), flags.seed or 0)


def _document(
    model: StochasticModel, result: Result, communicator: Communicator, seed: int
) -> dict[str, Any]:
    """The solution and the multipliers are the means of those of the first stage."""
    p = np.array([scenario.probability for scenario in model.scenarios])

    def first_stage(names: list[str], values: Any, chosen: Any) -> dict[str, float]:
        table = np.reshape(values, (p.size, len(names)))
        # Taken from one scenario's values, the mean of equal ones has no rounding.
        base = next(part[0] for part in communicator.gather(table[:1]) if len(part))
        mean = base + communicator.sum(p @ (table - base))
        return {names[k]: float(mean[k]) for k in np.arange(len(names))[chosen]}

    variables, sign = slice(model.stages[0]), -1 if model.maximize else 1
    document = documents.summary(model, result) | {
        "solution": first_stage(model.variable_names, result.x, variables),
        "row_multipliers": first_stage(model.row_names, result.y, model._row_stages == 0),
        "bound_multipliers": first_stage(model.variable_names, result.z, variables),
        "method": result.method,
        "stages": len(model.stages),
        "scenarios": model.count,
        "sample": {"size": model.count, "seed": seed} if model.is_sample else None,
    }
    if "lower_bound" in result:
        key = "upper_bound" if model.maximize else "lower_bound"
        document[key] = sign * (result.lower_bound + model.constant)
    if "scenario" in result:
        document["scenario"] = result.scenario
    if result.status in documents.UNSOLVABLE:
        document["certificate"] = _certificate(model, result, communicator)
    return document


def _certificate(
    model: StochasticModel, result: Result, communicator: Communicator
) -> dict[str, float]:
    """The entries that are not zero, as "name[scenario]"."""
    names = documents.certified_names(model, result)
    parts = (
        [[result.certificate]] if "scenario" in result else communicator.gather(result.certificate)
    )
    return {
        f"{names[k]}[{s}]": float(row[k])
        for s, row in enumerate((row for part in parts for row in part), result.get("scenario", 0))
        for k in np.flatnonzero(row)
    }
