"""The processes that share the scenarios: one, or the ranks of an MPI communicator."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._problem.types import Array


class Team:
    """Each exchange begins with a roll call. A rank that has failed answers the next one from its
    exception handler, so the others raise too instead of waiting for it."""

    def __init__(self, comm: Any, job: str = "solve_svi") -> None:
        self._comm, self._job = comm, job
        self.rank, self.size, self._ended = 0, 1, False
        if comm is not None:
            if not all(hasattr(comm, name) for name in ("Allreduce", "allgather", "Get_rank")):
                raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
            from mpi4py import MPI

            self.rank, self.size, self._max = comm.Get_rank(), comm.Get_size(), MPI.MAX

    def sum(self, values: Any) -> Array:
        total = np.array(values, float)
        if self._comm is not None:
            self._roll_call()
            self._comm.Allreduce(total.copy(), total)
        return total

    def max(self, values: Any) -> Array:
        largest = np.array(values, float)
        if self._comm is not None:
            self._roll_call()
            self._comm.Allreduce(largest.copy(), largest, self._max)
        return largest

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, in the order of the ranks."""
        if self._comm is None:
            return [value]
        message = pickle.dumps(value)  # what cannot be sent must fail before the roll call
        self._roll_call()
        return [pickle.loads(part) for part in self._comm.allgather(message)]

    @contextmanager
    def together(self) -> Iterator[None]:
        """An exception inside, on any rank, is raised on all: itself where it arose, and a
        RuntimeError that quotes it elsewhere."""
        try:
            yield
            self._roll_call()
        except BaseException as error:
            if not self._ended:
                self._roll_call(f"{type(error).__name__} on rank {self.rank}: {error}")
            raise

    def _roll_call(self, failure: str | None = None) -> None:
        if self._comm is None:
            return
        failures = np.zeros(1)
        self._comm.Allreduce(np.array([float(failure is not None)]), failures)
        if failures[0]:
            self._ended = True
            reports = [report for report in self._comm.allgather(failure) if report]
            if failure is None:
                raise RuntimeError(f"{self._job} was ended by {reports[0]}")
