"""Pyomo's Complementarity conditions, as functions paired with bounded variables."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo.core import Var, value
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.expr.numvalue import as_numeric, is_potentially_variable

from . import private


class Side(NamedTuple):
    """lower <= body <= upper, where None is a limit that was not written."""

    body: Any
    lower: float | None = None
    upper: float | None = None
    is_equation: bool = False

    @property
    def limits(self) -> int:
        return (self.lower is not None) + (self.upper is not None)


class Row(NamedTuple):
    """`function` is complementary to lower <= variable <= upper; with no variable, it is zero."""

    name: str
    function: Any
    variable: Any = None
    lower: float = -math.inf
    upper: float = math.inf


def paired_rows(conditions: Sequence[Any]) -> list[Row]:
    """The rows of the conditions. One whose variable is fixed has none, as in GAMS."""
    read = [(condition.name, _orientations(condition)) for condition in conditions]
    taken: set[int] = set()
    rows: list[Row] = []

    def candidates(ways: list[tuple[Side, Side]]) -> list[tuple[Side, Side]]:
        return [w for w in ways if w[0].body.is_variable_type() and id(w[0].body) not in taken]

    # Conditions with no choice of variable take theirs first.
    for name, ways in sorted(read, key=lambda entry: len(candidates(entry[1]))):
        if choices := candidates(ways):
            bounded, other = max(choices, key=lambda way: way[0].body.fixed)
            taken.add(id(bounded.body))
            if not bounded.body.fixed:
                rows.append(_row(name, bounded, other))
            continue
        bounded, other = ways[0]
        if other.is_equation:
            rows.append(Row(name, other.body))
            continue
        slack = Var(name=f"the slack of {name}")
        slack.construct()
        slack.set_value(_start(bounded.body))
        rows += [Row(name, slack - bounded.body), _row(name, bounded._replace(body=slack), other)]
    return rows


def _start(body: Any) -> float | None:
    try:
        start = value(body, exception=False)
    except ArithmeticError:
        return None
    return start if isinstance(start, int | float) and math.isfinite(start) else None


def _row(name: str, bounded: Side, other: Side) -> Row:
    variable = bounded.body
    if other.is_equation:  # It must hold even at a bound, which a pair would not demand.
        is_free = not (variable.has_lb() or variable.has_ub())
        return Row(name, other.body, variable if is_free else None)
    function = other.body
    if other.limits:
        function = function - other.lower if other.upper is None else other.upper - function
        if bounded.lower is None:
            function = -function
    lower = -math.inf if bounded.lower is None else bounded.lower
    upper = math.inf if bounded.upper is None else bounded.upper
    return Row(name, function, variable, lower, upper)


def _orientations(condition: Any) -> list[tuple[Side, Side]]:
    """Each way to read a condition as (the variable's side, the function's side)."""
    first, second = (_side(side, condition.name) for side in private.sides(condition))
    ways = [(first, second), (second, first)]
    if first.is_equation != second.is_equation and first.limits + second.limits == 0:
        return [way for way in ways if way[1].is_equation]
    if first.is_equation or second.is_equation or first.limits + second.limits != 2:
        raise ValueError(
            f"{condition.name} must pair two inequalities, or an expression with an equation or "
            "with a two-sided inequality"
        )
    return [way for way in ways if way[0].limits]


def _side(side: Any, name: str) -> Side:
    # Pyomo's own reading would mistake a fixed variable for the limit.
    if isinstance(side, EqualityExpression):
        return Side(as_numeric(side.args[0] - side.args[1]), is_equation=True)
    if isinstance(side, InequalityExpression):
        left, right = side.args
        if not is_potentially_variable(left):
            return Side(as_numeric(right), lower=value(left))
        if not is_potentially_variable(right):
            return Side(left, upper=value(right))
        return Side(right - left, lower=0)
    if isinstance(side, RangedExpression):
        lower, body, upper = side.args
        if not all(limit is None or as_numeric(limit).is_fixed() for limit in (lower, upper)):
            raise ValueError(f"the limits of the two-sided inequality in {name} must be fixed")
        lower, upper = (limit if limit is None else value(limit) for limit in (lower, upper))
        return Side(as_numeric(body), lower, upper)
    if isinstance(side, bool):
        raise ValueError(f"a side of {name} is the constant {side}; it needs a variable")
    return Side(as_numeric(side))
