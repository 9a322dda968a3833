"""The options that every solver knows, and the checking of an options dict."""

import dataclasses
import difflib
import functools
import math
import os
from collections.abc import Collection, Mapping
from typing import Any, Self

import numpy as np

from . import checks

DEFAULT_TOL = 1e-6
#: A limit on a count that no solve reaches.
UNLIMITED = 2**62


@dataclasses.dataclass(frozen=True)
class Options:
    maxiter: int = 500
    time_limit: float | None = None
    disp: bool = False

    def __post_init__(self) -> None:
        for name in ("maxiter", "disp"):  # as in SciPy, None asks for the default
            if getattr(self, name) is None:
                object.__setattr__(self, name, getattr(type(self), name))
        if not (np.isscalar(self.maxiter) and self.maxiter == math.inf):
            checks.require_count("options['maxiter']", self.maxiter, 0)
        object.__setattr__(self, "maxiter", int(min(self.maxiter, UNLIMITED)))
        checks.require_flag("options['disp']", self.disp)
        if self.time_limit not in (None, math.inf):
            checks.require_between("options['time_limit']", self.time_limit, closed=True)

    @classmethod
    def read(cls, options: Mapping[str, Any] | None, others: Collection[str] = ()) -> Self:
        """Checks a user's dict against the fields of this class. The caller knows `others`."""
        if options is None:
            return _defaults(cls)  # type: ignore[no-any-return, arg-type]
        if not isinstance(options, Mapping):
            raise TypeError(f"options must be a dict, not {type(options).__name__}")
        known = cls.__dataclass_fields__
        for name in options:
            if name not in known:
                close = difflib.get_close_matches(str(name), [*known, "tol", *others], n=1)
                hint = f"did you mean {close[0]!r}? " if close else ""
                if close == ["tol"]:
                    hint = "the tolerance is the argument `tol`. "
                raise ValueError(
                    f"unknown option {name!r}: {hint}The options are {', '.join(known)}"
                )
        return cls(**options)


@dataclasses.dataclass(frozen=True)
class ProximalOptions(Options):
    """The parameters of a proximal method, which mean the same in every solver."""

    #: The first proximal step, and the penalty; None leaves it to the solver.
    c: float | None = None
    #: The relative error that a subproblem may keep.
    sigma: float = 0.9
    #: Whether c may change.
    adaptive: bool = True
    #: Whether c is relative to the problem's own units.
    scale: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.c is not None:
            checks.require_between("options['c']", self.c)
        checks.require_between("options['sigma']", self.sigma, 0, 1, closed=True)
        checks.require_flag("options['adaptive']", self.adaptive)
        checks.require_flag("options['scale']", self.scale)


@functools.cache
def _defaults(options: Any) -> Any:
    return options()


def gives_maxiter(options: Mapping[str, Any] | None) -> bool:
    return options is not None and options.get("maxiter") is not None


def read_tol(tol: float | None) -> float:
    if tol is None:
        return DEFAULT_TOL
    checks.require_between("tol", tol, 0, 1)
    return float(tol)


def read_method(method: str | None, methods: Collection[str]) -> str:
    """The method's name in lower case. None means the first."""
    if method is None:
        return next(iter(methods))
    name = method.lower() if isinstance(method, str) else method
    checks.require_choice("method", name if name in [*methods] else method, methods)
    return name


def read_threads(threads: int | None) -> int:
    """None means one for each processor that this process may use."""
    if threads is not None:
        checks.require_count("threads", threads)
        return min(int(threads), 1024)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
