"""Anderson acceleration (type II) of a fixed-point iteration z <- z + f."""

import numpy as np

from .._base.types import Array
from .tree import Tree

#: Added to the diagonal of the Gram matrix: these parts of its trace, and of |f|^2.
TRACE_SHARE, STEP_SHARE = 1e-10, 1e-8


class Anderson:
    def __init__(self, tree: Tree, memory: int) -> None:
        self.tree, self.memory = tree, memory
        #: Differences of successive f, and of successive plain steps z + f.
        self._df, self._dg = np.empty((2, memory, tree.p.size * tree.n))
        self._gram, self._products = np.zeros((memory, memory)), np.zeros(memory)
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def extrapolate(self, plain: Array, f: Array) -> Array | None:
        """A better point than plain = z + f, or None while there is no history."""
        last, self._last = self._last, (plain.ravel(), f.ravel())
        if last is None or not self.memory:
            return None
        slot, self._count = self._count % self.memory, self._count + 1
        k = min(self._count, self.memory)
        np.subtract(plain.ravel(), last[0], out=self._dg[slot])
        np.subtract(f.ravel(), last[1], out=self._df[slot])
        p = self.tree.p[:, None]
        weighted, newest = (p * f).ravel(), (p * self._df[slot].reshape(f.shape)).ravel()
        local = [*(self._df[:k] @ weighted), weighted @ f.ravel(), newest @ self._df[slot]]
        sums = self.tree.team.sum(local)
        # The new column of the Gram matrix is the change in the products with f.
        column = sums[:k] - self._products[:k]
        column[slot], self._products[:k] = sums[-1], sums[:k]
        self._gram[slot, :k] = self._gram[:k, slot] = column
        gram = self._gram[:k, :k]
        damping = TRACE_SHARE * gram.trace() + STEP_SHARE * sums[-2]
        if not 0 < damping < np.inf:
            return None
        weights = np.linalg.lstsq(gram + damping * np.eye(k), sums[:k])[0]
        return np.asarray(plain - (weights @ self._dg[:k]).reshape(f.shape))
