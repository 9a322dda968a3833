"""`read_nl`: models in AMPL's NL format, after Gay's "Writing .nl Files"."""

import os
import re
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from .. import _core
from .._native.declarations import enumeration
from .._native.tape import Expressions
from .._problem import checks
from .._problem.types import Array, Indices
from .fields import named
from .mps import MAX_BYTES
from .nl_model import NLModel
from .text import FileError, decode, lines, read_bytes

HEADER_LINES, LONGEST_HEADER = 10, 1 << 16
#: Each line of the header has at least this many numbers.
_LEAST_NUMBERS = (1, 3, 2, 2, 2, 2, 2, 2, 2, 5)
#: The header's codes for the byte order of a binary file.
_BYTE_ORDERS = {1: "little", 2: "big"}
_ERRORS = {value: name for name, value in enumeration("no_error").items()}
_TERM_ITEM, _, _NUMBER_ITEM = enumeration("term_item").values()
_OPERATORS = {
    4: "mod", 6: "less", 55: "div", 56: "precision", 57: "round", 58: "trunc", 59: "count",
    60: "numberof", 61: "numberof", 62: "atleast", 63: "atmost", 64: "a piecewise-linear term",
    65: "a symbolic if", 66: "exactly", 70: "forall", 71: "exists", 72: "==>", 73: "<==>",
    74: "alldiff",
}  # fmt: skip
_LETTERS = {"f": "an imported function", "F": "an imported function", "L": "a logical constraint"}


def read_nl(
    path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES, relax: bool = False
) -> NLModel:
    """Read a model from a text or binary NL file, which may be compressed with gzip.

    Names come from the .col and .row files beside it, if they are there. The model's `solve` picks
    the solver. With `relax`, integer variables are read as continuous. Of several objectives the
    first is used, with a warning.

    Raises ValueError, with the place, for a damaged file; for integers, imported functions, logical
    constraints, or an objective beside complementarity; and for content of more than `max_bytes`
    (256 MiB) after decompression.
    """
    checks.require_count("max_bytes", max_bytes)
    checks.require_flag("relax", relax)
    stub = Path(re.sub(r"(?i)(\.nl)?(\.gz)?$", "", os.fsdecode(path), count=1))
    with named(path):
        content = read_bytes(path, max_bytes)
        names = [_names(Path(f"{stub}.{ending}"), max_bytes) for ending in ("col", "row")]
        return model_from(content, stub.name, relax, *names)


def model_from(
    content: bytes,
    name: str,
    relax: bool,
    variable_names: list[str] | None = None,
    row_names: list[str] | None = None,
) -> NLModel:
    if not re.match(rb"b\d", content):
        content = decode(content).encode(errors="replace")
    header = _Header.read(content)
    header.require_support(relax)
    n, m, defined = header.n, header.m, header.defined
    items, numbers, limits, partners, seen = _read_segments(content, header)
    lower, upper, start = limits.T
    _require_consistent(lower, upper, start, partners, n)
    if header.objectives > 1:
        warnings.warn(f"{name} has several objectives; the first is used", stacklevel=3)
    functions = _expressions(n, seen.size, items, numbers).shared()[defined : defined + m + 1]
    has_objective = bool(header.objectives and functions[m:].degrees()[0])
    if has_objective and (partners >= 0).any():
        raise FileError("an objective beside complementarity conditions (an MPEC) is not supported")
    return NLModel(
        name=name,
        variable_names=_fitting(variable_names, n, n, "x", "col"),
        row_names=_fitting(row_names, m, m + header.objectives, "c", "row"),
        maximize=bool(header.objectives and seen[defined + m] == 2),
        has_objective=has_objective,
        x0=start[:n].copy(),
        duals0=start[n:].copy() if start[n:].any() else None,
        bounds=Bounds(lower[:n].copy(), upper[:n].copy()),
        row_lower=lower[n:].copy(),
        row_upper=upper[n:].copy(),
        partners=partners,
        options=header.options,
        expressions=functions,
    )


@dataclass(frozen=True)
class _Header:
    is_binary: bool
    #: The numbers on each line.
    numbers: list[list[int]]
    size: int

    @classmethod
    def read(cls, content: bytes) -> "_Header":
        if re.match(rb"[zh]\d", content):
            raise FileError(
                f"the variant {chr(content[0])} of the binary format is not supported", 1
            )
        if not re.match(rb"[gb]\d", content):
            raise FileError("this is not an NL file, which starts with g or b and a number", 1)
        *rows, rest = content[:LONGEST_HEADER].split(b"\n", HEADER_LINES)
        if len(rows) < HEADER_LINES:
            raise FileError("the file ends within its header", len(rows) + 1)
        numbers = []
        for k, (row, least) in enumerate(zip(rows, _LEAST_NUMBERS, strict=True)):
            words = row[k == 0 :].partition(b"#")[0].split()
            if k == 0 and len(words[0]) < 3 and words[0].isdigit():  # a tolerance may follow
                words = words[: 1 + int(words[0])]
            if len(words) < least or not all(re.fullmatch(rb"\d{1,18}", word) for word in words):
                raise FileError(f"the header needs {least} or more counts here", k + 1)
            numbers.append([*map(int, words)])
        header = cls(content[:1] == b"b", numbers, min(len(content), LONGEST_HEADER) - len(rest))
        # Each of these takes a byte at least, so a count cannot claim more memory than the file.
        if header.n + header.m + header.objectives + header.defined > len(content):
            raise FileError("the header counts more variables and rows than the file can hold", 2)
        return header

    def _at(self, line: int, place: int) -> int:
        return [*self.numbers[line - 1], *[0] * 6][place]

    @property
    def n(self) -> int:
        return self._at(2, 0)

    @property
    def m(self) -> int:
        return self._at(2, 1)

    @property
    def objectives(self) -> int:
        return self._at(2, 2)

    @property
    def defined(self) -> int:
        return sum(self.numbers[9])

    @property
    def terms(self) -> int:
        """Of the segments J and G."""
        return self._at(8, 0) + self._at(8, 1)

    @property
    def options(self) -> tuple[int, ...]:
        return tuple(self.numbers[0][1:])

    @property
    def is_swapped(self) -> bool:
        return _BYTE_ORDERS.get(self._at(6, 2), sys.byteorder) != sys.byteorder

    def require_support(self, relax: bool) -> None:
        if self._at(2, 5):
            raise FileError("logical constraints are not supported", 2)
        if self.is_binary and self._at(6, 2) > max(_BYTE_ORDERS):
            raise FileError(
                "arithmetic other than IEEE is not supported; write the file as text", 6
            )
        if self._at(6, 1):
            raise FileError("imported functions are not supported", 6)
        if (count := sum(self.numbers[6])) and not relax:
            raise FileError(
                f"the model has {count} integer variables, which are not supported. To read them "
                "as continuous, pass relax=True (--relax)",
                7,
            )
        if not self.n:
            raise FileError("the model has no variables", 2)


def _read_segments(
    content: bytes, header: _Header
) -> tuple[Indices, Array, Array, Indices, Indices]:
    """The items, with an objective of 0 if there is none; the limits and starts; the partners; and
    the marks of the expressions. See nl_segments.f90."""
    n, m, objectives = header.n, header.m, max(header.objectives, 1)
    # A line gives two items at most, as do three bytes.
    capacity = 2 * (len(content) // 3 if header.is_binary else content.count(b"\n")) + 4
    if max(capacity, len(content)) >= 2**30:
        raise FileError("the file is too large: its expressions must be below 1 GiB")
    items, numbers, limits, partners, seen, report = _core.nl_read(
        np.frombuffer(content, np.int8),
        header.size - (not header.is_binary),
        *(header.is_binary, header.is_swapped, n, header.defined, header.objectives, capacity, m),
    )
    error, detail, used, count, has_limits, has_bounds, terms = report.tolist()
    if error:
        message = _describe(_ERRORS[error], detail)
        if header.is_binary:
            raise FileError(f"byte {used}: {message}")
        raise FileError(message, content.count(b"\n", 0, max(used - 1, 0)) + 1)
    if not header.objectives:
        items[count], numbers[count] = (header.defined + m, _NUMBER_ITEM, -1), 0
        seen[-1], count = 1, count + 1
    seen = seen[: header.defined + m + objectives]
    is_whole = seen[header.defined :].all() and has_bounds and (has_limits or not m)
    if not is_whole or terms < header.terms:
        raise FileError("the file has less than its header promises; it may be truncated")
    if not np.isfinite(numbers[:count][items[:count, 1] == _TERM_ITEM]).all():
        raise FileError("a linear term is infinite")
    return items[:count], numbers[:count], limits[: n + m], partners[:m], seen


def _describe(error: str, detail: int) -> str:
    if error == "unknown_operator":
        return f"the operator {_OPERATORS.get(detail, f'o{detail}')} is not supported"
    if error == "bad_letter" and chr(detail) in _LETTERS:
        return f"{_LETTERS[chr(detail)]} is not supported"
    return {
        "ends_early": "the file ends within a segment; it may be truncated",
        "bad_letter": f"{chr(detail % 128)!r} cannot stand here",
        "bad_number": "a number is missing or malformed",
        "out_of_range": f"the index or count {detail} is out of range",
        "given_twice": "this expression was given before",
        "used_before_defined": f"the defined variable {detail} is used before its definition",
        "has_sos": "special ordered sets are not supported",
        "too_long": "a list is longer than the file",
    }[error]


def _require_consistent(
    lower: Array, upper: Array, start: Array, partners: Indices, n: int
) -> None:
    if not np.isfinite(start).all():
        raise FileError("a starting value is infinite")
    if (wrong := np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))).size:
        j = wrong[0]
        what = f"variable {j}" if j < n else f"row {j - n}"
        raise FileError(f"no value lies within the limits of {what}, {lower[j]} and {upper[j]}")
    paired, counts = np.unique(partners[partners >= 0], return_counts=True)
    if (counts > 1).any():
        raise FileError(f"variable {paired[counts > 1][0]} is complementary to more than one row")


def _expressions(n: int, owners: int, items: Indices, numbers: Array) -> Expressions:
    roots, operations, constants, entries, values, (nodes, count) = _core.nl_flatten(
        n, owners, items, numbers
    )
    operands = sparse.csr_array(
        (values[:count], tuple(entries[:count].T - 1)), (2 * nodes, n + nodes)
    )
    operands.eliminate_zeros()
    return Expressions(n, operations[:nodes], operands, constants[: 2 * nodes], roots - 1)


def _names(path: Path, max_bytes: int) -> list[str] | None:
    if not path.is_file():
        return None
    return [line.strip() for _, line in lines(decode(read_bytes(path, max_bytes)))]


def _fitting(names: list[str] | None, count: int, most: int, letter: str, ending: str) -> list[str]:
    """Those given, unless they belong to another model."""
    if names is not None and count <= len(names) <= most and len(set(names[:count])) == count:
        return names[:count]
    if names is not None:
        warnings.warn(f"the .{ending} file does not fit the model, and is ignored", stacklevel=4)
    return [f"{letter}[{j}]" for j in range(count)]
