"""The private names of Pyomo that the solver relies on."""

import re
from pathlib import Path

import pyomo.environ as pyo
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.mpec import Complementarity, complements
from pyomo.opt import Solution, SolverResults

from hybridprox._pyomo import private


def test_sides():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    first, second = m.x >= 0, m.x**2 >= 1
    m.pair = Complementarity(expr=complements(first, second))
    assert list(map(id, private.sides(m.pair))) == [id(first), id(second)]


def test_attach_symbols():
    m, results, solution, symbols = pyo.ConcreteModel(), SolverResults(), Solution(), SymbolMap()
    m.x = pyo.Var()
    symbols.addSymbol(m.x, "label")
    solution.variable["label"] = {"Value": 3}
    results.solution.insert(solution)
    private.attach_symbols(results, symbols)
    m.solutions.load_from(results)
    assert m.x.value == 3


def test_no_other_file_uses_one():
    folder = Path(private.__file__).parent
    for path in {folder.parent / "pyomo.py", *folder.glob("*.py")} - {Path(private.__file__)}:
        assert not re.findall(r"[\w)\]]\._(?!_|replace)\w+", path.read_text()), path
