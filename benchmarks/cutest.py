"""CUTEst problems, from their Python translation S2MPJ in optiprofiler, traced into casadi.

A problem is a sum of groups. Each applies a function to a linear form plus weighted elements.
"""

import operator
from collections.abc import Callable
from typing import Any
from unittest import mock

import casadi
import numpy as np
from nlp_model import Model
from scipy import sparse

#: CUTEst's infinite limit.
INFINITY = 1e20


class Traced:
    """A casadi scalar, hidden from NumPy so that it can be an entry of an array of objects."""

    def __init__(self, expression: casadi.SX) -> None:
        self.expression = expression


def _plain(value: Any) -> Any:
    value = np.ravel(value)[0]
    return value.expression if isinstance(value, Traced) else float(value)


def _method(function: Callable[..., Any], order: int = 1) -> Callable[..., Traced]:
    return lambda *operands: Traced(function(*map(_plain, operands[::order])))


for _name in ("add", "sub", "mul", "truediv", "pow"):
    setattr(Traced, f"__{_name}__", _method(getattr(operator, _name)))
    setattr(Traced, f"__r{_name}__", _method(getattr(operator, _name), -1))
Traced.__neg__, Traced.__pos__ = _method(operator.neg), lambda self: self
# On an object, a function of NumPy calls the method of its own name.
for _name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh"):
    setattr(Traced, _name, _method(getattr(casadi, _name)))
for _name in ("sin", "cos", "tan"):
    setattr(Traced, f"arc{_name}", _method(getattr(casadi, f"a{_name}")))


def trace(name: str) -> Model:
    """Raises ValueError unless the trace agrees with S2MPJ's own values near the start."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_tools

    module = s2mpj_tools._import_native_problem(name)
    source = getattr(module, name)()
    source.getglobs()
    x, zeros = casadi.SX.sym("x", int(source.n)), np.zeros
    # The elements keep intermediate results in arrays, which must now hold expressions.
    with (
        mock.patch("numpy.zeros", lambda shape, dtype=object, **more: zeros(shape, dtype, **more)),
        mock.patch.object(module, "to_scalar", lambda value: np.ravel(value)[0], create=True),
    ):
        objective, rows = (
            [_group(source, x, int(index)) for index in getattr(source, kind, ())]
            for kind in ("objgrps", "congrps")
        )
    f = sum(objective, casadi.SX(0))
    if hasattr(source, "H"):
        f += casadi.dot(x, casadi.DM(sparse.csc_matrix(source.H)) @ x) / 2
    bounds, limits = ([_limit(source, kind + side) for side in ("lower", "upper")] for kind in "xc")
    g = casadi.vertcat(casadi.SX(0, 1), *rows)
    model = Model.of(x, f, g, np.ravel(source.x0), bounds, limits)
    _check(name, source, model)
    return model


def _group(source: Any, x: casadi.SX, index: int) -> casadi.SX:
    def field(name: str, default: Any) -> Any:
        values = getattr(source, name, ())
        return default if index >= len(values) or values[index] is None else values[index]

    total = casadi.SX(-_plain(field("gconst", 0)))
    if hasattr(source, "A") and index < source.A.shape[0]:
        form = sparse.coo_array(source.A[[index], :])
        for column, coefficient in zip(form.col.tolist(), form.data.tolist(), strict=True):
            total += coefficient * x[column]
    elements = field("grelt", ())
    for element, weight in zip(elements, field("grelw", [1] * len(elements)), strict=False):
        variables = np.array([[Traced(x[int(j)])] for j in source.elvar[element]])
        value = getattr(source, source.elftype[element])(source, 1, variables, element)
        total += _plain(weight) * _plain(value)
    if (kind := field("grftype", "TRIVIAL")) != "TRIVIAL":
        total = _plain(getattr(source, kind)(source, 1, Traced(total), index))
    return total / (_plain(field("gscale", 1)) or 1)


def _limit(source: Any, name: str) -> np.ndarray:
    values = np.array(getattr(source, name, ()), float).ravel()
    return np.where(abs(values) < INFINITY, values, np.copysign(np.inf, values))


def _check(name: str, source: Any, model: Model) -> None:
    shift = np.random.default_rng(0).uniform(0, 0.01, model.x0.size)
    x = np.clip(model.x0 + shift, model.lower, model.upper)
    expected = np.append(source.fx(x), source.cx(x) if model.row_lower.size else [])
    if not np.allclose(casadi.vertcat(*model.function(x)).full().ravel(), expected, 1e-8, 1e-8):
        raise ValueError(f"the trace of {name} disagrees with S2MPJ")
