"""The Hessian of one source of curvature, from coloured differences or products.

A pattern that was found at one point may lack entries at another, as where a function is defined
piecewise. So it is tested again whenever the number of estimates has doubled, and a gradient that
seemed constant is tested at each call, which is free.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .colouring import MARGIN, Colouring, Probe, opposite_trials, restricted
from .hessian_patterns import MAX_COLOURS, PatternSearch, short_row_products
from .hessian_sources import Gradients, Products, away_from_bounds, combine_rows
from .region import Region
from .types import Array, Mask, Matrix

#: A generic point is this far from the given one, relative to the variables' sizes; or the next
#: distance, if the derivatives are not finite there.
DISTANCES = (1e-2, 1e-4, 1e-6)
#: The number of the estimate at which a pattern is first tested again.
FIRST_TEST = 4


def generic_step(
    region: Region, x: Array, scale: Array, random: np.random.Generator, distance: float
) -> Array:
    """A random step that moves every variable that is not fixed."""
    sizes = np.minimum(np.maximum(abs(x), scale), region.upper - region.lower)
    return away_from_bounds(region, x, distance * sizes * random.uniform(0.5, 1, x.size))


class Estimate:
    """Call `sample` and then `find_pattern` before the first estimate."""

    def __init__(self, source: Gradients | Products, region: Region, sparsity: Matrix) -> None:
        self.source, self.region, self.sparsity = source, region, sparsity
        size = source.span.stop - source.span.start
        #: The rows whose curvature is estimated, or is known to be zero.
        self.has_pattern: Mask = np.zeros(size, bool)
        self.colouring: Colouring | None = None
        #: The entries of the Jacobian that are not constant, if it is a matrix.
        self.varying: Matrix = None
        self._random = np.random.default_rng(source.span.start + 1)
        self._weights = self._random.uniform(0.5, 1, size)
        self._is_free = region.lower < region.upper
        self._samples: tuple[Array, Array, Array, Matrix, Matrix] | None = None
        self._constant = np.empty(0)
        self._matrix: Matrix = None
        self._calls, self._next_test = 0, 0.0

    @property
    def is_zero(self) -> bool:
        return self.colouring is None or not self.colouring.count

    def sample(self, x: Array, scale: Array) -> None:
        """Chooses a generic point near x and a long step from it, and takes the Jacobians there."""
        source, region = self.source, self.region
        for distance in DISTANCES:
            point = region.clip(x + generic_step(region, x, scale, self._random, distance))
            far = generic_step(region, point, scale, self._random, distance)
            if isinstance(source, Products):
                self._samples = point, scale, far, None, None
                return
            here = source.jacobian(point)
            here = here if isinstance(here, LinearOperator) else here.copy()
            there = source.jacobian(region.clip(point + far))
            there = there if isinstance(there, LinearOperator) else there.copy()
            total = combine_rows(here, self._weights) + combine_rows(there, self._weights)
            if np.isfinite(total[self._is_free]).all():
                self._samples = point, scale, far, here, there
                if not isinstance(here, LinearOperator):
                    self.varying = sparse.csr_array(here != there)
                return

    def find_pattern(self, guess: Matrix = None) -> None:
        """Of all rows if it can, else of the short ones. `guess` serves if it has none of those."""
        known, self.colouring = self.colouring, None
        self.has_pattern[:] = False
        if self._samples is None:
            return
        subsets = [~self.has_pattern]
        if self.varying is not None and self.sparsity is None:
            lengths = np.diff(self.varying.indptr)
            if ((lengths > 0) & (lengths <= MAX_COLOURS)).any():
                guess = short_row_products(self.varying)
            if lengths.min() <= MAX_COLOURS < lengths.max():
                subsets.append(lengths <= MAX_COLOURS)
        guesses = [] if guess is None else [guess]
        for rows in subsets:
            self.colouring = self._search(rows, guesses)
            if self.colouring is not None:
                self.has_pattern[:] = rows
                break
        self._samples = self.varying = None
        if self.colouring is not None:
            if known is not None and known.count:
                self.colouring = Colouring(self.colouring.pattern + known.pattern)
            self._matrix = self.colouring.pattern.astype(float)
            seems_linear = self.is_zero and isinstance(self.source, Gradients)
            self._next_test = max(2 * self._calls, 0 if seems_linear else FIRST_TEST)
            if self.sparsity is not None and not self.is_zero:
                self._next_test = np.inf

    def _search(self, rows: Mask, guesses: Sequence[Matrix]) -> Colouring | None:
        assert self._samples is not None
        (point, scale, far, here, there), source = self._samples, self.source
        weights = self._weights * rows
        if isinstance(source, Products):
            probe = source.probe(point, weights, scale, self.region)
            change = probe.change(far)
        else:
            self._constant = base = combine_rows(here, weights)
            # Steps longer than an estimate's lift small entries above rounding.
            probe = source.probe(point, weights, scale, self.region, base, 1 / 3)
            probe.noise = source.precision() * combine_rows(here, weights, sizes=True)
            with np.errstate(invalid="ignore"):
                change = combine_rows(there, weights) - base
        search = PatternSearch(probe, far, change)
        if self.sparsity is not None and search.curved.any():
            return Colouring(restricted(self.sparsity, self._is_free))
        return search.find(guesses)

    def __call__(
        self, x: Array, weights: Array, scale: Array, jacobian: Matrix, first: int
    ) -> Matrix:
        """The Hessian of the rows that have a pattern, or None if it is zero. The source's
        derivatives at x are the rows of `jacobian` from `first` on."""
        self._calls += 1
        if not self._update(x, weights, scale, jacobian, first, self._calls >= self._next_test):
            self.sample(x, scale)
            self.find_pattern()
            self._update(x, weights, scale, jacobian, first, False)
        return None if self.is_zero else self._matrix

    def _update(
        self, x: Array, weights: Array, scale: Array, jacobian: Matrix, first: int, test: bool
    ) -> bool:
        """Makes the estimate. Returns False if the pattern was tested and failed."""
        source, colouring, weights = self.source, self.colouring, weights * self.has_pattern
        if colouring is None or (self.is_zero and not test):
            return True
        if self.is_zero and isinstance(source, Gradients):
            return self._is_constant(source, jacobian, first)
        if not weights.any():
            self._matrix.data.fill(0)
            return True
        probe: Probe
        if isinstance(source, Products):
            probe = source.probe(x, weights, scale, self.region)
        else:
            base = combine_rows(jacobian, weights, first)
            probe = source.probe(x, weights, scale, self.region, base, 1 / 2)
            if test:
                probe.noise = source.precision() * combine_rows(jacobian, weights, first, True)
        changes = colouring.changes(probe)
        self._matrix.data[:] = colouring.entries(changes, probe.steps)
        if not test or not np.isfinite(changes).all():
            return True
        self._next_test = 2 * self._calls
        return colouring.explains(changes, probe, opposite_trials(probe, self._random))

    def _is_constant(self, source: Gradients, jacobian: Matrix, first: int) -> bool:
        weights = self._weights * self.has_pattern
        now, sizes = (combine_rows(jacobian, weights, first, flag) for flag in (False, True))
        with np.errstate(invalid="ignore"):
            has_changed = abs(now - self._constant) > MARGIN * source.precision() * sizes
        return not (has_changed & self._is_free).any()
