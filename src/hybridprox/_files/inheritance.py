"""What a scenario takes from its parent. The standard lets it omit the entries that equal its
parent's, but some writers omit those that equal the core's."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._problem.types import Array
from .outcomes import neutral, table_of
from .stoch import ROOT, Slot, Source, Stoch


def settle_inheritance(stoch: Stoch, omitted: str, core: Callable[[Slot], float]) -> None:
    """Sets the convention of SCENARIOS, and adds warnings of what is doubtful in it."""
    for source in stoch.sources:
        if source.period is None:
            given = np.array([core(slot) for slot in source.slots])
            source.inherits = (
                _shows_parent(stoch, source, given) if omitted == "auto" else omitted == "parent"
            )
            _check_shared_periods(stoch, source, given)


def _shows_parent(stoch: Stoch, source: Source, given: Array) -> bool:
    """A writer does not list what it could omit. So a listed value that is the parent's speaks for
    the core's convention, and one that is the core's against it. Otherwise the standard holds."""
    by_parent, by_core = (table_of(replace(source, inherits=way), given) for way in (True, False))
    differs = (by_parent != by_core).any(axis=1)
    if not differs.any():
        return True
    unchanged = dict(zip(source.slots, neutral(source, given).tolist(), strict=True))
    places = {slot: k for k, slot in enumerate(source.slots)}
    repeats_parent = repeats_core = restores_core = False
    for outcome in source.outcomes:
        for slot, value in outcome.values.items():
            is_core = value == unchanged[slot]
            repeats_core |= is_core
            if outcome.parent != ROOT and slot not in outcome.early:
                is_parent = value == by_parent[outcome.parent, places[slot]]
                repeats_parent |= is_parent and not is_core
                restores_core |= is_core and not is_parent
    if repeats_parent and not repeats_core:
        return False
    if repeats_parent or not restores_core:
        stoch.warn(
            "omitted",
            "this scenario omits an entry in which its parent differs from the core, and the file "
            "does not show which is meant. The parent's is taken; to choose, pass "
            'omitted="parent" or "core", or --omitted',
            source.outcomes[int(differs.argmax())].line,
        )
    return True


def _check_shared_periods(stoch: Stoch, source: Source, given: Array) -> None:
    if not any(outcome.early for outcome in source.outcomes):
        return
    table, unchanged = table_of(source, given), neutral(source, given)
    places = {slot: k for k, slot in enumerate(source.slots)}
    for outcome in source.outcomes:
        parent = unchanged if outcome.parent == ROOT else table[outcome.parent]
        for slot, line in outcome.early.items():
            if outcome.values[slot] != parent[places[slot]]:
                stoch.warn(
                    "early",
                    "this scenario changes a value from a period before it branches. The value is "
                    "used, but the decisions of that period are still shared with its parent",
                    line,
                )
