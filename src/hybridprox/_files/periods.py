"""The time file of SMPS, which gives each column and row of the core its period."""

import numpy as np

from .._problem.types import Indices
from .fields import Fields, quoted
from .sections import Sections
from .text import FileError


class Periods(Fields):
    def __init__(self, text: str, fixed: bool, core: Sections) -> None:
        super().__init__()
        self.names: dict[str, int] = {}
        #: The period, counted from 0, of each column and of each row.
        self.of_column: Indices = np.full(len(core.columns), -1)
        self.of_row: Indices = np.full(len(core.rows), -1)
        self._core = core
        self._end_is_a_name = "ENDATA" in core.columns or "ENDATA" in core.rows
        #: In the implicit form: the first column and row of each period, and its line.
        self._firsts: list[tuple[int, int, int]] = []
        handlers = {"PERIODS": self._period, "ROWS": self._member, "COLUMNS": self._member}
        self._section = ""
        for is_header, words in self._records(text, fixed, ("TIME", "NAME"), handlers):
            if is_header:
                self._section = words[0].upper()
            elif self._section:
                handlers[self._section](words)
            else:
                raise self._error(f"expected PERIODS, but found {quoted(words[0])}")
        if not self.names:
            raise self._error("the file names no period")
        if self._firsts:
            self._fill()
        self._require_all()

    def _is_name(self, word: str, position: int) -> bool:
        is_new = self._section == "PERIODS" and position in (2, 4)
        return is_new or word in self.names or word in self._core.rows or word in self._core.columns

    def _period(self, words: list[str]) -> None:
        if len(words) not in (1, 3) or (self.names and (len(words) == 3) != bool(self._firsts)):
            raise self._error(
                "every period needs its first column, its first row and its name; or, in the "
                "explicit form, its name alone"
            )
        if words[-1] in self.names:
            raise self._error(f"there is a second period named {quoted(words[-1])}")
        self.names[words[-1]] = len(self.names)
        if len(words) == 3:
            column = self._find(self._core.columns, "column", words[0])
            self._firsts.append((column, self._find(self._core.rows, "row", words[1]), self._line))

    def _member(self, words: list[str]) -> None:
        if self._firsts:
            raise self._error(
                f"{self._section} belongs to the explicit form, but PERIODS is implicit"
            )
        noun, names, periods = "column", self._core.columns, self.of_column
        if self._section == "ROWS":
            noun, names, periods = "row", self._core.rows, self.of_row
        if len(words) != 2:
            raise self._error(f"expected a {noun} and its period")
        index, period = (
            self._find(names, noun, words[0]),
            self._find(self.names, "period", words[1]),
        )
        if periods[index] not in (-1, period):
            raise self._error(f"the {noun} {quoted(words[0])} already has another period")
        periods[index] = period

    def _fill(self) -> None:
        """The objective stands in for the first row of a period that has none."""
        self.of_column[:] = self.of_row[:] = last_column = last_row = 0
        for period, (column, row, line) in enumerate(self._firsts):
            row = last_row if row == self._core.objective and not period else row
            has_rows = row != self._core.objective
            if column < last_column or (has_rows and row < last_row):
                raise FileError("this period starts before the last one does in the core", line)
            self.of_column[column:], last_column = period, column
            if has_rows:
                self.of_row[row:], last_row = period, row

    def _require_all(self) -> None:
        self.of_row[(self.of_row < 0) & (np.array(self._core.kinds) == "N")] = 0
        for noun, names, periods in (
            ("column", self._core.columns, self.of_column),
            ("row", self._core.rows, self.of_row),
        ):
            if (periods < 0).any():
                name = quoted(list(names)[int(periods.argmin())])
                raise self._error(f"the {noun} {name} has no period")
