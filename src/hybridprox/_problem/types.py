"""Type aliases."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Records: TypeAlias = NDArray[np.void]
#: A dense array, a SciPy sparse array or, where stated, a LinearOperator.
Matrix: TypeAlias = Any
#: A truth value for each entry, as booleans or as the core's integers.
Flags: TypeAlias = NDArray[Any]
