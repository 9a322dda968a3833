"""The sources of curvature, f and each block of nonlinear rows, by what the user gave of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from . import checks
from .assembly import Assembly, in_arrays, stored
from .colouring import Probe
from .region import Region
from .types import Array, Matrix

#: A Hessian is unsymmetric if an entry differs from its transpose by ASYMMETRY of the largest in
#: its row and column, and by more than finite differences err: NOISE of the largest of all.
ASYMMETRY, NOISE = 1e-2, 1e-5


def away_from_bounds(region: Region, x: Array, lengths: Array) -> Array:
    """A step of at most these lengths, away from the nearer bounds, that can be taken exactly."""
    return region.clip(x + np.where(region.upper - x >= x - region.lower, lengths, -lengths)) - x


class GivenHessian:
    """A function of x and the weights that returns a matrix. `span` is the place of its weights
    in (1, y)."""

    def __init__(self, name: str, function: Callable[[Array, Array], Any], span: slice) -> None:
        self.name, self.function, self.span = name, function, span
        self._checked: set[int] = set()
        self._largest = 0.0

    def checked(self, raw: Any, weights: Array, n: int) -> Matrix:
        """Tests the symmetry whenever the number of nonzeros is new."""
        raw = in_arrays(self.name, raw)
        count = int(np.count_nonzero(stored(raw)[1]))
        if count not in self._checked and weights.any():
            matrix = checks.returned_matrix(self.name, raw, (n, n))
            self._require_symmetry(matrix, abs(weights).max())
            self._checked.add(count)
        return raw

    def _require_symmetry(self, matrix: Matrix, weight: float) -> None:
        values = stored(matrix)[1]
        largest = abs(values).max(initial=0, where=np.isfinite(values))
        self._largest = max(self._largest, largest / weight)
        n, noise = matrix.shape[0], NOISE * self._largest * weight
        # Most matrices pass this cheap test, which builds no sparse difference.
        transpose = matrix.T if isinstance(matrix, np.ndarray) else matrix.tocsc()
        key, mirrored = stored(transpose)
        with np.errstate(invalid="ignore"):
            if key[1:] == stored(matrix)[0][1:] and not (abs(values - mirrored) > noise).any():
                return
        matrix = sparse.coo_array(matrix)
        sizes, lines = np.where(np.isfinite(matrix.data), abs(matrix.data), 0), np.zeros(n)
        for index in matrix.coords:
            np.maximum.at(lines, index, sizes)
        skew, roots = sparse.coo_array(matrix - matrix.T), np.sqrt(lines)
        allowed = np.maximum(ASYMMETRY * roots[skew.row] * roots[skew.col], noise)
        wrong = np.flatnonzero(np.isfinite(skew.data) & (abs(skew.data) > allowed))
        if not wrong.size:
            return
        sides = (matrix.row - matrix.col)[sizes > 0]
        if (sides >= 0).all() or (sides <= 0).all():
            raise ValueError(
                f"{self.name} returned only one triangle of the Hessian; return the whole "
                "symmetric matrix, which for a triangle T is T + T.T less the diagonal of T"
            )
        i, j = skew.row[wrong[0]], skew.col[wrong[0]]
        raise ValueError(
            f"{self.name} returned a matrix that is not symmetric: entries ({i}, {j}) and "
            f"({j}, {i}) differ by {abs(skew.data[wrong[0]]):.3g}. Correct it, or leave it out "
            "to have it estimated"
        )


class Products:
    """A function of x and the weights that returns the Hessian as an operator."""

    def __init__(self, name: str, function: Callable[[Array, Array], Any], span: slice) -> None:
        self.name, self.function, self.span = name, function, span

    def at(self, x: Array, weights: Array) -> Callable[[Array], Array]:
        operator = checks.returned_matrix(self.name, self.function(x, weights), (x.size, x.size))
        return lambda p: checks.returned_vector(self.name, operator @ p.copy(), x.size).copy()

    def probe(self, x: Array, weights: Array, scale: Array, region: Region) -> Probe:
        steps = np.where(region.lower < region.upper, scale, 0)
        return Probe(self.at(x, weights), lambda step: step, steps)


class Gradients:
    """A function of x that returns exact first derivatives, a row for each weight."""

    def __init__(
        self,
        name: str,
        function: Callable[[Array], Any],
        span: slice,
        precision: Callable[[], float],
    ) -> None:
        self.name, self.function, self.span, self.precision = name, function, span, precision
        self._assembly: Assembly | None = None

    def jacobian(self, x: Array) -> Matrix:
        """Dense, CSR or an operator, which the next call may overwrite."""
        raw, shape = self.function(x), (self.span.stop - self.span.start, x.size)
        if not sparse.issparse(raw):
            return checks.returned_matrix(self.name, raw, shape)
        self._assembly = self._assembly or Assembly(shape)
        return self._assembly([(0, self.name, raw)])

    def probe(
        self, x: Array, weights: Array, scale: Array, region: Region, base: Array, power: float
    ) -> Probe:
        """Forward differences from `base`, the weighted gradient at x. The relative step is the
        precision to this power."""
        precision, size = self.precision(), abs(x)
        # A function may be singular at a bound, and then varies on the scale of the distance to it.
        distance = np.minimum(region.upper - x, x - region.lower)
        limit = np.where(distance > 0, precision**0.25 * distance, np.inf)
        lengths = np.minimum(precision**power * np.maximum(size, scale), limit)
        steps = away_from_bounds(region, x, np.maximum(lengths, 4 * precision * size))

        def change(step: Array) -> Array:
            jacobian = self.jacobian(region.clip(x + step))
            with np.errstate(all="ignore"):
                return combine_rows(jacobian, weights) - base

        return Probe(change, lambda step: region.clip(x + step) - x, steps, precision * size)

    def product(
        self, x: Array, weights: Array, scale: Array, region: Region, base: Array, p: Array
    ) -> Array:
        """The Hessian times p, by a forward difference that goes at most half way to a bound. An
        entry of p that is negligible does not shorten the step, and is cut off instead."""
        with np.errstate(all="ignore"):
            room = np.where(p > 0, region.upper - x, x - region.lower) / 2
            lengths = self.precision() ** 0.5 * np.maximum(abs(x), scale)
            shares = abs(p) / lengths
            matters = shares > self.precision() ** 0.25 * shares.max()
            h = np.min(np.minimum(lengths, room) / abs(p), initial=np.inf, where=matters)
        if not 0 < h < np.inf:
            return np.zeros(x.size)
        jacobian = self.jacobian(region.clip(x + np.clip(h * p, -room, room)))
        with np.errstate(all="ignore"):
            return np.asarray((combine_rows(jacobian, weights) - base) / h)


def combine_rows(jacobian: Matrix, weights: Array, first: int = 0, sizes: bool = False) -> Array:
    """The weighted sum of the rows from `first` on; if `sizes`, that of the terms' magnitudes."""
    last = first + weights.size
    if isinstance(jacobian, LinearOperator):
        padded = np.pad(weights, (first, jacobian.shape[0] - last))
        total = np.array(jacobian.rmatvec(padded), float)
        return abs(total) if sizes else total
    with np.errstate(all="ignore"):
        if isinstance(jacobian, np.ndarray):
            block = jacobian[first:last]
            return np.asarray(abs(weights) @ abs(block) if sizes else weights @ block)
        starts = jacobian.indptr[first : last + 1]
        own = slice(starts[0], starts[-1])
        terms = jacobian.data[own] * np.repeat(weights, starts[1:] - starts[:-1])
    total = np.bincount(jacobian.indices[own], abs(terms) if sizes else terms, jacobian.shape[1])
    return np.asarray(total, float)
