"""`read_mps`: linear and quadratic programs in MPS and QPS files."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from .._problem import checks
from .._problem.types import Array, Indices, Matrix
from .fields import REPEATED, in_either_format, named
from .formats import other_format
from .sections import Entries, Sections, row_limits
from .text import FileError, decode, read_bytes

MAX_BYTES = 1 << 28


@dataclass(frozen=True, repr=False)
class Model:
    """Minimise x'P x / 2 + q'x + constant subject to `bounds` and `constraints`.

    If the file maximises, P, q and `constant` are negated, so that `solve_qp` takes them as they
    are. `objective` gives the value in the file's own sense.
    """

    name: str
    P: Matrix
    q: Array
    constant: float
    bounds: Bounds
    constraints: LinearConstraint
    maximize: bool
    variable_names: list[str]
    row_names: list[str]

    def objective(self, x: Any) -> float:
        x = checks.as_vector("x", x, self.q.size)
        value = float(self.q @ x + self.constant + (0 if self.P is None else x @ (self.P @ x) / 2))
        return 0.0 - value if self.maximize else value

    def __repr__(self) -> str:
        return f"<{self.name!r}: {self.q.size} variables, {len(self.row_names)} rows>"


def read_mps(
    path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES, relax: bool = False
) -> Model:
    """Read an LP or a QP from a fixed or free MPS file, which may be compressed with gzip.

    Solve it with `solve_qp(m.P, m.q, bounds=m.bounds, constraints=m.constraints)`. The result
    also has `name`, `constant`, `maximize`, `variable_names`, `row_names` and `objective(x)`.

    With `relax`, integer variables are read as continuous. Of several RHS, RANGES or BOUNDS sets
    the first is used, with a warning.

    Raises ValueError, with the line number, for anything that is not a continuous LP or QP,
    and for content of more than `max_bytes` (256 MiB) after decompression.
    """
    return read_core(path, max_bytes, relax)[1]


def read_core(path: str | os.PathLike[str], max_bytes: int, relax: bool) -> tuple[Sections, Model]:
    """The model, and the sections from which it comes."""
    checks.require_count("max_bytes", max_bytes)
    checks.require_flag("relax", relax)
    with named(path):
        content = read_bytes(path, max_bytes)
        try:
            text = decode(content)
            file = in_either_format(lambda fixed: Sections(text, fixed, relax))
            model = _assemble(file)
        except FileError:
            start = content[:4096].decode("utf-8-sig", "replace").replace("\r\n", "\n")
            if hint := other_format(content, start):
                raise FileError(hint) from None
            raise
    for message in file.describe_skipped():
        warnings.warn(f"{os.fsdecode(path)}: {message}", stacklevel=3)
    for message in file.warnings():
        warnings.warn(f"{os.fsdecode(path)}, {message}", stacklevel=3)
    return file, model


def _assemble(file: Sections) -> Model:
    n, kinds, sign = len(file.columns), np.array(file.kinds), -1.0 if file.maximize else 1.0
    rows, columns, values = _linear_entries(file, n)
    is_cost = rows == file.objective
    q = np.zeros(n)
    q[columns[is_cost]] = sign * values[is_cost]
    kept = np.flatnonzero(kinds != "N")
    matrix = sparse.csr_array((values, (rows, columns)), (len(kinds), n))[kept]
    names = list(file.rows)
    return Model(
        name=file.name,
        P=sign * _hessian(file, n) if file.quadratic.lines else None,
        q=q,
        constant=0.0 - sign * file.rhs.get(file.objective, 0.0),
        bounds=Bounds(*file.variable_limits()),
        constraints=LinearConstraint(matrix, *row_limits(*file.row_data(kept))),
        maximize=file.maximize,
        variable_names=list(file.columns),
        row_names=[names[row] for row in kept],
    )


def _hessian(file: Sections, n: int) -> Matrix:
    hint = "; QUADOBJ lists one triangle only" * file.one_triangle
    rows, columns, values, repeats, _ = _with_repeats(file.quadratic, n)
    if repeats.size:
        raise FileError(f"this entry was already given{hint}", file.quadratic.lines[repeats.min()])
    matrix = sparse.csr_array((values, (rows, columns)), (n, n))
    if file.one_triangle:
        return matrix + sparse.triu(matrix, 1, format="csr").T
    mirrored = np.asarray(matrix[columns, rows]).ravel()
    if (unequal := abs(values - mirrored) > 1e-9 * abs(values)).any():
        line = file.quadratic.lines[int(unequal.argmax())]
        raise FileError(
            "QMATRIX lists both triangles, but this entry has no equal across the diagonal", line
        )
    return matrix


def _linear_entries(file: Sections, n: int) -> tuple[Indices, Indices, Array]:
    """Readers disagree on which of two different values for an entry holds, so they are refused."""
    rows, columns, values, repeats, earlier = _with_repeats(file.entries, n)
    if (conflicts := repeats[values[repeats] != values[earlier]]).size:
        line = file.entries.lines[conflicts.min()]
        raise FileError("this column already has an entry in this row", line)
    for k in np.sort(repeats):
        file.warn("entry", REPEATED, file.entries.lines[k])
    return np.delete(rows, repeats), np.delete(columns, repeats), np.delete(values, repeats)


def _with_repeats(entries: Entries, width: int) -> tuple[Indices, Indices, Array, Indices, Indices]:
    """The rows, columns and values; the entries in a place already taken, and those before them."""
    rows, columns = np.array(entries.rows, np.int64), np.array(entries.columns, np.int64)
    keys = rows * width + columns
    order = np.argsort(keys, kind="stable")
    is_repeat = np.diff(keys[order]) == 0
    values = np.array(entries.values, float)
    return rows, columns, values, order[1:][is_repeat], order[:-1][is_repeat]
