"""Sums or stacks the matrices that users return into one CSR matrix with a stable pattern."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from . import checks
from .matrices import densify
from .types import Array, Indices, Matrix


def stored(raw: Any) -> tuple[tuple[Any, ...], Array]:
    """A key that determines where the stored values of a matrix lie, and those values."""
    form = getattr(raw, "format", None)
    if form in ("csr", "csc", "bsr"):
        first, second = raw.indptr, raw.indices
    elif form == "coo":
        first, second = raw.coords[0], raw.coords[-1]
    elif form == "dia":
        first = second = raw.offsets
    else:
        return (None, raw.shape, raw.dtype), raw.reshape(-1)
    data = raw.data
    key = form, raw.shape, data.dtype, data.shape, first.tobytes(), second.tobytes()
    return key, data.reshape(-1)


def in_arrays(name: str, raw: Any) -> Matrix:
    """`raw` as an ndarray, or in a sparse format that `stored` can read."""
    if type(raw) is np.ndarray:
        return raw
    if sparse.issparse(raw):
        return raw.tocoo() if raw.format in ("lil", "dok") else raw
    return checks.as_real(f"the result of {name}", densify(raw) if hasattr(raw, "matvec") else raw)


def _coordinates(raw: Matrix) -> tuple[Indices, Indices, Indices | slice]:
    """The row and column of each entry of a sparse matrix, and its place among `stored` values."""
    if raw.format == "dia":
        columns = np.tile(np.arange(raw.data.shape[1]), raw.offsets.size)
        rows = columns - np.repeat(raw.offsets, raw.data.shape[1])
        used = np.flatnonzero((rows >= 0) & (rows < raw.shape[0]) & (columns < raw.shape[1]))
        return rows[used], columns[used], used
    entries = raw.tocoo(copy=False)
    columns = entries.coords[-1]
    rows = entries.coords[0] if raw.ndim == 2 else np.zeros_like(columns)
    return rows, columns, slice(columns.size)


def sorted_set(keys: Indices) -> Indices:
    """As `np.unique`, but by merging, which is fast for runs that are already sorted."""
    keys = np.sort(keys, kind="stable")
    return keys[np.append(True, keys[1:] != keys[:-1])] if keys.size else keys


class _Part:
    """Where the values of one matrix go: those at `used` are added to the entries at `slots`."""

    def __init__(self) -> None:
        self.key: tuple[Any, ...] = ()
        self.used: Indices | slice = slice(0)
        self.slots: Indices = np.empty(0, np.intc)

    def take(self, offset: int, raw: Matrix) -> Array | None:
        """The values for `slots`, or None if the pattern is new."""
        key, values = stored(raw)
        if (offset, key) != self.key:
            return None
        taken = values[self.used]
        if key[0] is None and np.count_nonzero(taken) != np.count_nonzero(values):
            return None
        return taken

    def learn(self, offset: int, raw: Matrix, width: int) -> Indices:
        """Adopts the pattern of `raw`. Returns row * width + column for each of its entries."""
        key, values = stored(raw)
        if key[0] is None:
            is_used = values != 0
            if (offset, key) == self.key:
                is_used[self.used] = True
            self.used = np.flatnonzero(is_used)
            places = self.used + offset * width
        else:
            rows, columns, self.used = _coordinates(raw)
            places = (rows.astype(np.int64) + offset) * width + columns
        self.key = offset, key
        return places


class Assembly:
    """The pattern is the union of all seen so far: a sparse matrix's stored entries, and a dense
    one's nonzeros. If `symmetric`, the result is the symmetric part of the sum."""

    def __init__(self, shape: tuple[int, int], symmetric: bool = False) -> None:
        self.shape, self.symmetric = shape, symmetric
        self._parts: list[_Part] = []
        self._matrix: Matrix = None
        #: The slot of each entry's transpose.
        self._mirror: Indices = np.empty(0, np.intc)

    def __call__(self, parts: Sequence[tuple[int, str, Any]]) -> Matrix:
        """Each part is (row offset, function's name, its result), and must have the rows up to the
        next greater offset. The same matrix is overwritten until the pattern grows."""
        while len(self._parts) < len(parts):
            self._parts.append(_Part())
        raws = [(offset, in_arrays(name, raw)) for offset, name, raw in parts]
        taken = [part.take(*raw) for part, raw in zip(self._parts, raws, strict=False)]
        new = [k for k, values in enumerate(taken) if values is None]
        if new or self._matrix is None:
            limits = sorted({self.shape[0], *(offset for offset, _ in raws)})
            heights = dict(zip(limits, np.diff(limits).tolist(), strict=False))
            for k in new:
                offset, raw = raws[k]
                checks.returned_matrix(parts[k][1], raw, (heights[offset], self.shape[1]))
            self._place({k: self._parts[k].learn(*raws[k], self.shape[1]) for k in new})
            for k in new:
                taken[k] = stored(raws[k][1])[1][self._parts[k].used]
        data = self._matrix.data
        data.fill(0)
        with np.errstate(invalid="ignore", over="ignore"):
            for part, values in zip(self._parts, taken, strict=False):
                np.add.at(data, part.slots, np.asarray(values, float))
            if self.symmetric:
                data += data.take(self._mirror)
                data *= 0.5
        return self._matrix

    def _place(self, new: dict[int, Indices]) -> None:
        """Finds the slots of the parts with new entries, and makes room for them if need be."""
        height, width = self.shape
        old = np.empty(0, np.int64)
        if self._matrix is not None:
            old = np.repeat(np.arange(height) * width, np.diff(self._matrix.indptr))
            old += self._matrix.indices
        mirrored = [p % width * width + p // width for p in new.values() if self.symmetric]
        places = sorted_set(np.concatenate([old, *new.values(), *mirrored]))
        if places.size > old.size or self._matrix is None:
            moved = np.searchsorted(places, old).astype(np.intc)
            for part in self._parts:
                part.slots = moved[part.slots]
            columns = (places % width).astype(np.intc)
            starts = np.searchsorted(places, np.arange(height + 1) * width).astype(np.intc)
            self._matrix = sparse.csr_array((np.zeros(places.size), columns, starts), self.shape)
            if self.symmetric:
                self._mirror = np.argsort(columns, kind="stable").astype(np.intc)
        for k, entries in new.items():
            self._parts[k].slots = np.searchsorted(places, entries).astype(np.intc)
