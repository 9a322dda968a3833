"""Finds the pattern of a Hessian from changes of the gradient, or finds that it is not sparse."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from . import checks
from .colouring import (
    MARGIN,
    Colouring,
    Probe,
    colour_columns,
    dense_rows,
    opposite_trials,
    pattern_of,
    restricted,
)
from .types import Array, Indices, Mask, Matrix

#: An estimate may cost this many gradients; beyond that, quasi-Newton steps are the better buy.
#: A row with more entries is long, and at most MAX_LONG_ROWS of a Hessian's may be.
MAX_COLOURS, MAX_LONG_ROWS = 30, 10
#: A factorisation may cost this many operations for each entry of the Hessian: about as much as a
#: few hundred limited-memory steps.
MAX_WORK = 1e4


def read_sparsity(value: Any, n: int) -> Matrix:
    """The user's `hess_sparsity`, symmetrised. Every stored entry of a sparse matrix counts."""
    name = "hess_sparsity"
    if sparse.issparse(value):
        value = checks.as_csr(name, value)
        value = sparse.csr_array((np.ones(value.nnz), value.indices, value.indptr), value.shape)
    rows, columns = checks.as_matrix(name, value, n, n).nonzero()
    return pattern_of(rows, columns, n)


def short_row_products(jacobian: Matrix) -> Matrix:
    """The pattern that holds the Hessian of every short row of a boolean CSR Jacobian."""
    short = jacobian[np.diff(jacobian.indptr) <= MAX_COLOURS]
    return sparse.csr_array(short.T @ short).sorted_indices()


def fills_badly(pattern: Matrix) -> bool:
    """Each level of a breadth-first search is a separator, and becomes a dense block of the factor.
    The widest has about sqrt(n) nodes in a plane grid, and a share of all in a random graph."""
    graph = restricted(pattern, ~dense_rows(pattern))
    rows, columns = graph.tocoo().coords
    n, widest = graph.shape[0], (MAX_WORK * pattern.nnz) ** (1 / 3)
    if abs(rows - columns).max(initial=0) <= widest:
        return False
    count, component = csgraph.connected_components(graph, directed=False)
    # Removing a node for each independent cycle leaves a forest, which does not fill.
    if np.count_nonzero(rows < columns) - n + count <= widest:
        return False
    levels = np.zeros(n)
    # The second search starts from where the first ended, at the periphery.
    for _ in range(2):
        order = np.lexsort((-levels, component))
        roots = order[np.searchsorted(component[order], np.arange(count))]
        levels = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
    widths = np.unique(component * float(n) + levels, return_counts=True)[1]
    return bool(widths.max() > widest)


class PatternSearch:
    """At a generic point. `far` is a long step, which shows even weak dependence, and `change` is
    that of the gradient over it."""

    def __init__(self, probe: Probe, far: Array, change: Array) -> None:
        self.probe, self.far, self.n = probe, far, far.size
        self.random = np.random.default_rng(0)
        #: The variables with an entry in the Hessian.
        self.curved = self._is_significant(change)
        #: The entries of each long row found so far.
        self._long: dict[int, Indices] = {}

    def find(self, guesses: Sequence[Matrix]) -> Colouring | None:
        """Tries the diagonal, then the diagonal with each guess, and then bisection."""
        curved = np.flatnonzero(self.curved)
        diagonal = pattern_of(curved, curved, self.n)
        if not curved.size:
            return Colouring(diagonal)
        trials = opposite_trials(self.probe, self.random)
        pattern = self._confirm(diagonal, trials)
        if pattern is None and curved.size <= MAX_COLOURS:
            pattern = self._symmetric({j: self._column(j) for j in curved.tolist()})
        if pattern is None and not self._set_long_rows_aside(self.curved):
            return None
        for guess in guesses:
            if pattern is None and (guess := restricted(guess, self.curved)).nnz:
                pattern = self._confirm(guess + diagonal, trials)
        if pattern is None and not self._expands():
            pattern = self._bisect()
        if pattern is None or fills_badly(pattern):
            return None
        colouring = Colouring(pattern)
        return colouring if colouring.count <= MAX_COLOURS else None

    def _is_significant(self, change: Array) -> Mask:
        return np.asarray(~(abs(change) <= MARGIN * self.probe.noise) & (self.far != 0))

    def _response(self, moved: Mask) -> Mask:
        """The entries of the gradient that depend on the moved variables."""
        return self._is_significant(self.probe.change(np.where(moved, self.far, 0)))

    def _column(self, j: int) -> Indices:
        return np.flatnonzero(self._response(np.arange(self.n) == j))

    def _symmetric(self, columns: dict[int, Indices]) -> Matrix:
        owners = np.repeat(list(columns), [rows.size for rows in columns.values()])
        return pattern_of(np.concatenate([np.empty(0, int), *columns.values()]), owners, self.n)

    def _confirm(self, guess: Matrix, trials: list[tuple[Array, Array]]) -> Matrix | None:
        """The nonzero entries of a guess that is right, and cheaper to try than bisection."""
        colouring = Colouring(guess)
        if colouring.count > MAX_COLOURS * np.log2(self.n + 1):
            return None
        changes = colouring.changes(self.probe)
        if not colouring.explains(changes, self.probe, trials):
            return None
        is_kept = (changes != 0) | (colouring.rows == colouring.columns)
        return pattern_of(colouring.rows[is_kept], colouring.columns[is_kept], self.n)

    def _set_long_rows_aside(self, lengths: Indices | Mask) -> bool:
        """Reads the rows that seem longest, until one is short. False if too many are long."""
        priority = lengths + self.random.random(self.n)
        while len(self._long) <= MAX_LONG_ROWS:
            priority[list(self._long)] = 0
            j = int(priority.argmax())
            column = self._column(j)
            if column.size <= MAX_COLOURS:
                return True
            self._long[j] = column
        return False

    def _expands(self) -> bool:
        """The test of `fills_badly` before the pattern is known, at one call for each level.
        It goes on while the levels more than double, which in a grid they soon cease to do."""
        unseen = self.curved.copy()
        unseen[list(self._long)] = False
        widest = (MAX_WORK * MAX_COLOURS * np.count_nonzero(unseen)) ** (1 / 3)
        level, width = np.arange(self.n) == (unseen * self.random.random(self.n)).argmax(), 1
        while width <= widest:
            unseen &= ~level
            level = self._response(level) & unseen
            last, width = width, int(np.count_nonzero(level))
            # Faster growth comes from a long row, which does not fill.
            if not 2 * last < width <= MAX_COLOURS * last:
                return False
        return True

    def _bisect(self) -> Matrix | None:
        """Knowing on which blocks of variables each row depends, halves the blocks until they are
        single variables. Blocks that share no row are probed together."""
        variables = rows = np.flatnonzero(self.curved)
        blocks, position = np.zeros_like(rows), np.cumsum(self.curved) - 1
        for shift in reversed(range((variables.size - 1).bit_length())):
            is_short = self.curved.copy()
            is_short[list(self._long)] = False
            rows, blocks = rows[is_short[rows]], blocks[is_short[rows]]
            if not rows.size:
                break
            colours = colour_columns(
                sparse.csr_array((np.ones(rows.size, bool), (rows, blocks)), (self.n, self.n))
            )
            if colours.max() >= MAX_COLOURS:
                return None
            halves = position >> shift
            groups = np.where(is_short, 2 * colours[halves // 2] + halves % 2, -1)
            responses = np.zeros((2 * colours.max() + 2, self.n), bool)
            for group in np.flatnonzero(np.bincount(groups[is_short])):
                responses[group] = self._response(groups == group)
            found = [responses[2 * colours[blocks] + side, rows] for side in (0, 1)]
            rows = np.append(rows[found[0]], rows[found[1]])
            blocks = np.append(2 * blocks[found[0]], 2 * blocks[found[1]] + 1)
            if not self._set_long_rows_aside(np.bincount(rows, minlength=self.n)):
                return None
        return pattern_of(rows, variables[blocks], self.n) + self._symmetric(self._long)
