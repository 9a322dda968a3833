"""A sparse Hessian from its products with a few vectors, after Curtis, Powell and Reid.

Columns that share no row have one colour and are stepped together. As in Powell and Toint's direct
method, a dense row is left out of the colouring, and is read from its own column by symmetry.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import _core
from .types import Array, Indices, Mask, Matrix

#: A pattern explains a change to within this fraction, beyond truncation and rounding.
AGREEMENT = 1e-3
#: The errors of truncation and rounding may be this many times their estimates.
MARGIN = 10.0


@dataclass
class Probe:
    """The means to multiply by the Hessian at one point, exactly or by differences."""

    #: The change of the gradient over a step.
    change: Callable[[Array], Array]
    #: The nearest step that can be taken exactly, and inside the bounds.
    feasible: Callable[[Array], Array]
    #: For each variable, a step over which the change is linear.
    steps: Array
    #: The rounding errors of the variables and of the gradient's entries.
    x_noise: Array | float = 0.0
    noise: Array | float = 0.0


def pattern_of(rows: Indices, columns: Indices, n: int) -> Matrix:
    """The symmetric pattern, as a boolean CSR matrix, that has these entries."""
    both = np.append(rows, columns).astype(np.intc), np.append(columns, rows).astype(np.intc)
    return sparse.csr_array((np.ones(both[0].size, bool), both), (n, n))


def restricted(pattern: Matrix, kept: Mask) -> Matrix:
    """The entries of a pattern whose row and column are both kept."""
    rows, columns = pattern.tocoo().coords
    is_kept = kept[rows] & kept[columns]
    return sparse.csr_array((is_kept[is_kept], (rows[is_kept], columns[is_kept])), pattern.shape)


def colour_columns(pattern: Matrix) -> Indices:
    """Colours, counted from 0, such that no row of a square pattern has two columns of one."""
    by_column = pattern.tocsc()
    colours: Indices = _core.group_columns(
        pattern.indptr, pattern.indices, by_column.indptr, by_column.indices
    )
    return colours


def dense_rows(pattern: Matrix) -> Mask:
    """The k longest rows, for the k that minimises a bound on the colours: k + the next length."""
    lengths = np.diff(pattern.indptr)
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    bounds = np.arange(order.size + 1) + np.append(lengths[order], 0)
    is_dense = np.zeros(lengths.size, bool)
    is_dense[order[: order.size if bounds[-1] == bounds.min() else bounds.argmin()]] = True
    return is_dense


class Colouring:
    """Of a symmetric pattern. A variable with no entry has the colour -1, and is never moved."""

    def __init__(self, pattern: Matrix) -> None:
        self.pattern, self.is_dense = pattern, dense_rows(pattern)
        lengths = np.diff(pattern.indptr)
        self.rows = np.repeat(np.arange(lengths.size, dtype=np.intc), lengths)
        self.columns = pattern.indices
        rest = restricted(pattern, ~self.is_dense) if self.is_dense.any() else pattern
        self.colours = np.full(lengths.size, -1, np.intc)
        if rest.nnz:
            self.colours = np.where(np.diff(rest.indptr) > 0, colour_columns(rest), self.colours)
        shared, own = int(self.colours.max()) + 1, np.count_nonzero(self.is_dense)
        self.colours[self.is_dense] = shared + np.arange(own)
        self.count = int(shared + own)
        self._is_read = ~self.is_dense[self.rows] | self.is_dense[self.columns]
        of_entry = np.where(self._is_read, self.colours[self.columns], -1)
        order = np.argsort(of_entry, kind="stable").astype(np.intc)
        self._entries = np.split(order, np.searchsorted(of_entry[order], range(self.count)))[1:]
        self._mirror = np.argsort(self.columns, kind="stable").astype(np.intc)

    def changes(self, probe: Probe) -> Array:
        """Each entry times the step of its column, or 0 if only its transpose can be read."""
        changes = np.zeros(self.rows.size)
        for colour, entries in enumerate(self._entries):
            change = probe.change(np.where(self.colours == colour, probe.steps, 0))
            changes[entries] = change[self.rows[entries]]
        return changes

    def entries(self, changes: Array, steps: Array) -> Array:
        """The least-squares fit to each entry's two readings, which favours the longer step."""
        h = np.where(self._is_read, steps[self.columns], 0)
        with np.errstate(all="ignore"):
            length = np.hypot(h, h[self._mirror])
            share = changes * (h / length) / length
            return np.asarray(share + share[self._mirror])

    def explains(self, changes: Array, probe: Probe, trials: list[tuple[Array, Array]]) -> bool:
        """Whether `changes` predict the `opposite_trials`. The errors of a wrong pattern cancel
        between the two and those of truncation do not, which tells them apart."""

        def row_sums(entries: Array) -> Array:
            return np.asarray(np.bincount(self.rows, entries, probe.steps.size), float)

        with np.errstate(all="ignore"):
            slopes = changes / probe.steps[self.columns]
            ahead, back = (change - row_sums(slopes * d[self.columns]) for d, change in trials)
            x_noise = np.broadcast_to(probe.x_noise, probe.steps.shape)[self.columns]
            readings = np.diff(self.pattern.indptr) + 1
            rounding = readings * (probe.noise + row_sums(abs(slopes) * x_noise))
            allowed = AGREEMENT * row_sums(abs(changes)) + MARGIN * (abs(ahead + back) + rounding)
            return bool(((abs(ahead) <= allowed) | self.is_dense | (probe.steps == 0)).all())


def opposite_trials(probe: Probe, random: np.random.Generator) -> list[tuple[Array, Array]]:
    """A random step and its opposite, each with the change of the gradient."""
    step = probe.steps * random.uniform(-1, 1, probe.steps.size)
    return [(d, probe.change(d)) for d in (probe.feasible(step), probe.feasible(-step))]
