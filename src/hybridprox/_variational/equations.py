"""The residual of each equation, and messages that call equations and variables by name."""

from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from .._problem.region import Region
from .._problem.types import Array, Indices

#: A message names at most this many.
MAX_NAMED = 5
#: An entry of a null vector is named if it is this part of the largest.
NOTABLE = 1e-2


def natural_residuals(region: Region, x: Array, stationarity: Array) -> Array:
    """x - clip(x - stationarity), in a form that does not cancel if x is large."""
    with np.errstate(all="ignore"):
        return np.minimum(np.maximum(stationarity, x - region.upper), x - region.lower)


class Names:
    """The user's `names`, or else indices."""

    def __init__(self, names: Any, n: int) -> None:
        self._names: list[str] | None = None
        if names is None:
            return
        if isinstance(names, str | bytes | Set | Mapping) or not isinstance(names, Iterable):
            raise TypeError(
                f"names must be a sequence of strings, one for each variable, "
                f"not {type(names).__name__}"
            )
        self._names = list(names)
        if len(self._names) != n:
            raise ValueError(f"names has {len(self._names)} entries, but there are {n} variables")
        for i, name in enumerate(self._names):
            if not isinstance(name, str):
                raise TypeError(f"names[{i}] must be a string, not {type(name).__name__}")

    def _of(self, i: int, symbol: str) -> str:
        return f"{symbol}[{i}]" if self._names is None else self._names[i]

    def _with_values(self, indices: Indices, values: Array) -> str:
        return ", ".join(f"{self._of(i, 'F')} ({values[i]:.3g})" for i in indices[:MAX_NAMED])

    def worst_equations(self, residuals: Array) -> str:
        """A sentence, unless every residual is zero or unknown."""
        listing = self._with_values(_largest(residuals), residuals)
        return listing and f" The largest of `equation_residuals`: {listing}."

    def singular(self, null_vector: Array | None) -> str:
        """Two sentences, unless there is no null vector."""
        if null_vector is None:
            return ""
        largest = _largest(null_vector)
        sizes = abs(null_vector[largest])
        listing = ", ".join(self._of(i, "x") for i in largest[sizes >= NOTABLE * sizes[0]])
        return (
            f" The Jacobian is singular at `x`, in a direction that moves {listing}, so a solution "
            "may not be unique. Look for a redundant equation or, in an economy, a missing "
            "numeraire."
        )

    def not_finite(self, values: Array) -> str:
        """A sentence, unless every value is finite."""
        indices = np.flatnonzero(~np.isfinite(values))
        listing = self._with_values(indices, values)
        if indices.size > MAX_NAMED:
            listing += f" and {indices.size - MAX_NAMED} more"
        return listing and f" Not finite: {listing}."


def _largest(values: Array) -> Indices:
    """The entries that are neither zero nor NaN, by falling magnitude."""
    order = np.argsort(-abs(values), kind="stable")[:MAX_NAMED]
    return order[abs(values[order]) > 0]
