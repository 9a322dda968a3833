"""Python and the core agree on every record, and the core refuses an array of the wrong size."""

import ctypes
import subprocess
import sys
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from hybridprox import _core
from hybridprox._native.affine_solver import AffineSolver, Attempt, Request
from hybridprox._native.declarations import mirrors_enumeration, mirrors_reals
from hybridprox._native.records import view_of

WRITER = Path(__file__).parents[2] / "fortran/bindings/write_declarations.py"


def declarations(source, folder):
    (folder / "given.f90").write_text(source)
    command = [sys.executable, WRITER, folder / "given.f90"]
    return subprocess.run(command, capture_output=True, text=True)


def test_declarations_are_read_through_comments_defaults_and_continuations(tmp_path):
    source = """
   type, bind(c) :: pair_t !! two, of them
      !> real(dp) :: absent
      real(dp) :: a = 1.0e-4_dp, &
                  b
      type(c_ptr) :: p
   end type pair_t
   enum, bind(c)
      enumerator :: low = -1, zero
      enumerator :: five = 5, six
   end enum
"""
    found = {}
    exec(declarations(source, tmp_path).stdout, found)
    assert found["TYPES"] == {"pair_t": [("a", "dp"), ("b", "dp"), ("p", "c_ptr")]}
    assert found["ENUMERATIONS"] == [{"low": -1, "zero": 0, "five": 5, "six": 6}]


@pytest.mark.parametrize(
    ("heading", "field", "named"),
    [
        ("type, bind(c)", "real(dp) :: a(3)", "a(3)"),
        ("type, bind(c)", "integer(long) :: a", "long"),
        ("type, public, bind(C)", "real(dp) :: a", "given.f90"),
    ],
)
def test_a_declaration_that_cannot_be_read_fails_the_build(heading, field, named, tmp_path):
    run = declarations(f"{heading} :: row_t\n{field}\nend type row_t\n", tmp_path)
    assert run.returncode and named in run.stderr


def test_a_class_that_differs_from_the_core_fails_on_import():
    swapped = IntEnum("Swapped", {"CANONICAL": 0, "DISORDERED": 2, "BROKEN": 1})
    with pytest.raises(ImportError, match="Swapped"):
        mirrors_enumeration("canonical")(swapped)

    class Short(NamedTuple):
        primal: float

    with pytest.raises(ImportError, match="Short"):
        mirrors_reals("residuals_t")(Short)


def calls(solver):
    """For each entry point that takes a handle: a call, as a function of an error in a size."""
    handle, ones = solver.handle, np.ones

    def find_trial(vectors, start):
        request = Request(Attempt.FIRST, ones(vectors), ones(start))
        return solver.find_trial(request, 0, True, 0.5, 1)

    def equilibrate(n, both):
        views = view_of(np.eye(2)), view_of(ones((1, 2)))
        return _core.equilibrate(*map(ctypes.addressof, views), 0, ones(n), *ones((3, both)))

    return {
        "vectors": lambda e: find_trial(8 + e, 3),
        "start": lambda e: find_trial(8, 3 + e),
        "many": lambda e: solver.solve_many(ones(8 + e), ones((2, 8 + e)), ones(1), 1, 1),
        "last solution": lambda e: _core.solver_last_solution(handle, ones(6 + 2 * e), True),
        "probabilities": lambda e: _core.solver_set_probabilities(handle, *ones((2, 3 + e)), 1),
        "product": lambda e: _core.saddle_product(handle, *ones((2, 3 + e))),
        "terms": lambda e: _core.saddle_terms(handle, *ones((2, 3 + e))),
        "solve": lambda e: _core.saddle_solve(handle, *ones((4, 3 + e))),
        "variables": lambda e: equilibrate(2 + e, 3 + e),
        "rows": lambda e: equilibrate(2, 3 + e),
    }


@pytest.mark.parametrize("error", [-1, 1])
def test_sizes_are_checked_against_the_handle(error):
    solver = AffineSolver(np.eye(2), np.ones((1, 2)), True)
    for call in calls(solver).values():
        call(0)
        with pytest.raises(Exception, match="failed for"):
            call(error)
