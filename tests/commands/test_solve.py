import csv
import json

import pytest

from hybridprox._commands.solve import main

MODEL = """NAME T
OBJSENSE MAX
ROWS
 N gain
 L cap
COLUMNS
 =x gain 2 cap 1
 \xe9 gain 1 cap 1
RHS
 rhs cap {cap} gain -1
ENDATA
"""


@pytest.fixture
def model(tmp_path):
    def write(cap):
        (tmp_path / "t.mps").write_bytes(MODEL.format(cap=cap).encode())
        return str(tmp_path / "t.mps")

    return write


def test_solution_by_name(model, tmp_path, capsys):
    assert (
        main(["solve", model(3), "--json", f"{tmp_path}/s.json", "--csv", f"{tmp_path}/s.csv"]) == 0
    )
    document = json.loads((tmp_path / "s.json").read_text())
    assert (document["format_version"], document["status"]) == (1, "solved")
    assert document["objective"] == pytest.approx(7)
    assert document["solution"] == pytest.approx({"=x": 3, "\xe9": 0}, abs=1e-6)
    rows = csv.DictReader((tmp_path / "s.csv").read_text("utf-8").splitlines())
    assert [row["variable"] for row in rows] == ["'=x", "\xe9"]
    assert "primal" in capsys.readouterr().err


@pytest.mark.parametrize(("cap", "status"), [(-1, "infeasible"), ("1e30", "unbounded")])
def test_no_solution(model, tmp_path, cap, status):
    assert main(["solve", model(cap), "--json", f"{tmp_path}/s.json"]) == 1
    document = json.loads((tmp_path / "s.json").read_text())
    assert (document["status"], document["objective"]) == (status, None)
    assert any(document["certificate"].values())


def test_bad_input(model, tmp_path, capsys):
    for words in (
        ["solve", model("x")],
        ["solve", model("x"), "--json", model("x")],
        ["solve"],
        [],
    ):
        with pytest.raises(SystemExit, match="2"):
            main(words)
        assert capsys.readouterr().err.count("\n") == 1
    assert main(["solve", str(tmp_path / "absent.mps")]) == 2
    assert "absent.mps" in capsys.readouterr().err
