"""The options of SciPy's own methods: mapped where they have a meaning here, else ignored."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from .._problem import checks
from .._problem.types import Array

_TOLERANCES = ("ftol", "gtol")
_RENAMED = {"maxfun": "maxfev", "maxcor": "memory"}
_IGNORED = (
    *("xtol", "barrier_tol", "sparse_jacobian", "factorization_method", "initial_tr_radius"),
    *("initial_constr_penalty", "initial_barrier_parameter", "initial_barrier_tolerance"),
    *("maxls", "workers", "return_all", "norm", "xrtol", "c1", "c2", "hess_inv0"),
)
NAMES = (*_TOLERANCES, *_RENAMED, "iprint", "verbose", "eps", "finite_diff_rel_step", *_IGNORED)


@dataclass
class Translated:
    options: Mapping[str, Any] | None
    #: As in SciPy, `ftol` and `gtol` take the place of the argument `tol`.
    tol: float | None = None
    #: The first steps that differences try at x.
    first_steps: Callable[[Array], Array] | None = None


def translate(options: Mapping[str, Any] | None, n: int) -> Translated:
    if not isinstance(options, Mapping) or not any(name in options for name in NAMES):
        return Translated(options)
    own = {name: value for name, value in options.items() if name not in NAMES}
    given = {name: options[name] for name in NAMES if options.get(name) is not None}
    translated = Translated(own)
    for name in given.keys() & set(_TOLERANCES):
        checks.require_between(f"options[{name!r}]", given[name], closed=True)
    # A tolerance of 0 turns SciPy's test off.
    if tolerances := [float(given[name]) for name in _TOLERANCES if given.get(name)]:
        translated.tol = min(*tolerances, 0.1)
    for name, ours in _RENAMED.items():
        if name in given:
            own.setdefault(ours, given[name])
    for name in given.keys() & {"iprint", "verbose"}:
        checks.require_count(
            f"options[{name!r}]",
            int(given[name]) if given[name] in (True, False) else given[name],
            -1000,
        )
    if given.get("verbose", 0) > 0:
        own["disp"] = True
    elif given.get("iprint", 1) <= 0:  # SLSQP prints only if `disp` is set and `iprint` positive
        own["disp"] = False
    if "finite_diff_rel_step" in given:
        share = checks.as_sizes("options['finite_diff_rel_step']", given["finite_diff_rel_step"], n)
        translated.first_steps = lambda x: share * np.maximum(abs(x), 1)
    elif "eps" in given:
        steps = checks.as_sizes("options['eps']", given["eps"], n)
        translated.first_steps = lambda x: steps
    if ignored := [name for name in _IGNORED if name in given]:
        message = f"these options of SciPy have no meaning here, and are ignored: {ignored}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    return translated
