"""The two ways to describe scenarios: as objects, and as stacked arrays."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from .._problem import checks
from .._problem.functions import read_args
from .._problem.types import Array
from .._variational.operators import Affine
from .tree import History


class Scenario:
    """One scenario of `solve_svi`.

    Parameters
    ----------
    F, args, jac, bounds, constraints
        As for `solve_vi`, over the variables of all stages. For a stochastic program, F is the
        gradient of this scenario's cost, not weighted by its probability.
    probability
        Positive. Those of all scenarios sum to 1.
    history
        The labels of the observations, one before each stage but the first and the last.
        Scenarios that agree on the first t labels share the decisions of stage t + 1.
    fun
        `fun(x, *args)`, this scenario's cost, from which `result.fun` is found. A symmetric
        `Affine` needs none.
    """

    #: For a scenario that was pickled without one.
    fun: Any = None

    def __init__(
        self,
        F: Any,
        probability: float,
        *,
        args: Any = (),
        jac: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        history: Iterable[Any] = (),
        fun: Any = None,
    ) -> None:
        checks.require_callable("F", F)
        if fun is not None:
            checks.require_callable("fun", fun)
        checks.require_between("probability", probability)
        self.F, self.probability, self.args, self.jac = F, float(probability), read_args(args), jac
        self.bounds, self.constraints = bounds, constraints
        self.history, self.fun = _read_history(history), fun

    @property
    def _f_args(self) -> tuple[Any, ...]:
        """Beside an `Affine`, the `args` are for `fun` alone."""
        return () if self.fun is not None and isinstance(self.F, Affine) else self.args


class StackedScenarios:
    """Many scenarios with F_s(x) = M_s x + q_s, or U_s M_s U_s' x + q_s, solved in compiled code.

    Each array has a first axis over the S scenarios, which it may omit if they share the value.

    Parameters
    ----------
    M
        Shape (S, n, n), or (S, k, k) with `U`. M + M' must be positive semidefinite.
    q
        Shape (S, n).
    probabilities
        Shape (S,), positive.
    U
        Shape (S, n, k). A Newton step then costs O(n k^2).
    lower, upper
        Bounds, of shape (S, n); or a number.
    groups, caps
        `groups` has shape (n,) and gives each variable's group, from 0, or -1 for none. The sum
        of group g is at most `caps[s, g]`. With lower = 0 the groups are capped simplices.
    history
        Shape (S, stages - 2): each row as for `Scenario`.
    """

    def __init__(
        self,
        M: Any,
        q: Any,
        probabilities: Any,
        *,
        U: Any = None,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        groups: Any = None,
        caps: Any = None,
        history: Any = None,
    ) -> None:
        size = np.size(probabilities)
        self._p = checks.as_vector("probabilities", probabilities, size)
        if not (self._p > 0).all():
            raise ValueError(f"probabilities must be positive, but entry {self._p.argmin()} is not")
        n = k = _last_axis("q", q)
        self._q = self._stacked("q", q, (n,))
        self._u = np.zeros((1, 0, n))
        if U is not None:
            k = _last_axis("U", U)
            self._u = np.ascontiguousarray(self._stacked("U", U, (n, k)).transpose(0, 2, 1))
        self._m = self._stacked("M", M, (k, k))
        self._lower, self._upper = (
            self._stacked(name, np.full(n, limit) if np.ndim(limit) == 0 else limit, (n,), none)
            for name, limit, none in (("lower", lower, -math.inf), ("upper", upper, math.inf))
        )
        if (above := self._lower > self._upper).any():
            s, j = np.argwhere(above)[0]
            raise ValueError(f"lower is above upper for variable {j} of scenario {s}")
        if (groups is None) != (caps is None):
            raise ValueError("groups and caps must be given together")
        self._groups = np.full(n, -1) if groups is None else _read_groups(groups, n)
        count = int(self._groups.max()) + 1
        caps = np.full(count, caps or 0) if np.ndim(caps) == 0 else caps
        self._caps = self._stacked("caps", caps, (count,), math.inf)
        self._histories = None if history is None else [_read_history(row) for row in history]
        if self._histories is not None and len(self._histories) != size:
            raise ValueError(f"history must have a row for each of the {size} scenarios")

    def __len__(self) -> int:
        return self._p.size

    @cached_property
    def _symmetric(self) -> bool:
        m = self._m
        # Each entry is compared with its own diagonal entries, so that units do not matter.
        root = np.sqrt(abs(m.diagonal(0, 1, 2)))
        size = np.maximum(root[:, :, None] * root[:, None, :], abs(m))
        return bool((abs(m - m.transpose(0, 2, 1)) <= 1e-13 * size).all())

    def _operator_values(self, x: Array) -> Array:
        if not self._u.size:
            return np.asarray((self._m @ x[..., None])[..., 0] + self._q)
        if len(self._u) == 1:
            return np.asarray(
                (self._m @ (x @ self._u[0].T)[..., None])[..., 0] @ self._u[0] + self._q
            )
        return np.asarray(
            ((self._m @ (self._u @ x[..., None])).transpose(0, 2, 1) @ self._u)[:, 0] + self._q
        )

    def _stacked(
        self, name: str, value: Any, shape: tuple[int, ...], no_limit: float | None = None
    ) -> Array:
        array = checks.as_real(name, value)
        if array.shape not in (shape, (1, *shape), (len(self), *shape)):
            raise ValueError(
                f"{name} must have shape {(len(self), *shape)} or {shape}, not {array.shape}"
            )
        array = array if no_limit is None else checks.with_infinities(array)
        checks.require_finite(name, array if no_limit is None else array[array != no_limit])
        return np.ascontiguousarray(array[None] if array.shape == shape else array)


def _last_axis(name: str, value: Any) -> int:
    shape = checks.as_real(name, value).shape
    if not shape or not shape[-1]:
        raise ValueError(f"{name} must be an array with at least one column, not of shape {shape}")
    return int(shape[-1])


def _read_groups(groups: Any, n: int) -> Any:
    numbers = checks.as_vector("groups", groups, n)
    if (numbers != numbers.round()).any() or numbers.min() < -1 or numbers.max() >= n:
        raise ValueError(f"groups must hold whole numbers from -1 to {n - 1}")
    return numbers.astype(int)


def _read_history(history: Any) -> History:
    if isinstance(history, str | bytes) or not isinstance(history, Iterable):
        raise TypeError(f"history must be a sequence of labels, such as ({history!r},)")
    labels = tuple(history.tolist() if isinstance(history, np.ndarray) else history)
    try:
        hash(labels)
    except TypeError:
        raise TypeError(f"the labels of history must be hashable, unlike {labels!r}") from None
    if any(label != label for label in labels):
        raise ValueError("history has a NaN label, which belongs to no node of a tree")
    return labels
