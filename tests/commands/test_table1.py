import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from hybridprox._commands.reproduce import main
from hybridprox._commands.table1_report import verdict
from hybridprox._papers import table1
from hybridprox._papers.table1_paper import PAPER, STAND_INS, Ratio, comparable, ratio
from hybridprox._papers.table1_protocols import INFERRED, STATED
from hybridprox.hs_problems import PROBLEMS


def counts(**settings):
    rows = table1.run(table1.Experiment(**settings), repeat=False)
    return [(row.minimizations, row.evaluations, row.failures) for row in rows]


def fits(rows, margin, methods=table1.PAPER_METHODS):
    return sum(
        abs(row.minimizations / PAPER[row.problem, row.method].minimizations - 1) <= margin
        for row in rows
        if row.method in methods and row.problem not in STAND_INS
    )


@pytest.mark.parametrize("seed", [0, 2024])
def test_the_inferred_protocol_reproduces_the_table(seed):
    rows = table1.run(table1.Experiment(seed=seed), repeat=False)
    table = {(row.problem, row.method): row for row in rows}
    assert len(rows) == 45 and not any(row.failures for row in rows)
    assert fits(rows, 0.25) >= 33 and fits(rows, 0.1) >= 25
    assert ratio(table, "evaluations, hybrid / proximal", comparable(PROBLEMS)).high <= 0.95
    assert table["S215", "classical"].minimizations == pytest.approx(16049, rel=0.04)


def test_the_stated_protocol_keeps_its_counts():
    rows = table1.run(table1.Experiment(STATED, threads=2), repeat=False)
    assert len(rows) == 45 and not any(row.failures for row in rows)
    assert fits(rows, 0.25, ["classical"]) >= 9 and fits(rows, 0.35, ["hybrid"]) >= 7
    assert [row.minimizations for row in rows[:6]] == [3988, 11248, 13350, 12858, 26358, 27863]
    assert [row.minimizations for row in rows[30:33]] == [4282, 16007, 18168]


@pytest.mark.parametrize("protocol", [INFERRED, STATED], ids=lambda protocol: protocol.name)
def test_counts_depend_on_the_seed_alone(monkeypatch, protocol):
    monkeypatch.setattr(table1, "EARLIER_SOLVES", 9)
    serial = counts(protocol=protocol, starts=20)
    assert counts(protocol=protocol, starts=20, threads=3) == serial
    assert counts(protocol=protocol, starts=20, seed=1) != serial
    monkeypatch.setattr(table1, "BATCH_SIZE", 7)
    assert counts(protocol=protocol, starts=20) == serial


@pytest.mark.parametrize("name", ["S284", "S76", "S51"])
def test_a_scale_divides_f_and_every_row(name):
    plain, divided, x = table1.PaperForm(name), table1.PaperForm(name, 8), PROBLEMS[name].x0 + 0.3
    for ours, whole in zip(divided.problem.objective(x), plain.problem.objective(x), strict=True):
        assert 8 * ours == pytest.approx(whole)
    excess = [form.region.values(x) - form.region.row_upper for form in (plain, divided)]
    assert 8 * excess[1] == pytest.approx(excess[0])


def test_flags_override_the_protocol(tmp_path):
    def run(*flags):
        path = tmp_path / "table.json"
        main(["--starts", "9", "--problems", "S35", "S284", "--json", str(path), *flags])
        document = json.loads(path.read_text())
        return document["settings"], [row["minimizations"] for row in document["rows"]]

    settings, usual = run()
    assert (settings["protocol"], settings["criteria"]["proximal"]) == ("inferred", "5")
    assert settings["scales"] == {"S35": 1, "S284": 100}
    settings, changed = run("--criterion", "4", "--c", "2")
    assert (settings["c"], settings["criteria"]["proximal"]) == (2, "4")
    protocol = replace(INFERRED, c=2, criteria=("4",))
    expected = counts(protocol=protocol, starts=9, problems=("S35", "S284"))
    assert usual != changed == [cell[0] for cell in expected]
    settings, _ = run("--protocol", "stated")
    assert (settings["criteria"]["proximal"], settings["scales"]["S284"]) == ("4", 1)


def test_intervals_cover_the_true_ratio():
    random, covered = np.random.default_rng(0), 0
    for _ in range(400):
        table = {}
        for key, true in {("A", "hybrid"): 1, ("A", "proximal"): 2}.items():
            seconds = true * np.exp(0.1 * random.standard_normal(4))
            table[key] = table1.Row(*key, np.median(seconds), samples={"seconds": seconds})
        found = ratio(table, "time, hybrid / proximal", ["A"])
        covered += found.low <= 0.5 <= found.high
    assert 360 <= covered <= 395


def test_conclusions_follow_the_interval():
    assert verdict(Ratio(0.9, 0.85, 0.95), 1, True) == "holds"
    assert verdict(Ratio(0.9, 0.85, 0.95), 1, False) == "DOES NOT HOLD"
    assert verdict(Ratio(0.9, 0.7, 1.1), 1, True) == verdict(Ratio(0.9), 1, True) == "undecided"


def test_report_and_files(tmp_path, capsys):
    files = {kind: tmp_path / f"out.{kind}" for kind in ("json", "csv", "png")}
    flags = ["--json", files["json"], "--csv", files["csv"], "--plot", files["png"]]
    assert main(["--starts", "3", "--methods", "all", *map(str, flags)]) == 0
    report = capsys.readouterr().out
    assert report.count("unconfirmed") == 2 and "not available" in report
    assert "fitted" in report and "S268 proximal" in report.partition("Verdict")[2]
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
        "--protocol guessed",
    ],
)  # fmt: skip
def test_a_wrong_flag_gets_one_line_and_status_2(flags, capsys):
    with pytest.raises(SystemExit) as stop:
        main(flags.split())
    output = capsys.readouterr()
    assert stop.value.code == 2 and not output.out and output.err.count("\n") == 1
