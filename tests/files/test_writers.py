"""One model, as other programs write it: max 3 x + 2 y + z + w, whose relaxation reaches 14."""

import bz2
import zipfile

import highspy
import pulp
import pyomo.environ as pyo
import pytest

import hybridprox as hp
from hybridprox._commands.solve import main


def by_pulp(path):
    model = pulp.LpProblem("plan", pulp.LpMaximize)
    x, y = model.add_variable("x", 0, 2.5), model.add_variable("y", 0, None, "Integer")
    z, w = model.add_variable("z", cat="Binary"), model.add_variable("w")
    model += 3 * x + 2 * y + z + w
    model += x + y <= 6.25
    model += w == -2
    (model.writeLP if path.suffix == ".lp" else model.writeMPS)(str(path))


def by_pyomo(path):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 2.5)), pyo.Var(within=pyo.NonNegativeIntegers)
    m.z, m.w = pyo.Var(within=pyo.Binary), pyo.Var()
    m.gain = pyo.Objective(expr=3 * m.x + 2 * m.y + m.z + m.w, sense=pyo.maximize)
    m.cap, m.fixed = pyo.Constraint(expr=m.x + m.y <= 6.25), pyo.Constraint(expr=m.w == -2)
    m.write(str(path))


def by_highs(path):
    h = highspy.Highs()
    h.silent()
    x, y, z, w = h.addVariable(0, 2.5), h.addIntegral(), h.addBinary(), h.addVariable(-h.inf)
    h.addConstrs(x + y <= 6.25, w == -2)
    h.setObjective(3 * x + 2 * y + z + w, highspy.ObjSense.kMaximize)
    h.writeModel(str(path))


every_writer = pytest.mark.parametrize("write", [by_pulp, by_pyomo, by_highs])


@every_writer
def test_the_relaxation_is_maximised(write, tmp_path, capsys):
    write(path := tmp_path / "plan.mps")
    with pytest.raises(ValueError, match="relax=True, or --relax"):
        hp.read_mps(path)
    m = hp.read_mps(path, relax=True)
    result = hp.solve_qp(m.P, m.q, bounds=m.bounds, constraints=m.constraints)
    assert m.objective(result.x) == pytest.approx(14)
    assert main(["solve", str(path), "--relax"]) == 0
    assert float(capsys.readouterr().out.split("objective:")[1].split()[0]) == pytest.approx(14)


def test_a_marked_variable_without_bounds_is_binary(tmp_path):
    (path := tmp_path / "m.mps").write_text(
        "ROWS\n N c\nCOLUMNS\n m 'MARKER' 'INTORG'\n x c 1\n y c 1\n m 'MARKER' 'INTEND'\n z c 1\n"
        "BOUNDS\n LO b y 0\nENDATA\n"
    )
    assert hp.read_mps(path, relax=True).bounds.ub.tolist() == [1, float("inf"), float("inf")]


@every_writer
def test_lp_format_is_named(write, tmp_path):
    write(path := tmp_path / "plan.lp")
    with pytest.raises(ValueError, match=r"looks like LP format.*writeModel"):
        hp.read_mps(path)


def test_other_formats_are_named(tmp_path):
    by_pyomo(tmp_path / "NL.nl")
    (tmp_path / "CSV.csv").write_bytes(b"item,cost\r\nchair,3\r\n")
    (tmp_path / "bzip2.bz2").write_bytes(bz2.compress(b"NAME"))
    with zipfile.ZipFile(tmp_path / "spreadsheet.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"looks like .*{path.stem}"):
            hp.read_mps(path)


@pytest.mark.parametrize("cost", ["3.000000000000e+00", "-3.000000000000e0"], ids=["3", "4"])
def test_each_version_of_pulp_maximises(cost, tmp_path):
    (path := tmp_path / "plan.mps").write_text(
        f"*SENSE:Maximize\nNAME plan\nROWS\n N OBJ\nCOLUMNS\n x OBJ {cost}\nENDATA\n"
    )
    model = hp.read_mps(path)
    assert model.maximize and model.q == [-3] and model.objective([2]) == 6
