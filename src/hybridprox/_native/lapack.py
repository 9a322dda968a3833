"""The BLAS and LAPACK routines that the core borrows from SciPy; see lapack.f90."""

import ctypes
import re
from collections.abc import Mapping

import numpy as np
import scipy
from scipy.linalg import cython_blas, cython_lapack, lapack

from .declarations import structure

#: The arguments that the core passes, each by reference: characters, ints and doubles.
ARGUMENTS = {
    "dgesv": "iidiidii",
    "dgetrf": "iidiii",
    "dgemm": "cciiiddididdi",
    "dsyrk": "cciiddiddi",
    "dgemv": "ciiddididdi",
}
_TYPES = {"c": "char *", "i": "int *", "d": "double *"}

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _routine(name: str, capsules: Mapping[str, object]) -> int:
    """Cython names each capsule after its function's C signature."""
    expected = f"void ({', '.join(_TYPES[letter] for letter in ARGUMENTS[name])})"
    signature = _name_of(capsules[name]) if name in capsules else b"absent"
    found = re.sub(r"\b__pyx_t_\w+_d\b|\bd\b", "double", signature.decode())
    if found != expected:
        raise ImportError(
            f"hybridprox needs a SciPy whose BLAS and LAPACK take 32-bit integers, as those on "
            f"PyPI and conda-forge do. In this SciPy {scipy.__version__}, {name} is `{found}`, "
            f"not `{expected}`. Install another: pip install --force-reinstall --only-binary "
            "scipy scipy"
        )
    return int(_pointer_of(capsules[name], signature))


_CAPSULES = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}
LAPACK = structure("lapack_t")(**{name: _routine(name, _CAPSULES) for name in ARGUMENTS})

# OpenBLAS maps its buffer at the first call, and hangs or exits if memory has run out by then.
# NumPy and SciPy may each have their own.
np.linalg.solve(np.eye(2), np.ones(2))
lapack.dgesv(np.eye(2), np.ones(2))
