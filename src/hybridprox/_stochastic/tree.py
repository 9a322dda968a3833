"""The scenario tree, and sums over its nodes."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from .. import _core
from .._problem import checks
from .._problem.types import Array, Indices
from .communicator import Communicator

History = tuple[Hashable, ...]
#: How far from 1 the sum of the probabilities may be.
SUM_TOLERANCE = 1e-6


def read_stages(stages: Any) -> list[int]:
    if np.ndim(stages) != 1 or len(stages) == 0:
        raise TypeError("stages must list the number of variables in each stage")
    for stage, size in enumerate(stages):
        checks.require_count(f"stages[{stage}]", size, 0)
    if not sum(stages):
        raise ValueError("stages must hold at least one variable")
    return [int(size) for size in stages]


class _Stage:
    """The nodes of one stage that this rank's scenarios pass through."""

    def __init__(
        self, columns: slice, prefixes: Sequence[History], communicator: Communicator
    ) -> None:
        numbers: dict[History, int] = {}
        self.columns = columns
        self.node = np.array([numbers.setdefault(key, len(numbers)) for key in prefixes], np.intc)
        self.shape = (len(numbers), columns.stop - columns.start)
        # Only a node whose scenarios lie on several ranks needs to be exchanged.
        parts = communicator.gather(list(numbers))
        for key, copy in zip(numbers, parts[communicator.rank], strict=True):
            if key != copy:
                raise TypeError(
                    f"the history {key!r} does not equal its own copy, so other ranks could not "
                    "match it. Use labels that compare by value, such as numbers or strings"
                )
        holders = Counter(key for part in parts for key in part)
        split = [key for key, count in holders.items() if count > 1]
        self.split_count = len(split)
        self.slots = np.array([i for i, key in enumerate(split) if key in numbers], int)
        self.split = np.array([numbers[key] for key in split if key in numbers], int)

    def sums(self, weights: Array, array: Array) -> Array:
        """Over this rank's scenarios of each node."""
        if not all(self.shape):
            return np.zeros(self.shape)
        place = (self.shape[0], self.columns.start, self.shape[1])
        return np.asarray(_core.sum_over_nodes(weights, array, self.node, *place))


class Tree:
    """Every stage but the last is shared by the scenarios with the same history so far.
    A single stage is shared by all."""

    def __init__(
        self,
        stages: list[int],
        p: Array,
        histories: Sequence[History] | None,
        communicator: Communicator,
    ) -> None:
        self.communicator, self.n = communicator, sum(stages)
        parts = communicator.gather((p.size, float(p.sum()), stages))
        if any(part[2] != stages for part in parts):
            raise ValueError("stages must be the same on every rank")
        total = sum(part[1] for part in parts)
        if not abs(total - 1) <= SUM_TOLERANCE:
            raise ValueError(f"the probabilities of all scenarios must sum to 1, not {total:.9g}")
        self.p = p / total
        #: The index, among those of all ranks, of this rank's first scenario.
        self.first = sum(part[0] for part in parts[: communicator.rank])
        depth = max(len(stages) - 2, 0)
        for index, history in enumerate(histories or [()] * min(p.size, 1)):
            if len(history) != depth:
                raise ValueError(
                    f"the history of scenario {self.first + index} has {len(history)} label(s), "
                    f"but a tree of {len(stages)} stages needs {depth}: one before each stage but "
                    "the first and the last"
                )
        ends = np.cumsum([0, *stages]).tolist()
        #: The number of variables that are shared; they come first.
        self.shared = ends[depth + 1]
        self._stages = [
            _Stage(
                slice(ends[t], ends[t + 1]),
                [history[:t] for history in histories] if t and histories else [()] * p.size,
                communicator,
            )
            for t in range(depth + 1)
        ]

    def sums(self, weights: Array, *arrays: Array) -> list[list[Array]]:
        """For each array and stage, the weighted sums over each node, from all ranks."""
        sums = [[stage.sums(weights, array) for stage in self._stages] for array in arrays]
        split = [
            (stage, total)
            for part in sums
            for stage, total in zip(self._stages, part, strict=True)
            if stage.split_count
        ]
        if split:
            messages = [np.zeros((stage.split_count, stage.shape[1])) for stage, _ in split]
            for message, (stage, total) in zip(messages, split, strict=True):
                message[stage.slots] = total[stage.split]
            received = self.communicator.sum(
                np.concatenate([message.ravel() for message in messages])
            )
            for message, (stage, total) in zip(messages, split, strict=True):
                total[stage.split] = received[: message.size].reshape(message.shape)[stage.slots]
                received = received[message.size :]
        return sums

    def spread(self, by_node: Iterable[Array]) -> Array:
        """Gives each scenario the values of its nodes: a row of shared variables."""
        parts = [
            values.take(stage.node, axis=0)
            for values, stage in zip(by_node, self._stages, strict=True)
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def expected(self, values: Array) -> Array:
        """The conditional mean of each shared variable, beside the others as they are."""
        weights = np.repeat(self.p, self.n).reshape(values.shape)
        sums, probabilities = self.sums(
            weights, np.ascontiguousarray(values), np.ones(values.shape)
        )
        return np.hstack(
            [self.spread(map(np.divide, sums, probabilities)), values[:, self.shared :]]
        )

    def number(self, same_stage_as: Indices) -> Indices:
        """For each scenario, a number for each of some variables, the same wherever it is shared.
        Variable j is in the stage of variable `same_stage_as[j]`. Requires that this rank has all
        scenarios."""
        numbers, used = np.empty((self.p.size, same_stage_as.size), np.intp), 0
        stages: list[tuple[slice, Indices]] = [(s.columns, s.node) for s in self._stages]
        for columns, node in [*stages, (slice(self.shared, self.n), np.arange(self.p.size))]:
            (own,) = ((columns.start <= same_stage_as) & (same_stage_as < columns.stop)).nonzero()
            numbers[:, own] = used + own.size * node[:, None].astype(np.intp) + np.arange(own.size)
            used += own.size * (int(node.max()) + 1)
        return numbers
