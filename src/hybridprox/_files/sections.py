"""The sections of an MPS file, read line by line. docs/quadratic.md states the conventions."""

import math
import re
from array import array
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._problem.types import Array, Indices
from .fields import REPEATED, Fields, quoted
from .text import FileError

_SENSES = {
    "MIN": False,
    "MINIMIZE": False,
    "MINIMISE": False,
    "MAX": True,
    "MAXIMIZE": True,
    "MAXIMISE": True,
}
#: Refused, unless they are empty.
_UNSUPPORTED = (
    "CSECTION",
    "SOS",
    "SETS",
    "INDICATORS",
    "GENCONS",
    "PWLOBJ",
    "USERCUTS",
)
_DISCRETE = (
    "only continuous variables are supported. To drop integrality, pass relax=True, or --relax"
)
#: What each type of integer bound becomes without integrality.
_RELAXED = {"LI": "LO", "UI": "UP", "BV": "BV"}
_NAMED = ("ROWS", "LAZYCONS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
#: PuLP 4 negates the costs under its comment that says to maximise, and PuLP 3 does not. Only the
#: exponents of their numbers tell them apart: e0 and e-1, against e+00 and e-01.
_BY_PULP_4 = re.compile(r"\s-?\d\.\d{12}e(\d+|-\d)\s")


class Entries:
    """Of a sparse matrix, with the line of each."""

    def __init__(self) -> None:
        self.rows, self.columns, self.lines = array("q"), array("q"), array("q")
        self.values = array("d")

    def add(self, row: int, column: int, value: float, line: int) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)
        self.lines.append(line)


class Sections(Fields):
    def __init__(self, text: str, fixed: bool, relax: bool) -> None:
        super().__init__()
        self.name, self.maximize, self.one_triangle = "", False, True
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.kinds: list[str] = []
        self.objective, self._objective_name = -1, ""
        self.entries, self.quadratic = Entries(), Entries()
        self.rhs: dict[int, float] = {}
        self.ranges: dict[int, float] = {}
        #: The lower and the upper bounds that were given, each with its line.
        self._bounds: tuple[dict[int, tuple[float, int]], ...] = ({}, {})
        self.set_names: dict[str, str] = {}
        #: For each section, the sets after its first, which are skipped.
        self.skipped: dict[str, dict[str, None]] = {}
        self.relax, self._in_markers = relax, False
        self._marked: set[int] = set()
        self._seen: set[str] = set()
        self._section, self._section_line = "", 1
        #: The last column or set that this section named, which a blank name continues.
        self._last_name = ""
        self._read(text, fixed)

    def _read(self, text: str, fixed: bool) -> None:
        handlers: dict[str, Callable[[list[str]], None]] = {
            "NAME": self._nothing,
            "OBJSENSE": self._sense,
            "OBJNAME": self._choose_objective,
            "ROWS": self._row,
            "LAZYCONS": self._row,
            "COLUMNS": self._column,
            "RHS": self._side,
            "RANGES": self._side,
            "BOUNDS": self._bound,
            "QUADOBJ": self._product,
            "QMATRIX": self._product,
            "QSECTION": self._product,
            "QCMATRIX": self._product,
            "ENDATA": self._nothing,
            **dict.fromkeys(_UNSUPPORTED, self._unsupported),
        }
        handle: Callable[[list[str]], None] = self._nothing
        keywords = set(handlers)
        for line in self._lines(text, fixed):
            words = line.split()
            if line[0] == "*" or line == "\x1a":
                self._comment(line)
                continue
            is_header = line[0] not in " \t" and self._is_header(words, keywords)
            if self._section == "ENDATA":
                self._after_end(is_header and words[0].upper() != "ENDATA")
            elif is_header:
                self._begin(words, line)
                handle = handlers[self._section]
            elif words := self._data(line, words, fixed and self._section != "OBJSENSE"):
                if fixed and self._section == "COLUMNS" and self._last_name and line[:12].isspace():
                    words = [self._last_name] * (len(words) % 2 == 0) + words
                handle(words)
        if self._section != "ENDATA":
            raise self._error("the file ends without ENDATA; it may be truncated")
        if not self.columns:
            raise self._error("the file has no variables")
        if self.maximize and "OBJSENSE" not in self._seen and _BY_PULP_4.search(text):
            is_cost = np.asarray(self.entries.rows) == self.objective
            np.asarray(self.entries.values)[is_cost] *= -1

    def _is_name(self, word: str, position: int) -> bool:
        is_new = position == 1 and self._section in ("ROWS", "LAZYCONS", "BOUNDS")
        return is_new or word in self.rows or word in self.columns

    def _comment(self, line: str) -> None:
        """PuLP gives the sense in a comment at the top, which OBJSENSE overrules."""
        key, _, sense = "".join(line.upper().split()).partition(":")
        if key == "*SENSE" and sense in _SENSES and not self._seen - {"NAME"}:
            self.maximize = _SENSES[sense]

    def _is_header(self, words: list[str], keywords: set[str]) -> bool:
        """In free format, data too may start in the first column, and bear a keyword's name."""
        word = words[0].upper()
        if word not in keywords:
            is_data = self._section in ("OBJSENSE", "OBJNAME", "ENDATA") or word == "$"
            if len(words) == 1 and not is_data:
                raise self._error(f"unknown section {quoted(words[0])}")
            return False
        if word == "NAME":
            return "ROWS" not in self._seen or len(words) == 1
        if word in _NAMED and len(words) == 2:  # a label on the section's line, or a row's value
            return not (self._section in ("RHS", "RANGES") and words[0] in self.rows)
        return len(words) <= 1 + (
            word in ("OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION")
        )

    def _begin(self, words: list[str], line: str) -> None:
        section = words[0].upper()
        kind = "quadratic" if section[0] == "Q" else section
        is_on_row = section in ("QSECTION", "QCMATRIX") and words[1:]
        if is_on_row and self._find(self.rows, "row", words[1]) != self.objective:
            raise self._error("quadratic constraints are not supported")
        if section == "QCMATRIX" and not is_on_row:
            raise self._error("QCMATRIX needs the name of its row")
        if kind in self._seen and section != "LAZYCONS":  # Gurobi writes one for each level
            raise self._error(f"there is a second {kind} section")
        self._section, self._section_line, self._last_name = section, self._line, ""
        self._seen.add(kind)
        if section == "NAME":
            self.name = line[4:].strip()
        elif section == "OBJSENSE" and words[1:]:
            self._sense(words[1:])
        elif section == "OBJNAME" and words[1:]:
            self._choose_objective(words[1:])
        elif section == "COLUMNS" and self._objective_name and self.objective < 0:
            raise self._error(f"OBJNAME names {quoted(self._objective_name)}, which is no N row")
        if kind == "quadratic":
            self.one_triangle = section in ("QUADOBJ", "QSECTION")

    def _unsupported(self, words: list[str]) -> None:
        raise FileError(
            f"{self._section} is not supported: only continuous LPs and QPs are", self._section_line
        )

    def _nothing(self, words: list[str]) -> None:
        raise self._error(f"expected a section such as ROWS, but found {quoted(words[0])}")

    def _sense(self, words: list[str]) -> None:
        if len(words) != 1 or words[0].upper() not in _SENSES:
            raise self._error(f"OBJSENSE must be MIN or MAX, not {quoted(' '.join(words))}")
        self.maximize = _SENSES[words[0].upper()]

    def _choose_objective(self, words: list[str]) -> None:
        if len(words) != 1 or self.rows:
            raise self._error("OBJNAME takes one name, and must come before ROWS")
        self._objective_name = words[0]

    def _row(self, words: list[str]) -> None:
        if len(words) != 2 or words[0].upper() not in ("N", "E", "L", "G"):
            raise self._error("a row needs a type, which is N, E, L or G, and a name")
        kind, name = words[0].upper(), words[1]
        if name in self.rows:
            raise self._error(f"there is a second row named {quoted(name)}")
        if kind == "N" and self.objective < 0 and self._objective_name in ("", name):
            self.objective = len(self.rows)
        self.rows[name] = len(self.rows)
        self.kinds.append(kind)

    def _column(self, words: list[str]) -> None:
        if (
            len(words) > 1
            and words[1].upper().strip("'\"") == "MARKER"
            and words[1] not in self.rows
        ):
            marker = words[-1].upper().strip("'\"")
            if marker not in ("INTORG", "INTEND"):
                raise self._error(f"the marker {quoted(marker)} is not supported")
            if not self.relax:
                raise self._error(f"this is an integer marker; {_DISCRETE}")
            self._in_markers = marker == "INTORG"
            return
        column, self._last_name = self.columns.setdefault(words[0], len(self.columns)), words[0]
        if self._in_markers:
            self._marked.add(column)
        for row, word in self._pairs(self.rows, "row", words[1:]):
            self.entries.add(row, column, self._number(word), self._line)

    def _side(self, words: list[str]) -> None:
        """RHS and RANGES, whose set name may be missing."""
        named, values = len(words) % 2, self.rhs if self._section == "RHS" else self.ranges
        pairs = list(self._pairs(self.rows, "row", words[named:]))
        if not self._is_first_set(words[0] if named else ""):
            return
        for row, word in pairs:
            value = self._number(word) if row == self.objective else self._limit(word)
            if row in values:
                if values[row] != value:
                    raise self._error(f"this row already has an entry in {self._section}")
                self.warn("repeat", REPEATED)
            values[row] = value
            if math.isfinite(self.rhs.get(row, 0.0)):
                continue
            lower, upper = row_limits(*self.row_data(np.array([row])))
            if self.kinds[row] != "N" and not (lower < math.inf and upper > -math.inf):
                raise self._error("with this infinite value, no point satisfies the row")

    def _bound(self, words: list[str]) -> None:
        kind, rest = words[0].upper(), words[1:]
        if kind in ("SC", "SI"):
            raise self._error(f"bound type {kind} is semi-continuous, which is not supported")
        if kind in _RELAXED and not self.relax:
            raise self._error(f"bound type {kind} is discrete; {_DISCRETE}")
        kind = _RELAXED.get(kind, kind)
        if kind not in ("LO", "UP", "FX", "FR", "MI", "PL", "BV"):
            raise self._error(f"unknown bound type {quoted(words[0])}")
        has_value = kind in ("LO", "UP", "FX") or len(rest) == 3
        if len(rest) - has_value not in (1, 2):
            raise self._error(
                "a bound needs a type, a set name, a column and, for most types, a value"
            )
        value = self._limit(rest.pop()) if has_value else 0.0
        name, set_name = rest[-1], rest[0] if len(rest) == 2 else ""
        # With a field missing, the set's name or a value would pass for a new column.
        if set_name in self.columns or (not set_name and self._last_name):
            self._find(self.columns, "column", name)
        if not self._is_first_set(set_name):
            return
        if name not in self.columns:
            self.warn("column", f"{quoted(name)} is not in COLUMNS; it is added as a variable")
        column = self.columns.setdefault(name, len(self.columns))
        sides = {
            "LO": (value, None),
            "UP": (None, value),
            "FX": (value, value),
            "FR": (-math.inf, math.inf),
            "MI": (-math.inf, None),
            "PL": (None, math.inf),
            "BV": (0.0, 1.0),
        }[kind]
        for given, limit in zip(self._bounds, sides, strict=True):
            if limit is not None:
                given[column] = limit, self._line

    def _product(self, words: list[str]) -> None:
        first = self._find(self.columns, "column", words[0])
        for second, word in self._pairs(self.columns, "column", words[1:]):
            i, j = sorted((first, second)) if self.one_triangle else (first, second)
            self.quadratic.add(i, j, self._number(word), self._line)

    def _pairs(
        self, names: dict[str, int], noun: str, words: list[str]
    ) -> Iterator[tuple[int, str]]:
        if len(words) not in (2, 4):
            raise self._error(f"expected a name and then one or two pairs of a {noun} and a number")
        for i in range(0, len(words), 2):
            yield self._find(names, noun, words[i]), words[i + 1]

    def _is_first_set(self, name: str) -> bool:
        name = self._last_name = name or self._last_name
        if name and self.set_names.setdefault(self._section, name) != name:
            self.skipped.setdefault(self._section, {})[name] = None
            return False
        return True

    def describe_skipped(self) -> Iterator[str]:
        for section, names in self.skipped.items():
            others = ", ".join(map(quoted, list(names)[:10])) + ", ..." * (len(names) > 10)
            first = quoted(self.set_names[section])
            yield f"{section} has several sets; {first} is used, and not {others}"

    def row_data(self, rows: Indices) -> tuple[Any, Array, Array]:
        """The kinds, right-hand sides and ranges of some rows."""
        kinds = np.array([self.kinds[row] for row in rows], str)
        sides = np.array([self.rhs.get(row, 0.0) for row in rows.tolist()])
        widths = np.array([self.ranges.get(row, math.nan) for row in rows.tolist()])
        return kinds, sides, np.where(np.isnan(widths), np.where(kinds == "E", 0, np.inf), widths)

    def variable_limits(self) -> tuple[Array, Array]:
        lower, upper = np.zeros(len(self.columns)), np.full(len(self.columns), np.inf)
        upper[list(self._marked - set(self._bounds[0]) - set(self._bounds[1]))] = 1
        for limits, given in zip((lower, upper), self._bounds, strict=True):
            limits[list(given)] = [value for value, _ in given.values()]
        for column, (value, _) in self._bounds[1].items():
            if value < 0 and column not in self._bounds[0]:
                lower[column] = -np.inf
        if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            j = int(empty.argmax())
            line = max(given[j][1] for given in self._bounds if j in given)
            name = quoted(list(self.columns)[j])
            raise FileError(
                f"no value of {name} lies between its bounds {lower[j]:g} and {upper[j]:g}", line
            )
        return lower, upper


def row_limits(kinds: Any, side: Any, width: Any) -> tuple[Array, Array]:
    """Of rows of these kinds, with these right-hand sides and ranges. Arrays are broadcast."""
    below = (kinds == "L") | ((kinds == "E") & (width < 0))
    with np.errstate(invalid="ignore"):
        far = np.where(below, -abs(width), abs(width))
        far = np.where(np.isinf(far), far, side + far)
    return np.where(below, far, side), np.where(below, side, far)
