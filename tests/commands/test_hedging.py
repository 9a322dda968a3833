import csv
import json

import pytest

from hybridprox._commands.reproduce import main
from hybridprox._papers import hedging


def test_tables_and_files(tmp_path, capsys):
    files = [
        f"--{kind}={tmp_path}/out.{suffix}"
        for kind, suffix in (("json",) * 2, ("csv",) * 2, ("plot", "png"))
    ]
    assert main(["hedging", "--draws", "1", "--methods", "newton", *files]) == 0
    assert "only the pattern can match" in capsys.readouterr().out
    rows = json.loads((tmp_path / "out.json").read_text())["rows"]
    assert {row["table"] for row in rows} == {1, 2, 3}
    assert len(list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))) == len(rows)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_the_fixed_point_row_is_of_the_papers_order():
    case = hedging.CASES[0]
    assert hedging.run(case, 1, 0).iterations == pytest.approx(case.paper_iterations, rel=0.3)


def test_a_wrong_flag_gets_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["hedging", "--draws", "0"])
    assert capsys.readouterr().err.count("\n") == 1
