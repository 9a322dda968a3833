"""What a release wrote still opens, and what the commands write still has all that it had.

Each folder holds files that were written by the commit after which it is named. Never rewrite them.
"""

import csv
import json
import pickle
from pathlib import Path

import pytest
from pytest import approx

import hybridprox as hp
from hybridprox._commands import reproduce, solve

HERE = Path(__file__).parent
COMMANDS = {
    "solve": (solve.main, ["solve", str(HERE / "small.mps")]),
    "table1": (reproduce.main, ["--starts", "5", "--problems", "S21"]),
    "hedging": (reproduce.main, ["hedging", "--draws", "1", "--methods", "newton"]),
}


def load(name):
    return pickle.loads((HERE / name).read_bytes())


def assert_covers(new, old, where=""):
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{where}/{key} is gone"
            assert_covers(new[key], old[key], f"{where}/{key}")
    elif isinstance(old, list):
        for mine, theirs in zip(new, old, strict=True):
            assert_covers(mine, theirs, where)
    else:
        assert type(new) is type(old), where


@pytest.mark.parametrize("name", COMMANDS)
def test_outputs_keep_their_keys_and_columns(name, tmp_path):
    main, words = COMMANDS[name]
    assert main([*words, f"--json={tmp_path}/new.json", f"--csv={tmp_path}/new.csv"]) == 0
    document = json.loads((tmp_path / "new.json").read_text())
    table = list(csv.reader((tmp_path / "new.csv").read_text().splitlines()))
    stored = sorted(HERE.glob(f"*/{name}.json"))
    assert stored and document["format_version"] == 1
    for path in stored:
        assert_covers(document, json.loads(path.read_text()))
        old = list(csv.reader(path.with_suffix(".csv").read_text().splitlines()))
        assert table[0][: len(old[0])] == old[0]
        assert [row[0] for row in table] == [row[0] for row in old]


def test_pickled_results():
    results, common = load("8d834d0/results.pickle"), "message success status x nit residuals"
    for name, x, more in (
        ("minimize", [2.5, -1.5], "fun y z nfev njev"),
        ("solve_qp", [2.5, -1.5], "fun y z"),
        ("infeasible", [1, 1], "fun y z certificate"),
        ("solve_vi", [2, 0], "fun y z nfev njev"),
        ("solve_svi", [20, 10, 20, 20, 20, 20], "w"),
    ):
        result = results[name]
        assert type(result) is hp.Result and set(result) == {*common.split(), *more.split()}
        assert result.status is (hp.Status.INFEASIBLE if name == "infeasible" else hp.Status.SOLVED)
        assert result.x.ravel() == approx(x, abs=1e-5)
        assert "residuals" in repr(result)


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_pickled_problems(method):
    problems = load("8d834d0/problems.pickle")
    assert hp.solve_svi(problems["scenarios"], [1, 1], method=method).fun == approx(-25, rel=1e-5)
    assert hp.solve_svi(problems["stacked"], [1, 1], method=method).x[0] == approx([1, 2], abs=1e-5)
    model = problems["model"]
    result = hp.solve_qp(model.P, model.q, bounds=model.bounds, constraints=model.constraints)
    assert model.objective(result.x) == approx(18)


def test_a_pickled_solver():
    solver = load("06e961a/solver.pickle")
    assert solver.solve().x == approx([2.5, -1.5])
    solver.update(row_ub=0)
    assert solver.solve().x == approx([2, -2])
