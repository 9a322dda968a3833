"""The compiled extension; fortran/bindings/_core.pyf has the signatures."""

from collections.abc import Callable
from typing import Any

def __getattr__(name: str) -> Callable[..., Any]: ...
