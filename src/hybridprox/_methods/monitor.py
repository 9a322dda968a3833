"""What happens between outer iterations in every solver: the clock, the log and the callback."""

import inspect
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

from .._problem import checks
from .._problem.options import Options
from .._problem.types import Array
from .._result import Result

Callback = Callable[..., object]


class Monitor:
    #: Those of the attempt before a restart, from which the count goes on.
    earlier_iterations = 0

    def __init__(self, options: Options, callback: Callback | None = None) -> None:
        self.started = time.perf_counter()
        self.time_limit = math.inf if options.time_limit is None else float(options.time_limit)
        self.disp = bool(options.disp)
        self.callback = None if callback is None else _adapt(callback)
        #: Whether `report` has anything to do.
        self.listening = self.disp or callback is not None
        self.stopped = self._headed = False
        #: Turns the x of a problem that a solver has posed for itself into the user's.
        self.shape: Callable[[Array], Array] | None = None

    def seconds_left(self) -> float:
        return self.time_limit - (time.perf_counter() - self.started)

    def report(
        self, nit: int, x: Array, residuals: Mapping[str, float], **fields: float | Array
    ) -> bool:
        """Logs an iteration, and returns whether the callback asks to stop."""
        nit += self.earlier_iterations
        if self.disp:
            scalars = {key: value for key, value in fields.items() if isinstance(value, float)}
            self._log(nit, {**scalars, **residuals})
        if self.callback is not None and not self.stopped:
            x = x.copy() if self.shape is None else self.shape(x)
            state = Result(nit=nit, x=x, residuals=dict(residuals), **fields)
            try:
                self.stopped = self.callback(state)
            except StopIteration:
                self.stopped = True
        return self.stopped

    def finish(self, result: Result) -> Result:
        if self.disp:
            print(f"{result.status.name}: {result.message}", flush=True)
        return result

    def _log(self, nit: int, columns: Mapping[str, float]) -> None:
        if not self._headed:
            print(f"{'iter':>5}{''.join(f'{name:>13}' for name in columns)}{'seconds':>10}")
            self._headed = True
        cells = "".join(
            f"{value:13.{5 if name == 'fun' else 2}e}" for name, value in columns.items()
        )
        print(f"{nit:5d}{cells}{time.perf_counter() - self.started:10.3f}", flush=True)


def _adapt(callback: Callback) -> Callable[[Result], bool]:
    """Tells SciPy's signatures apart. Only callback(x, state) stops by returning True."""
    checks.require_callable("callback", callback)
    try:
        parameters: Mapping[str, Any] = inspect.signature(callback).parameters
    except ValueError:
        parameters = {}
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
    ]

    def call(state: Result) -> bool:
        if set(parameters) == {"intermediate_result"}:
            callback(intermediate_result=state)
        elif len(required) == 2:
            return bool(callback(state.x.copy(), state))
        else:
            callback(state.x)
        return False

    return call


def quiet_monitor(seconds: float) -> Monitor:
    """For a solve inside another, which has that long left."""
    return Monitor(Options(time_limit=max(seconds, 0.0)))
