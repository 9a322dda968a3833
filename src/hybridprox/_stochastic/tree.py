"""The scenario tree, and the projection on nonanticipative decisions."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._base import checks
from .._base.types import Array
from .team import Team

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

    def __init__(self, columns: slice, prefixes: Sequence[History], p: Array, team: Team) -> None:
        numbers: dict[History, int] = {}
        self.columns = columns
        self.node = np.array([numbers.setdefault(key, len(numbers)) for key in prefixes], int)
        self.sums = sparse.csr_array((p, (self.node, np.arange(p.size))), (len(numbers), p.size))
        # Only a node whose scenarios lie on several ranks needs to be exchanged.
        holders = Counter(key for part in team.gather(list(numbers)) for key in part)
        split = [key for key, count in holders.items() if count > 1]
        self.split_count = len(split)
        self.slots = np.array([i for i, key in enumerate(split) if key in numbers], int)
        self.split = np.array([numbers[key] for key in split if key in numbers], int)
        self.mass = np.ones((len(numbers), 1))


class Tree:
    """Every stage but the last is shared by the scenarios with the same history so far.
    A single stage is shared by all."""

    def __init__(self, stages: list[int], p: Array, histories: Sequence[History] | None, team: Team) -> None:
        self.team, self.n = team, sum(stages)
        parts = team.gather((p.size, float(p.sum()), stages))
        if any(part[2] != stages for part in parts):
            raise ValueError("stages must be the same on every rank")
        total = sum(part[1] for part in parts)
        if not abs(total - 1) <= SUM_TOLERANCE:
            raise ValueError(f"the probabilities of all scenarios must sum to 1, not {total:.9g}")
        self.p = p / total
        #: The index, among those of all ranks, of this rank's first scenario.
        self.first = sum(part[0] for part in parts[: team.rank])
        self.depth = depth = max(len(stages) - 2, 0)
        for index, history in enumerate(histories or [()] * min(p.size, 1)):
            if len(history) != depth:
                raise ValueError(
                    f"the history of scenario {self.first + index} has {len(history)} label(s), but "
                    f"a tree of {len(stages)} stages needs {depth}: one before each stage but the "
                    "first and the last"
                )
        ends = np.cumsum([0, *stages]).tolist()
        #: The number of variables that are shared; they come first.
        self.shared = ends[depth + 1]
        self._stages = [
            _Stage(
                slice(ends[t], ends[t + 1]),
                [history[:t] for history in histories] if t and histories else [()] * p.size,
                self.p,
                team,
            )
            for t in range(depth + 1)
        ]
        ones = [np.ones((p.size, 1))] * len(self._stages)
        for stage, mass in zip(self._stages, self._node_sums(ones, self._stages), strict=True):
            stage.mass = mass

    def average(self, *arrays: Array) -> list[Array]:
        """P_N on the shared variables of each array: the conditional mean over each node."""
        stages = self._stages * len(arrays)
        blocks = [array[:, stage.columns] for array in arrays for stage in self._stages]
        sums = self._node_sums(blocks, stages)
        means = [(total / stage.mass)[stage.node] for total, stage in zip(sums, stages, strict=True)]
        k = len(self._stages)
        return [means[i] if k == 1 else np.hstack(means[i : i + k]) for i in range(0, len(means), k)]

    def _node_sums(self, blocks: list[Array], stages: list[_Stage]) -> list[Array]:
        sums = [
            (self.p @ block)[None] if len(stage.mass) == 1 else stage.sums @ block
            for block, stage in zip(blocks, stages, strict=True)
        ]
        if not any(stage.split_count for stage in stages):
            return sums
        messages = [np.zeros((stage.split_count, total.shape[1])) for total, stage in zip(sums, stages, strict=True)]
        for message, total, stage in zip(messages, sums, stages, strict=True):
            message[stage.slots] = total[stage.split]
        received = self.team.sum(np.concatenate([message.ravel() for message in messages]))
        for message, total, stage in zip(messages, sums, stages, strict=True):
            total[stage.split] = received[: message.size].reshape(message.shape)[stage.slots]
            received = received[message.size :]
        return sums

    def inner(self, a: Array, b: Array) -> float:
        """This rank's part of the expected inner product."""
        return float(self.p @ np.einsum("sj,sj->s", a, b))
