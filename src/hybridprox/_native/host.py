"""The trampoline through which the Fortran core calls Python."""

import ctypes
from collections.abc import Callable, Generator, Mapping
from enum import IntEnum

from .declarations import mirrors_enumeration
from .memory import free_bytes
from .records import HostRecord


@mirrors_enumeration("request_poll", "request_")
class Request(IntEnum):
    """See host.f90."""

    POLL = 0
    EVALUATE = 1
    TRANSPOSED = 2
    ROW_NORMS = 3
    HESSIAN = 4
    PRODUCT = 5
    CALIBRATE = 6
    MEMORY = 7
    REPORT = 8
    VALUES = 9
    DERIVATIVES = 10
    HESSIAN_PRODUCT = 11
    SOLVE = 12


Handlers = Mapping[int, Callable[[], None]]
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_int)


class Host:
    """Serves the core's requests, and keeps an exception until Fortran has unwound.

    The callback resumes a generator that is already inside its `try`. A plain function
    could be hit by Ctrl-C before entering its own, and ctypes would swallow that.
    """

    def __init__(self, record: HostRecord, handlers: Handlers) -> None:
        self._record = record
        self._errors: list[BaseException] = []
        server = _serve(record, handlers, self._errors)
        next(server)
        self._callback = _Callback(server.send)
        # ctypes.cast would tie the callback, and so the whole problem, into a reference cycle.
        record.callback = ctypes.c_void_p.from_address(ctypes.addressof(self._callback)).value

    def raise_pending(self) -> None:
        """Raises what a handler raised, if one did. To be called after each call to the core."""
        if self._record.aborted:
            raise self._errors.pop() if self._errors else KeyboardInterrupt


def _serve(
    record: HostRecord, handlers: Handlers, errors: list[BaseException]
) -> Generator[None, int, None]:
    try:
        while True:
            request = yield
            if request == Request.MEMORY:
                record.available = free_bytes()
            elif request:
                handlers[request]()
            record.failed = 0
    except GeneratorExit:
        raise
    except BaseException as error:
        errors.append(error)
    yield
