"""`minimize` as a custom method of `scipy.optimize.minimize`."""

from collections.abc import Callable
from typing import Any

from ._convex.minimize import minimize
from ._methods.monitor import Callback
from ._result import Result


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """For `scipy.optimize.minimize(..., method=hybridprox.scipy_method)`.

    SciPy's `options` may hold those of `hybridprox.minimize`, and its `method`, `y0` and
    `hess_sparsity`.
    """
    method, tol = (options.pop(name, None) for name in ("method", "tol"))
    extras = {name: options.pop(name) for name in ("y0", "hess_sparsity") if name in options}
    return minimize(
        fun,
        x0,
        args,
        method,
        jac,
        hess,
        hessp,
        bounds,
        constraints,
        tol,
        callback,
        options,
        **extras,
    )
