"""A BLAS with other integers must stop the import, not corrupt a solve."""

import subprocess
import sys

import pytest

SCRIPT = """
import ctypes, sys
from scipy.linalg import cython_blas
new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)
name = str(cython_blas.__pyx_capi__["dgemv"]).split('"')[1].replace("int *", sys.argv[1]).encode()
cython_blas.__pyx_capi__["dgemv"] = new(1, name, None)
import hybridprox
"""


@pytest.mark.parametrize("integer", ["int *", "int64_t *", "__pyx_t_11cython_blas_blas_int *"])
def test_the_signatures_are_checked(integer):
    run = subprocess.run([sys.executable, "-c", SCRIPT, integer], capture_output=True, text=True)
    if integer == "int *":
        assert run.returncode == 0, run.stderr
    else:
        last = run.stderr.splitlines()[-1]
        assert last.startswith("ImportError") and "32-bit" in last and integer in last
