"""The forms of a user's callback, told apart by its signature as in SciPy."""

import inspect
from collections.abc import Callable
from inspect import Parameter

import numpy as np

from .._problem import checks
from .._problem.types import Array
from .._result import Result

Callback = Callable[..., object]
#: Takes x and a function that makes the state, and returns whether to stop.
Listener = Callable[[Array, Callable[[], Result]], bool]

#: An optional second parameter is the state if its default is None and it has one of these names.
#: Any other is the user's own, like that of `lambda x, i=i`.
STATE_NAMES = ("state", "intermediate_result", "result", "res", "info")


def as_listener(callback: Callback) -> Listener:
    """As in SciPy, only a callback that gets the state can stop the solve by what it returns. Any
    true value does that if it requires both x and the state; else only True itself, since a lambda
    returns whatever its last call did, such as the length of a line that it wrote."""
    checks.require_callable("callback", callback)
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except ValueError:
        parameters = []
    positional = [p for p in parameters if p.kind <= p.VAR_POSITIONAL]
    required = [p for p in positional if p.default is p.empty and p.kind != p.VAR_POSITIONAL]
    if len(required) == 2:
        return lambda x, state: bool(callback(x.copy(), state()))
    if parameters and parameters[0].name == "intermediate_result":
        if positional:
            return lambda x, state: _is_true(callback(state()))
        return lambda x, state: _is_true(callback(intermediate_result=state()))
    if _accepts_state(parameters, positional):
        return lambda x, state: _is_true(callback(x.copy(), state()))

    def pass_x(x: Array, state: Callable[[], Result]) -> bool:
        callback(x)
        return False

    return pass_x


def _accepts_state(parameters: list[Parameter], positional: list[Parameter]) -> bool:
    if [p.kind for p in parameters] == [Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD]:
        return False  # a decorator's wrapper, which hides a function that may take only x
    if any(p.kind == p.VAR_POSITIONAL for p in positional[:2]):
        return True
    return any(p.default is None and p.name in STATE_NAMES for p in positional[1:2])


def _is_true(value: object) -> bool:
    return value is True or value is np.True_
