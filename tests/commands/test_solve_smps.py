import csv
import json
import shutil
from pathlib import Path

import pytest
from pytest import approx

from hybridprox._commands import solve

EXAMPLE = Path(__file__).parents[2] / "examples/smps"
KEYS = {"format_version", "name", "status", "message", "objective", "iterations", "residuals"}


@pytest.fixture
def run(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def call(*words, status=0):
        assert solve.main(["solve", *words, "--json", "out.json"]) == status
        return json.loads(Path("out.json").read_text())

    return call


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def test_the_outputs(run):
    whole, hedged = run("power.sto", "--csv", "out.csv"), run("power.sto", "--method", "newton")
    assert whole.keys() >= KEYS and (whole["method"], hedged["method"]) == ("extensive", "newton")
    assert (whole["status"], whole["scenarios"], whole["sample"]) == ("solved", 12, None)
    assert list(whole["solution"]) == ["WIND", "GAS"] and list(whole["row_multipliers"]) == [
        "BUDGET"
    ]
    for key in ("objective", "solution", "row_multipliers", "bound_multipliers"):
        assert hedged[key] == approx(whole[key], rel=1e-4, abs=1e-4)
    with open("out.csv", newline="") as file:
        assert {r["variable"]: float(r["value"]) for r in csv.DictReader(file)} == whole["solution"]


def test_the_multiplier_is_the_price_of_the_budget(run):
    edit("power.cor", "3000.", "1500.")
    before = run("power.sto")
    edit("power.cor", "1500.", "1501.")
    assert before["objective"] - run("power.sto")["objective"] == approx(
        before["row_multipliers"]["BUDGET"]
    )


def test_a_sample_says_so(run, capsys):
    assert run("power.sto", "--samples", "30", "--seed", "4")["sample"] == {"size": 30, "seed": 4}
    assert "a sample of 30 scenarios" in capsys.readouterr().out


def test_an_early_stop_gives_a_bound(run):
    early = run("power.sto", "--maxiter", "3", status=1)
    assert early["status"] == "iteration_limit"
    assert early["lower_bound"] <= run("power.sto")["objective"]


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_no_solution(run, method):
    edit("power.cor", "COST               90.", "COST              -90.")
    document = run("power.sto", "--method", method, status=1)
    assert (document["status"], document["objective"]) == ("unbounded", None)
    assert document["certificate"]["IMPORT[0]"] > 0
    edit("power.cor", "3000.", "900.")
    edit("power.cor", "ENDATA", "BOUNDS\n UP BND IMPORT 0\nENDATA")
    document = run("power.sto", "--method", method, status=1)
    assert (document["status"], document["scenario"]) == ("infeasible", 8)
    assert document["certificate"]["BUDGET[8]"] > 0 > document["certificate"]["DEMAND[8]"]


def test_a_core_alone_is_an_lp_with_a_hint(run, capsys):
    assert len(run("power.cor")["solution"]) == 5
    assert "name power.sto" in capsys.readouterr().err
    Path("power.cor").rename("model")
    assert run("power.sto", "--core", "model")["scenarios"] == 12


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("power.sto --method hybrid", "auto, extensive"),
        ("power.cor --method extensive", "one of hybrid"),
        ("power.cor --samples 3", "needs a stochastic program"),
        ("power.sto --seed 3", "needs --samples"),
        ("power.sto --csv power.tim", "named twice"),
        ("power.sto --time power.cor", "power.cor, line 4: "),
    ],
)
def test_bad_input(run, words, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(*words.split())
    assert message in capsys.readouterr().err
