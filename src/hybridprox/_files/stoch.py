"""The stoch file of SMPS, as independent sources of randomness; see docs/smps.md."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from .fields import REPEATED, Fields, quoted
from .periods import Periods
from .sections import Sections

DISCRETE, NORMAL, UNIFORM = "DISCRETE", "NORMAL", "UNIFORM"
REPLACE, ADD, MULTIPLY = "REPLACE", "ADD", "MULTIPLY"
#: The entries that each type of bound sets.
_BOUNDS = {"LO": ("lower",), "UP": ("upper",), "FX": ("lower", "upper")}
_NO_BOUNDS = {"MI": ("lower",), "PL": ("upper",), "FR": ("lower", "upper")}
#: Stands for the value of such a bound, which the file need not give.
_INFINITE = ""
_INTEGER_BOUNDS = {"LI": "LO", "UI": "UP"}
ROOT = -1


class Slot(NamedTuple):
    """A number of the core. `kind` is "entry", "rhs", "range", "lower" or "upper"; the cost is the
    entries of the objective's row. An index that does not apply is -1."""

    kind: str
    row: int
    column: int


@dataclass
class Outcome:
    probability: float
    #: The outcome whose values it keeps unless it lists others, and the period in which they part.
    parent: int = ROOT
    branches: int = 1
    values: dict[Slot, float] = field(default_factory=dict)
    #: The line of each value that belongs to a period before they part.
    early: dict[Slot, int] = field(default_factory=dict)
    line: int = 0


@dataclass
class Source:
    """An independent entry, a block, or all of SCENARIOS."""

    line: int
    rule: str
    #: The period in which its outcome becomes known; None for scenarios, which each have their own.
    period: int | None
    law: str = DISCRETE
    outcomes: list[Outcome] = field(default_factory=list)
    #: With the first period in which each can be known.
    slots: dict[Slot, int] = field(default_factory=dict)
    #: The mean and variance of a normal law, or the ends of a uniform one.
    parameters: tuple[float, float] = (0.0, 0.0)
    #: Whether an entry that an outcome omits has its parent's value, rather than the core's.
    #: Before the two part, it is the parent's in either case.
    inherits: bool = True


class Stoch(Fields):
    def __init__(self, text: str, fixed: bool, core: Sections, periods: Periods) -> None:
        super().__init__()
        self._core, self._periods = core, periods
        self._end_is_a_name = "ENDATA" in core.columns or "ENDATA" in core.rows
        self._sources: dict[tuple[object, ...], Source] = {}
        self._owners: dict[Slot, Source] = {}
        self._scenarios: dict[str, int] = {}
        self._side_name = core.set_names.get("RHS")
        self._open: Source | None = None
        self._section, self._law, self._rule = "", DISCRETE, REPLACE
        handlers = {"INDEP": self._independent, "BLOCKS": self._block, "SCENARIOS": self._scenario}
        for is_header, words in self._records(text, fixed, ("STOCH", "NAME"), handlers):
            if is_header:
                self._begin(words)
            elif self._section:
                handlers[self._section](words)
            else:
                raise self._error(f"expected INDEP, BLOCKS or SCENARIOS, not {quoted(words[0])}")
        self.sources = list(self._sources.values())
        for source in self.sources:
            total = sum(outcome.probability for outcome in source.outcomes)
            if source.outcomes and abs(total - 1) > 0.02:
                message = f"these probabilities sum to {total:g}; they are rescaled"
                self.warn("sum", message, source.line)

    def _is_name(self, word: str, position: int) -> bool:
        known = (self._core.rows, self._core.columns, self._periods.names, self._scenarios)
        return position == 1 or any(word in names for names in known)

    def _begin(self, words: list[str]) -> None:
        self._section, self._law, self._rule, self._open = words[0].upper(), DISCRETE, REPLACE, None
        laws = (DISCRETE, NORMAL, UNIFORM) if self._section == "INDEP" else (DISCRETE,)
        for word in map(str.upper, words[1:]):
            if word in laws:
                self._law = word
            elif word in (REPLACE, ADD, MULTIPLY):
                self._rule = word
            else:
                raise self._error(
                    f"{quoted(word)} is not supported; {self._section} may be "
                    f"{' or '.join(laws)}, with {REPLACE}, {ADD} or {MULTIPLY}"
                )

    def _independent(self, words: list[str]) -> None:
        slots, rest = self._place(words)
        if len(rest) not in (2, 3):
            raise self._error(
                "expected a column, a row, a value, perhaps a period, and a probability"
            )
        if not slots:
            return
        own = self._period_of(slots[0]) if len(rest) == 2 else self._period(rest[1])
        source = self._source((self._law, self._rule, *slots), max(own, 1))
        if self._law == DISCRETE:
            source.outcomes.append(Outcome(self._probability(rest[-1])))
            self._enter(source, slots, rest[0])
            return
        if source.slots:
            raise self._error(f"this entry already has a distribution, on line {source.line}")
        source.parameters = first, second = self._number(rest[0]), self._number(rest[-1])
        if second < (0 if self._law == NORMAL else first):
            cause = (
                "variance is negative" if self._law == NORMAL else "upper end is below the lower"
            )
            raise self._error(f"the {cause}")
        self._claim(source, slots)

    def _block(self, words: list[str]) -> None:
        if not self._opens(words, "BL"):
            self._member(words, "BL")
            return
        if len(words) not in (3, 4):
            raise self._error("BL needs the block's name, its period and a probability")
        only = 1 if len(self._periods.names) <= 2 else None
        if len(words) == 3 and only is None:
            raise self._error("with more than two periods, BL needs the block's period")
        period = max(self._period(words[2]), 1) if len(words) == 4 else only
        self._open = source = self._source(("block", self._rule, words[1]), period)
        source.outcomes.append(
            Outcome(self._probability(words[-1]), 0 if source.outcomes else ROOT)
        )

    def _scenario(self, words: list[str]) -> None:
        if not self._opens(words, "SC"):
            self._member(words, "SC")
            return
        if len(words) == 6:
            self._number(words.pop(), finite=False)
            self.warn("SC", "the number after the scenario's period is ignored")
        if len(words) != 5 and not (len(words) == 4 and len(self._periods.names) <= 2):
            raise self._error(
                "SC needs the scenario's name, its parent, a probability and a period"
            )
        if words[1] in self._scenarios:
            raise self._error(f"there is a second scenario named {quoted(words[1])}")
        is_root = words[2] not in self._scenarios and words[2].strip("'\"").upper() == "ROOT"
        parent = ROOT if is_root else self._find(self._scenarios, "parent scenario", words[2])
        self._open = source = self._source(("scenarios",), None)
        if source.rule != self._rule:
            raise self._error(f"the scenarios before this one use {source.rule}, not {self._rule}")
        branches = self._period(words[4]) if len(words) == 5 else 1
        self._scenarios[words[1]] = len(source.outcomes)
        source.outcomes.append(
            Outcome(self._probability(words[3]), parent, branches, line=self._line)
        )

    def _opens(self, words: list[str], code: str) -> bool:
        """A column too may be named BL or SC."""
        is_entry = words[0] in self._core.columns and words[1:] and words[1] in self._core.rows
        return words[0].upper() == code and not is_entry

    def _member(self, words: list[str], code: str) -> None:
        if self._open is None:
            raise self._error(f"expected a line that starts with {code}")
        slots, rest = self._place(words)
        is_bound = bool(slots) and slots[0].row < 0
        if len(rest) != 1 and (is_bound or len(rest) != 3):
            raise self._error("expected a column and then one or two pairs of a row and a number")
        self._enter(self._open, slots, rest[0])
        if len(rest) == 3:
            self._enter(self._open, self._place([words[0], rest[1]])[0], rest[2])

    def _place(self, words: list[str]) -> tuple[tuple[Slot, ...], list[str]]:
        """The numbers of the core that a line names, and its other words."""
        core, name = self._core, words[0]
        if len(words) < 2:
            raise self._error(f"expected a column and a row, but found only {quoted(name)}")
        kind = _INTEGER_BOUNDS.get(name.upper(), name.upper())
        if kind in _BOUNDS and not (name in core.columns and words[1] in core.rows):
            if kind != name.upper() and not core.relax:
                raise self._error(f"bound type {name} is discrete; pass relax=True, or --relax")
            at = 2 if len(words) > 3 and words[2] in core.columns else 1
            if at == 2 or words[1] in core.columns or words[1] not in core.rows:
                shown = words[at] if words[at] in core.columns or len(words) < 4 else words[2]
                column = self._find(core.columns, "column", shown)
                return tuple(Slot(side, -1, column) for side in _BOUNDS[kind]), words[at + 1 :]
        if kind in _NO_BOUNDS and words[1] not in core.rows:
            return self._place_no_bound(kind, words[1:])
        row = self._find(core.rows, "row", words[1])
        if name in core.columns:
            slot = Slot("entry", row, core.columns[name])
        elif name != core.set_names.get("RHS") and name == core.set_names.get("RANGES", "RANGES"):
            slot = Slot("range", row, -1)
        else:
            slot = Slot("rhs", row, -1)
            self._check_side_name(name)
        is_free = core.kinds[row] == "N" and (row != core.objective or slot.kind == "range")
        return (slot,) * (not is_free), words[2:]

    def _place_no_bound(self, kind: str, words: list[str]) -> tuple[tuple[Slot, ...], list[str]]:
        """The set's name and the value are both optional."""
        if self._rule != REPLACE or self._law != DISCRETE:
            raise self._error(f"bound type {kind} needs {DISCRETE} and {REPLACE}")
        columns = self._core.columns
        is_set = words[0] not in columns or words[0] == self._core.set_names.get("BOUNDS")
        name, *rest = words[is_set and len(words) > 1 :]
        column = self._find(columns, "column", name)
        if len(rest) > (self._section == "INDEP") and (
            len(rest) != 2 or rest[0] not in self._periods.names
        ):
            self._limit(rest.pop(0))
        return tuple(Slot(side, -1, column) for side in _NO_BOUNDS[kind]), [_INFINITE, *rest]

    def _check_side_name(self, name: str) -> None:
        """Any name that is no column means the right-hand side, so a mistyped column does too."""
        if name != self._side_name and name.upper() != "RHS":
            known = f", which the core calls {quoted(self._side_name)}" if self._side_name else ""
            message = f"{quoted(name)} is no column, so it is taken for the right-hand side{known}"
            self.warn(f"side {name}" if len(self._warnings) < 10 else "side", message)

    def _source(self, key: tuple[object, ...], period: int | None) -> Source:
        source = self._sources.get(key)
        if source is None:
            source = self._sources[key] = Source(self._line, self._rule, period, self._law)
        if source.period != period:
            raise self._error(f"line {source.line} gave this another period")
        return source

    def _claim(self, source: Source, slots: tuple[Slot, ...]) -> None:
        for slot in slots:
            owner = self._owners.setdefault(slot, source)
            if owner is not source and (owner.rule == REPLACE or owner.rule != source.rule):
                raise self._error(f"this entry is already random, from line {owner.line}")
            if slot not in source.slots:
                source.slots[slot] = max(self._period_of(slot), 1)

    def _enter(self, source: Source, slots: tuple[Slot, ...], word: str) -> None:
        self._claim(source, slots)
        outcome = source.outcomes[-1]
        for slot in slots:
            is_limit = slot.kind != "entry" and not slot.row == self._core.objective >= 0
            if word == _INFINITE:
                value = -math.inf if slot.kind == "lower" else math.inf
            else:
                value = self._limit(word) if is_limit else self._number(word)
            if slot in outcome.values:
                if outcome.values[slot] != value:
                    raise self._error("this entry was already given for this outcome")
                self.warn("repeat", REPEATED)
            outcome.values[slot] = value
            if source.slots[slot] < outcome.branches:
                outcome.early[slot] = self._line

    def _period(self, name: str) -> int:
        return self._find(self._periods.names, "period", name)

    def _period_of(self, slot: Slot) -> int:
        """Of its row or its column, whichever is later."""
        has_row = slot.row >= 0 and slot.row != self._core.objective
        of_row = self._periods.of_row[slot.row] if has_row else 0
        return int(max(of_row, self._periods.of_column[slot.column] if slot.column >= 0 else 0))

    def _probability(self, word: str) -> float:
        if (value := self._number(word)) < 0:
            raise self._error(f"the probability {quoted(word)} is negative")
        return value
