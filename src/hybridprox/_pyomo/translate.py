"""A Pyomo model as an `NLModel`.

Pyomo's NL writer compiles a scratch model that shares the user's variables and expressions, so
the user's own is never transformed.
"""

import dataclasses
import io
import re
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Block, ConcreteModel, Constraint, ConstraintList, Objective, Suffix
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import EqualityExpression
from pyomo.dae import DerivativeVar
from pyomo.mpec import Complementarity
from pyomo.repn.plugins.nl_writer import NLWriter
from scipy.optimize import Bounds

from .._files.nl import model_from
from .._files.nl_model import NLModel
from .pairs import Row, paired_rows

_SUPPORTED = (Block, Complementarity, Constraint, Objective, Suffix)


class Translation(NamedTuple):
    model: NLModel
    #: The component of each column.
    variables: list[Any]
    #: The component of each row, or None if it comes from a Complementarity condition.
    constraints: list[Any]


def translate(block: Any, relax: bool) -> Translation:
    _require_supported(block)
    constraints = _active(block, Constraint)
    rows = paired_rows(_active(block, Complementarity))
    for constraint in constraints if any(row.variable is not None for row in rows) else ():
        if constraint.lb != constraint.ub:
            raise ValueError(
                f"{constraint.name} is an inequality beside complementarity conditions; pair it "
                "with its multiplier in a Complementarity"
            )
    scratch = ConcreteModel()
    scratch.rows = ConstraintList()
    sources = {id(scratch.rows.add(constraint.expr)): constraint for constraint in constraints}
    sources |= {id(scratch.rows.add(EqualityExpression((row.function, 0)))): row for row in rows}
    for objective in _active(block, Objective):
        scratch.objective = Objective(expr=objective.expr, sense=objective.sense)

    stream = io.StringIO()
    written = NLWriter().write(
        scratch,
        stream,
        linear_presolve=False,
        scale_model=False,
        skip_trivial_constraints=False,
        export_nonlinear_variables=[row.variable for row in rows if row.variable is not None],
    )
    variables, origins = written.variables, [sources[id(row)] for row in written.constraints]
    _require_variables(variables, relax)
    columns = {id(variable): j for j, variable in enumerate(variables)}
    pairs = {
        i: (columns[id(row.variable)], row)
        for i, row in enumerate(origins)
        if isinstance(row, Row) and row.variable is not None
    }
    text = _with_partners(stream.getvalue(), {i: j for i, (j, _) in pairs.items()})
    model = model_from(text.encode(), block.name, relax)

    lower, upper = model.bounds.lb.copy(), model.bounds.ub.copy()
    names = [variable.name for variable in variables]
    for j, row in pairs.values():
        names[j] = row.name  # as a failure's message calls the pair
        lower[j], upper[j] = max(lower[j], row.lower), min(upper[j], row.upper)
        if not lower[j] <= upper[j]:
            raise ValueError(f"{row.name} leaves no value within the bounds of {row.variable.name}")
    constraints = [None if isinstance(origin, Row) else origin for origin in origins]
    model = dataclasses.replace(
        model,
        variable_names=names,
        row_names=[origin.name for origin in origins],
        bounds=Bounds(lower, upper),
        duals0=_starting_duals(block, constraints),
    )
    return Translation(model, variables, constraints)


def _active(block: Any, kind: type) -> list[Any]:
    return list(block.component_data_objects(kind, active=True))


def _require_supported(block: Any) -> None:
    if not block.is_constructed():
        raise ValueError("the model is abstract; solve the result of its create_instance()")
    for kind in block.collect_ctypes(active=True):
        is_ignored = kind in _SUPPORTED or not issubclass(kind, ActiveComponent | DerivativeVar)
        if not is_ignored and (found := _active(block, kind)):
            raise ValueError(
                f"{found[0].name} is a {kind.__name__}, which hybridprox does not take; "
                "transform the model first"
            )
    if len(objectives := _active(block, Objective)) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise ValueError(f"the model has several active objectives ({names}); keep one")


def _require_variables(variables: list[Any], relax: bool) -> None:
    if not variables:
        raise ValueError("no free variable appears in the model's constraints or objective")
    for variable in variables:
        if variable.has_lb() and variable.has_ub() and variable.lb > variable.ub:
            raise ValueError(f"the lower bound of {variable.name} exceeds its upper bound")
        if not (relax or variable.is_continuous()):
            raise ValueError(
                f"{variable.name} is an integer variable; fix it, or give the option relax=True"
            )


def _with_partners(text: str, partners: dict[int, int]) -> str:
    """Turns equations of an NL file into complementarity rows.

    The writer moves an equation's constant to its right-hand side, which such a row lacks, so
    the constant goes back into the row's expression.
    """
    if not partners:
        return text
    lines = text.split("\n")
    first = next(k for k, line in enumerate(lines) if re.match(r"r\b", line)) + 1
    starts = {line: k for k, line in enumerate(lines) if line.startswith("C")}
    for i, j in partners.items():
        constant = -float(lines[first + i].split()[1])
        lines[first + i] = f"5 3 {j + 1}"
        k = starts[f"C{i}"] + 1
        if lines[k].startswith("n"):
            lines[k] = f"n{float(lines[k][1:]) + constant!r}"
        elif constant:
            lines[k] = f"o0\nn{constant!r}\n{lines[k]}"
    return "\n".join(lines)


def _starting_duals(block: Any, constraints: list[Any]) -> Any:
    duals = block.component("dual")
    if not (isinstance(duals, Suffix) and duals.active and duals.export_enabled() and len(duals)):
        return None
    return np.array([0 if row is None else duals.get(row, 0) for row in constraints], float)
