"""AMPL's protocol, and `hybridprox solve` on an NL file."""

import csv
import gzip
import json
import re
from pathlib import Path

import pytest

import hybridprox as hp
from hybridprox._commands import ampl
from hybridprox._commands.solve import main

#: Maximise log(x) + y subject to x + 2y <= cap, x >= 0.1 and y >= 0.
MODEL = """g3 1 1 0
2 1 1 0 0
0 1
0 0
0 1 0
0 0 0 1
0 0 0 0 0
2 2
0 0
0 0 0 0 0
C0
n0
O0 1
o43
v0
r
1 {cap}
b
2 0.1
2 0
k1
1
J0 2
0 1
1 2
G0 2
0 0
1 1
"""


@pytest.fixture(autouse=True)
def stub(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("hybridprox_options", raising=False)
    Path("a.b.nl").write_text(MODEL.format(cap=8))


def code(*words):
    assert main(["a.b", "-AMPL", *words]) == 0
    return int(Path("a.b.sol").read_text().split()[-1])


@pytest.mark.parametrize("name", ["a.b", "a.b.nl"])
def test_the_solution_file(name, capsys):
    assert main([name, "-AMPL"]) == 0
    message, rest = Path("a.b.sol").read_text().split("\n\nOptions\n")
    assert capsys.readouterr().out == f"{message}\n"
    *numbers, last = rest.splitlines()
    assert numbers[:8] == list("31101122") and last == "objno 0 0"
    assert list(map(float, numbers[8:])) == pytest.approx([0.5, 2, 3], abs=1e-5)


def test_codes():
    assert set(ampl.CODES) == set(hp.Status)
    assert (code("maxiter=0"), code("time_limit=0")) == (400, 401)
    Path("a.b.nl").write_text(MODEL.format(cap=-1))
    assert code() == 200


@pytest.mark.parametrize(
    "text",
    ["maxiter=0", "maxiter 0", " MAXITER = '0' ", 'log="a b" flag maxiter=0', "a 1 maxiter 0"],
)
def test_the_command_line_overrides_the_environment(text, monkeypatch):
    monkeypatch.setenv("hybridprox_options", text)
    assert (code(), code("maxiter=99")) == (400, 0)


def test_other_solvers_options_get_a_note():
    assert code("mu_init=1", "log=a b", "\xe9\n\nOptions") == 0
    note, blank = Path("a.b.sol").read_text("ascii").splitlines()[1:3]
    assert "mu_init, log, \\xe9" in note and not blank


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("-AMPL", "name the model"),
        ("absent -AMPL", "absent.nl"),
        ("a.b -AMPL tol=x", "option tol"),
        ("a.b -AMPL disp=2", "option disp"),
        ("a.b -AMPL method=x", "method"),
        ("a.b -AMPL max_bytes=9", "limit"),
    ],
)
def test_bad_input_gets_a_line_and_no_file(words, complaint, capsys):
    assert main(words.split()) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert complaint in line and not list(Path().glob("*.sol"))


def test_version_and_keywords(capsys):
    assert main(["-v"]) == 0
    assert re.fullmatch(r"hybridprox \d+\.\d+\S*\n", capsys.readouterr().out)
    assert main(["-="]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == [*ampl.KEYWORDS]


def test_solve_writes_json_and_csv():
    Path("a.b.col").write_text("=x\ny[1,'a']\n")
    Path("a.b.row").write_text("cap\ngain\n")
    assert main(["solve", "a.b.nl", "--json", "s.json", "--csv", "s.csv"]) == 0
    document = json.loads(Path("s.json").read_text())
    assert (document["status"], document["objective"]) == ("solved", pytest.approx(3.693147))
    assert document["solution"] == pytest.approx({"=x": 2, "y[1,'a']": 3}, abs=1e-5)
    assert document["row_multipliers"] == pytest.approx({"cap": 0.5}, abs=1e-5)
    rows = csv.DictReader(Path("s.csv").read_text().splitlines())
    assert [row["variable"] for row in rows] == ["'=x", "y[1,'a']"]


def test_solve_reports_a_certificate():
    Path("m.nl.gz").write_bytes(gzip.compress(MODEL.format(cap=-1).encode()))
    assert main(["solve", "m.nl.gz", "--json", "s.json"]) == 1
    document = json.loads(Path("s.json").read_text())
    assert (document["status"], len(document["certificate"])) == ("infeasible", 1)


def test_solve_takes_complementarity():
    header = (
        "g3 1 1 0\n1 1 0 0 0\n0 0 1 0 0 0\n0 0\n0 0 0\n0 0 0 1\n0 0 0 0 0\n1 0\n0 0\n0 0 0 0 0\n"
    )
    Path("m.nl").write_text(f"{header}C0\nn-6\nr\n5 1 1\nb\n2 0\nk0\nJ0 1\n0 2\n")
    assert main(["solve", "m.nl", "--json", "s.json", "--method", "interior"]) == 0
    document = json.loads(Path("s.json").read_text())
    assert document["objective"] is None
    assert list(document["solution"].values()) == pytest.approx([3])
