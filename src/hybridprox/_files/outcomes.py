"""The scenarios of independent sources: all of them, or a sample."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._native.memory import require_room
from .._problem.types import Array, Indices
from .stoch import ADD, DISCRETE, MULTIPLY, NORMAL, ROOT, Slot, Source
from .text import FileError

#: Without sampling, more scenarios than this are refused.
MAX_SCENARIOS = 100_000
_SAMPLE = "Draw a sample with samples=N, or --samples N"


@dataclass(frozen=True)
class Draws:
    p: Array
    #: For each scenario, a label for each period but the first and the last.
    history: Indices
    #: For each source, each scenario's outcome: its index, or its value under a continuous law.
    picks: list[Array | Indices]


def possible(source: Source) -> tuple[Indices, Array]:
    """The outcomes that can happen, and their probabilities."""
    weights = np.array([outcome.probability for outcome in source.outcomes])
    if not weights.any():
        raise FileError("no outcome of this has a positive probability", source.line)
    weights = weights / weights.max()
    return weights.nonzero()[0], weights[weights > 0] / weights.sum()


def list_all(sources: Sequence[Source], periods: int) -> Draws:
    """Earlier periods vary more slowly, so that each subtree is a run of scenarios."""
    for source in sources:
        if source.law != DISCRETE:
            raise FileError(
                f"a {source.law} entry has no list of scenarios. {_SAMPLE}", source.line
            )
    choices = list(map(possible, sources))
    count = math.prod(len(p) for _, p in choices)
    if count > MAX_SCENARIOS:
        raise FileError(
            f"it has {_spelled(count)} scenarios, and the limit is {MAX_SCENARIOS}. {_SAMPLE}"
        )
    require_room(8 * count * (len(sources) + periods), f"{count} scenarios")
    p, run, picks = np.ones(count), count, {}
    for k in sorted(range(len(sources)), key=lambda k: sources[k].period or 0):
        outcomes, weights = choices[k]
        run //= outcomes.size
        chosen = np.arange(count) // run % outcomes.size
        picks[k], p = outcomes[chosen], p * weights[chosen]
    ordered: list[Array | Indices] = [picks[k] for k in range(len(sources))]
    p = np.maximum(p, np.finfo(float).tiny)
    return Draws(p, _history(sources, ordered, count, periods), ordered)


def sample(sources: Sequence[Source], periods: int, count: int, seed: int) -> Draws:
    """A tree with that many leaves, whose nodes branch about equally in every random period.
    Separate paths would not do: each would tell its whole future at the first branch."""
    require_room(8 * count * (len(sources) + periods + 4), f"{count} samples")
    random = np.random.default_rng(seed)
    picks: dict[int, Any] = {}
    leaves, p = np.array([count]), np.ones(1)
    times = sorted({source.period or periods for source in sources}) or [periods]
    for left, period in zip(range(len(times), 0, -1), times, strict=True):
        width = np.ceil(leaves ** (1 / left) - 1e-9).astype(int) if left > 1 else leaves
        order = np.arange(width.sum()) - np.repeat(np.cumsum(width) - width, width)
        leaves = np.repeat(leaves // width, width) + (order < np.repeat(leaves % width, width))
        p = np.repeat(p / width, width)
        for k, source in enumerate(sources):
            if (source.period or periods) == period:
                picks[k] = np.repeat(_draw(source, random, leaves.size), leaves)
    ordered: list[Array | Indices] = [picks[k] for k in range(len(sources))]
    return Draws(p, _history(sources, ordered, count, periods), ordered)


def _draw(source: Source, random: np.random.Generator, size: int) -> Array | Indices:
    first, second = source.parameters
    if source.law == DISCRETE:
        outcomes, weights = possible(source)
        return random.choice(outcomes, size, p=weights)
    if source.law == NORMAL:
        return random.normal(first, math.sqrt(second), size)
    share = random.random(size)
    return (1 - share) * first + share * second


def _history(
    sources: Sequence[Source], picks: list[Array | Indices], count: int, periods: int
) -> Indices:
    history = np.zeros((count, max(periods - 2, 0)), int)
    nodes = [_nodes(source, periods) if source.period is None else None for source in sources]
    for t in range(1, periods - 1):
        seen = [
            pick if node is None else node[pick.astype(int), t]
            for source, node, pick in zip(sources, nodes, picks, strict=True)
            if source.period in (t, None)
        ]
        if seen:
            history[:, t - 1] = np.unique(seen, axis=1, return_inverse=True)[1].ravel()
    return history


def _nodes(source: Source, periods: int) -> Indices:
    """For each of SCENARIOS and each period, the scenario whose node it passes through."""
    require_room(8 * len(source.outcomes) * periods, "the tree")
    nodes = np.full((len(source.outcomes), periods), ROOT)
    for k, outcome in enumerate(source.outcomes):
        if outcome.parent != ROOT:
            nodes[k] = nodes[outcome.parent]
        nodes[k, outcome.branches :] = k
    return nodes


def realise(
    sources: Sequence[Source], draws: Draws, part: slice, core: Callable[[Slot], float]
) -> tuple[list[Slot], Array]:
    """The random numbers of the core, and their values in some of the scenarios."""
    places = {slot: k for k, slot in enumerate({s: 0 for source in sources for s in source.slots})}
    count = draws.p[part].size
    require_room(16 * count * len(places), f"{count} scenarios")
    given = np.array([core(slot) for slot in places])
    values = np.tile(given, (count, 1))
    for source, pick in zip(sources, draws.picks, strict=True):
        own = [places[slot] for slot in source.slots]
        drawn = (
            pick[part, None]
            if source.law != DISCRETE
            else table_of(source, given[own])[pick[part].astype(int)]
        )
        with np.errstate(all="ignore"):
            if source.rule == ADD:
                drawn = values[:, own] + drawn
            elif source.rule == MULTIPLY:
                drawn = values[:, own] * drawn
        values[:, own] = drawn
    return list(places), values


def table_of(source: Source, given: Array) -> Array:
    """A row for each outcome, with what it takes from its parent."""
    require_room(8 * len(source.outcomes) * given.size, f"the outcomes from line {source.line}")
    places = {slot: k for k, slot in enumerate(source.slots)}
    table = np.empty((len(source.outcomes), given.size))
    unchanged, periods = neutral(source, given), np.array(list(source.slots.values()))
    for row, outcome in zip(table, source.outcomes, strict=True):
        row[:] = unchanged if outcome.parent == ROOT else table[outcome.parent]
        if not source.inherits:
            np.copyto(row, unchanged, where=periods >= outcome.branches)
        row[[places[slot] for slot in outcome.values]] = list(outcome.values.values())
    return table


def neutral(source: Source, given: Array) -> Array:
    """The values that leave the core's as they are."""
    return np.broadcast_to({ADD: 0.0, MULTIPLY: 1.0}.get(source.rule, given), given.shape)


def _spelled(count: int) -> str:
    if count < 10**15:
        return str(count)
    exponent, fraction = divmod(math.log10(count), 1)
    return f"{10**fraction:.2f}e+{exponent:.0f}"
