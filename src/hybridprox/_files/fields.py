"""The fields of a line of MPS or SMPS, and errors that name the file and the line."""

import math
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import TypeVar

from .._problem.checks import INFINITE_LIMIT
from .text import FileError, lines

T = TypeVar("T")
#: The columns of the six fields of fixed format.
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
#: In fixed format, the columns after these hold the number of the card.
_CARD = 72
#: Of SMPS, beyond what is read.
_OTHER_SECTIONS = ("NODES", "DISTRIB", "CHANCE", "ICC", "SIMPLE", "ROBUST", "PLINQUAD")
REPEATED = "this entry was already given, with the same value; it counts once"


class Fields:
    """What the readers share. `_line` is the one being read."""

    _line = 1
    #: Whether a row or a column is named ENDATA, so that an indented one may be a cut line.
    _end_is_a_name = False

    def __init__(self) -> None:
        #: For each kind of warning: its first line, its message there, and how often it arose.
        self._warnings: dict[str, tuple[int, str, int]] = {}

    def _error(self, message: str) -> FileError:
        return FileError(message, self._line)

    def warn(self, kind: str, message: str, line: int | None = None) -> None:
        """Warnings are held back, since a reading in the wrong format is thrown away."""
        line, message, count = self._warnings.get(kind, (line or self._line, message, 0))
        self._warnings[kind] = line, message, count + 1

    def warnings(self) -> Iterator[str]:
        for line, message, count in sorted(self._warnings.values()):
            yield f"line {line}: {message}" + f" (and {count - 1} more like it)" * (count > 1)

    def _is_name(self, word: str, position: int) -> bool:
        """Whether a word is a known name, or stands where a new one is declared."""
        raise NotImplementedError

    def _lines(self, text: str, fixed: bool) -> Iterator[str]:
        """Those that are not blank, without card numbers."""
        for self._line, line in lines(text):
            if not fixed:
                yield line
            elif line[:_CARD].strip():
                yield line[:_CARD]

    def _data(self, line: str, words: list[str], fixed: bool) -> list[str]:
        """The fields of a line, up to a comment. That starts with $, but so may a name."""
        if "$" not in line:
            return self._fixed_fields(line) if fixed else words
        if fixed:
            for k, (a, b) in enumerate((*_FIELDS[2:], (_FIELDS[-1][1], _CARD)), 2):
                if (field := line[a:b].strip())[:1] == "$" and not self._is_name(field, k):
                    return self._fixed_fields(line[:a])
            return self._fixed_fields(line)
        if words[0] == "$" and not self._is_name("$", 0):
            # A comment, unless it has the shape of data for a new column or set of that name.
            pairs = pairwise(words[1:4])
            if not any(self._is_name(a, 0) and b.lstrip("+-.")[:1].isdigit() for a, b in pairs):
                return []
        for k, word in enumerate(words[1:], 1):
            if word[0] == "$" and not self._is_name(word, k):
                return words[:k]
        return words

    def _after_end(self, is_header: bool) -> None:
        """Notes may follow ENDATA. A section there would be a part of the model that is lost."""
        if is_header:
            raise self._error("there is another section after ENDATA")
        if "end" not in self._warnings:
            self.warn("end", "the text after ENDATA is ignored")

    def _fixed_fields(self, line: str) -> list[str]:
        ends = [0, *(end for _, end in _FIELDS)]
        gaps = [line[a:b] for a, (b, _) in zip(ends, _FIELDS, strict=False)] + [line[ends[-1] :]]
        if "\t" in line or "".join(gaps).strip():
            raise self._error("the line fits neither free nor fixed format")
        return [field for a, b in _FIELDS if (field := line[a:b].strip())]

    def _find(self, names: dict[str, int], noun: str, name: str) -> int:
        if name not in names:
            raise self._error(f"unknown {noun} {quoted(name)}")
        return names[name]

    def _number(self, word: str, finite: bool = True) -> float:
        try:
            value = float(word.replace("D", "e").replace("d", "e"))
        except ValueError:
            value = math.nan
        if value != value or "_" in word or not word.isascii() or (finite and math.isinf(value)):
            raise self._error(f"{quoted(word)} is not a {'finite ' * finite}number")
        return value

    def _limit(self, word: str) -> float:
        value = self._number(word, finite=False)
        return value if abs(value) < INFINITE_LIMIT else math.copysign(math.inf, value)

    def _records(
        self, text: str, fixed: bool, titles: Collection[str], sections: Collection[str]
    ) -> Iterator[tuple[bool, list[str]]]:
        """The words of each line between the title and ENDATA, and whether it begins a section."""
        is_first, has_ended = True, False
        for line in self._lines(text, fixed):
            words = line.split()
            if words[0][0] == "*" or line == "\x1a":
                continue
            word, is_flush = words[0].upper(), line[0] not in " \t"
            if has_ended:
                self._after_end(is_flush and word in sections)
            elif word == "ENDATA" and len(words) == 1 and (is_flush or not self._end_is_a_name):
                has_ended = True
            elif is_flush and word in sections:
                yield True, words
            elif not (is_first and word in titles):
                if is_flush and word in _OTHER_SECTIONS:
                    raise self._error(f"the section {word} is not supported here")
                if not (words := self._data(line, words, fixed)):
                    continue
                yield False, words
            is_first = False
        if not has_ended:
            raise self._error("the file ends without ENDATA; it may be truncated")


def in_either_format(read: Callable[[bool], T]) -> T:
    """Fields are split at white space. Only fixed columns allow names with spaces, so those are
    tried second; if both fail, the error is that of the reading which got further."""
    try:
        return read(False)
    except FileError as free:
        try:
            return read(True)
        except FileError as fixed:
            raise fixed if (fixed.line or 0) > (free.line or 0) else free from None


@contextmanager
def named(path: str | os.PathLike[str]) -> Iterator[None]:
    """Adds the file's name to what is wrong with it."""
    try:
        yield
    except FileError as error:
        raise ValueError(f"{os.fsdecode(path)}{',' if error.line else ':'} {error}") from None


def quoted(word: str) -> str:
    return repr(word if len(word) <= 40 else word[:40] + "...")
