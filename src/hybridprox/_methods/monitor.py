"""What happens between iterations in every solver: the clock, the log and the callback."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

from .._problem.options import Options
from .._problem.types import Array
from .._result import Result
from .callbacks import Callback, as_listener

__all__ = ["Callback", "Monitor", "quiet_monitor"]


class Monitor:
    #: Those of the attempt before a restart, from which the counts go on.
    earlier_iterations = earlier_evaluations = 0

    def __init__(self, options: Options, callback: Callback | None = None) -> None:
        self.started = time.perf_counter()
        self.time_limit = math.inf if options.time_limit is None else float(options.time_limit)
        self.disp = bool(options.disp)
        self.callback = None if callback is None else as_listener(callback)
        #: Whether `report` has anything to do.
        self.listening = self.disp or callback is not None
        self.stopped = False
        self._header = ""
        #: Turns the x of a problem that a solver has posed for itself into the user's.
        self.shape: Callable[[Array], Array] | None = None

    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def seconds_left(self) -> float:
        return self.time_limit - (time.perf_counter() - self.started)

    def report(self, nit: int, x: Array, residuals: Mapping[str, float], **fields: float) -> bool:
        """Logs an iteration, and returns whether the callback asks to stop."""
        self.log(nit, {**fields, **residuals})
        return self.call_back(nit, x, lambda: {"residuals": dict(residuals), **fields})

    def log(self, nit: int, columns: Mapping[str, float], restoring: bool = False) -> None:
        """Prints a line if `disp` is set. As in IPOPT, an r marks the restoration phase."""
        if not self.disp:
            return
        header, line = " iter ", f"{nit + self.earlier_iterations:5d}{'r' if restoring else ' '}"
        for name, value in columns.items():
            digits = 7 if name == "fun" else 2
            width = max(digits + 8, len(name) + 2)
            header += f"{name:>{width}}"
            line += f" {value:{width - 1}.{digits}e}"
        if header != self._header:
            print(f"{header}{'seconds':>10}")
            self._header = header
        print(f"{line}{self.seconds():10.3f}", flush=True)

    def call_back(self, nit: int, x: Array, fields: Callable[[], Mapping[str, Any]]) -> bool:
        """Returns whether to stop. `fields` is called only for a callback that takes the state."""
        if self.callback is None or self.stopped:
            return self.stopped
        nit += self.earlier_iterations
        x = x.copy() if self.shape is None else self.shape(x)

        def state() -> Result:
            clock = {"nit": nit, "niter": nit, "execution_time": self.seconds()}
            return Result(x=x, status=None, **clock, **fields())

        try:
            self.stopped = self.callback(x, state)
        except StopIteration:
            self.stopped = True
        return self.stopped

    def finish(self, result: Result) -> Result:
        if self.disp:
            print(f"{result.status.name}: {result.message}", flush=True)
        return result


def quiet_monitor(seconds: float) -> Monitor:
    """For a solve inside another, which has that long left."""
    return Monitor(Options(time_limit=max(seconds, 0.0)))
