"""Anderson acceleration (type II) of a fixed-point iteration with the residual f."""

import numpy as np

from .._problem.types import Array
from .metric import Metric

#: Added to the diagonal of the Gram matrix: these parts of its trace, and of |f|^2.
TRACE_SHARE, STEP_SHARE = 1e-10, 1e-8


class Anderson:
    def __init__(self, metric: Metric, memory: int) -> None:
        self.metric, self.memory = metric, memory
        #: Differences of successive f, and of successive plain steps.
        self._df, self._dg = np.empty((2, memory, *metric.r.shape))
        self._gram, self._products = np.zeros((memory, memory)), np.zeros(memory)
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def extrapolate(self, plain: Array, f: Array, f_norm: float) -> Array | None:
        """A better point than the plain step, or None while there is no history."""
        metric, last, self._last = self.metric, self._last, (plain, f)
        if last is None or not self.memory:
            return None
        slot, self._count = self._count % self.memory, self._count + 1
        k = min(self._count, self.memory)
        np.subtract(plain, last[0], out=self._dg[slot])
        newest = np.subtract(f, last[1], out=self._df[slot])
        *products, square = metric.tree.communicator.sum(
            [*metric.products(self._df[:k], f), metric.inner(newest, newest)]
        )
        # The new column of the Gram matrix is the change in the products with f.
        column = products - self._products[:k]
        column[slot], self._products[:k] = square, products
        self._gram[slot, :k] = self._gram[:k, slot] = column
        gram = self._gram[:k, :k]
        damping = TRACE_SHARE * gram.trace() + STEP_SHARE * f_norm**2
        if not 0 < damping < np.inf:
            return None
        coefficients = np.linalg.lstsq(gram + damping * np.eye(k), products)[0]
        return metric.subtract(plain, self._dg[:k], coefficients)
