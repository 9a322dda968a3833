"""The fields of a line of MPS or SMPS, and errors that name the file and the line."""

import math
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

from .._problem.checks import INFINITE_LIMIT
from .text import FileError, lines

T = TypeVar("T")
#: The columns of the six fields of fixed format.
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
#: Of SMPS, beyond what is read.
_OTHER_SECTIONS = ("NODES", "DISTRIB", "CHANCE", "ICC", "SIMPLE", "ROBUST", "PLINQUAD")


class Fields:
    """What the readers share. `_line` is the one being read."""

    _line = 1
    #: Whether a row or a column is named ENDATA, so that an indented one may be a cut line.
    _end_is_a_name = False

    def _error(self, message: str) -> FileError:
        return FileError(message, self._line)

    def _fixed_fields(self, line: str) -> list[str]:
        ends = [0, *(end for _, end in _FIELDS)]
        gaps = [line[a:b] for a, (b, _) in zip(ends, _FIELDS, strict=False)] + [line[ends[-1] : 72]]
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
        for self._line, line in lines(text):
            words = line.split()
            if words[0][0] == "*" or line == "\x1a":
                continue
            if has_ended:
                raise self._error("there is more after ENDATA")
            word, is_flush = words[0].upper(), line[0] not in " \t"
            if word == "ENDATA" and len(words) == 1 and (is_flush or not self._end_is_a_name):
                has_ended = True
            elif is_flush and word in sections:
                yield True, words
            elif not (is_first and word in titles):
                if is_flush and word in _OTHER_SECTIONS:
                    raise self._error(f"the section {word} is not supported here")
                yield False, self._fixed_fields(line) if fixed else words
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
