"""Pickles name the module of each class, so one that has moved also keeps its old name."""

import sys
from types import ModuleType

from . import _result


def keep_old_names() -> None:
    sys.modules["hybridprox._base"] = ModuleType("hybridprox._base")
    sys.modules["hybridprox._base.result"] = _result
