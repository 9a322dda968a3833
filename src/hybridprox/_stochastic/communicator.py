"""The processes that share the scenarios: one, or the ranks of an MPI communicator."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._problem.types import Array


class Communicator:
    """Each collective call begins with a check for errors on all ranks. A rank that has raised
    joins the next check from its exception handler, so the others raise too and do not hang."""

    def __init__(self, comm: Any, job: str = "solve_svi") -> None:
        self._comm, self._job = comm, job
        self.rank, self.size, self._ended = 0, 1, False
        if comm is not None:
            if not all(hasattr(comm, name) for name in ("Allreduce", "allgather", "Get_rank")):
                raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
            from mpi4py import MPI

            self.rank, self.size, self._mpi = comm.Get_rank(), comm.Get_size(), MPI

    def sum(self, values: Any) -> Array:
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Array:
        return self._reduce(values, "MAX")

    def _reduce(self, values: Any, operation: str) -> Array:
        # MPI pairs entries by their place in memory, so all buffers need the same order.
        result = np.array(values, float, order="C")
        if self._comm is not None:
            self._check_for_errors()
            self._comm.Allreduce(result.copy(), result, getattr(self._mpi, operation))
        return result

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, in the order of the ranks."""
        if self._comm is None:
            return [value]
        message = pickle.dumps(value)  # what cannot be sent must fail before the check for errors
        self._check_for_errors()
        return [pickle.loads(part) for part in self._comm.allgather(message)]

    @contextmanager
    def propagate_errors(self) -> Iterator[None]:
        """An exception inside, on any rank, is raised on all: itself where it arose, and a
        RuntimeError that quotes it elsewhere."""
        try:
            yield
            self._check_for_errors()
        except BaseException as error:
            if not self._ended:
                self._check_for_errors(f"{type(error).__name__} on rank {self.rank}: {error}")
            raise

    def _check_for_errors(self, failure: str | None = None) -> None:
        if self._comm is None:
            return
        failures = np.zeros(1)
        self._comm.Allreduce(np.array([float(failure is not None)]), failures)
        if failures[0]:
            self._ended = True
            reports = [report for report in self._comm.allgather(failure) if report]
            if failure is None:
                raise RuntimeError(f"{self._job} was ended by {reports[0]}")
