"""Every use of a private name of Pyomo. tests/pyomo_solver/test_private.py tests each."""

from typing import Any


def sides(pair: Any) -> tuple[Any, Any]:
    """The two arguments of `complements` in a Complementarity condition."""
    first, second = pair._args
    return first, second


def attach_symbols(results: Any, symbols: Any) -> None:
    """Tells `model.solutions.load_from(results)` which component each label stands for."""
    results._smap = symbols
