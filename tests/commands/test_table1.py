import csv
import json

import pytest

from hybridprox._commands.reproduce import main
from hybridprox._experiments import table1
from hybridprox._experiments.table1_paper import PAPER, STAND_INS


def counts(**settings):
    rows = table1.run(table1.Protocol(**settings))
    return [(row.minimizations, row.evaluations, row.failures) for row in rows]


def test_the_protocol_has_no_failure_and_fits_the_paper():
    rows = table1.run(table1.Protocol(threads=2))
    assert len(rows) == 45 and not any(row.failures for row in rows)
    for method, margin, least in (("classical", 0.25, 9), ("hybrid", 0.35, 7)):
        ratios = [
            row.minimizations / PAPER[row.problem, method].minimizations
            for row in rows
            if row.method == method and row.problem not in STAND_INS
        ]
        assert sum(abs(ratio - 1) <= margin for ratio in ratios) >= least


def test_counts_depend_on_the_seed_alone(monkeypatch):
    serial = counts(starts=20)
    assert counts(starts=20, threads=3) == serial
    assert counts(starts=20, seed=1) != serial
    monkeypatch.setattr(table1, "BATCH_SIZE", 7)
    assert counts(starts=20) == serial


def test_report_and_files(tmp_path, capsys):
    files = {kind: tmp_path / f"out.{kind}" for kind in ("json", "csv", "png")}
    flags = ["--json", files["json"], "--csv", files["csv"], "--plot", files["png"]]
    assert main(["--starts", "3", "--methods", "all", *map(str, flags)]) == 0
    report = capsys.readouterr().out
    assert report.count("not available") == 2 and report.count(", stand-in") == 2
    assert all(figure in report for figure in ("0.87", "1.25", "1.67"))

    document = json.loads(files["json"].read_text())
    assert document["format_version"] == 1 and document["settings"]["starts"] == 3
    assert len(document["rows"]) == 75 and document["machine"]["cores"] >= 1
    with files["csv"].open() as file:
        written = list(csv.DictReader(file))
    assert written == [{key: str(value) for key, value in row.items()} for row in document["rows"]]
    assert files["png"].read_bytes().startswith(b"\x89PNG")


def test_failures_are_counted_and_set_the_exit_status(monkeypatch, capsys):
    monkeypatch.setattr(table1, "MAX_MINIMIZATIONS", 1)
    assert main(["--starts", "4", "--problems", "S224", "--methods", "hybrid"]) == 1
    assert "Failures: 4 in 4" in capsys.readouterr().out


@pytest.mark.parametrize(
    "flags",
    [
        "--starts 0", "--seed -1", "--sigma 1", "--c nan", "--problems S1", "--methods newton",
        "--threads 0", "--what", "--criterion 4 5", "--methods hybrid --criterion 5",
        "--json /no/such/dir/a.json", "--plot a.txt", "--json same --csv same",
    ],
)  # fmt: skip
def test_a_wrong_flag_gets_one_line_and_status_2(flags, capsys):
    with pytest.raises(SystemExit) as stop:
        main(flags.split())
    output = capsys.readouterr()
    assert stop.value.code == 2 and not output.out and output.err.count("\n") == 1
