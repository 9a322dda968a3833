"""What each choice of the inferred protocol contributes to the fit of Table 1."""

from dataclasses import replace

from harness import describe_machine, header, row

from hybridprox._papers import table1
from hybridprox._papers.table1_paper import comparable, ratio, within
from hybridprox._papers.table1_protocols import INFERRED, STATED

SEARCH = ("wolfe", "unit_first_step", "cautious_search")
CHOICES = [(name,) for name in ("carried_centre", "criteria", "warm_start", "scales", *SEARCH)]
RATIOS = (
    "evaluations, hybrid / proximal",
    "time, hybrid / proximal",
    "time, hybrid / classical",
    "#min, hybrid / classical",
)

if __name__ == "__main__":
    describe_machine()
    columns = ("within 25%", "within 10%", *RATIOS, "S215, classical", "failures")
    header("Each choice undone alone", "protocol", *columns)
    undone = {
        f"without {', '.join(names)}": replace(INFERRED, **{k: getattr(STATED, k) for k in names})
        for names in (*CHOICES, SEARCH)
    }
    problems = comparable(table1.Experiment.problems)
    for label, protocol in {"inferred": INFERRED, **undone, "stated": STATED}.items():
        experiment = table1.Experiment(protocol, problems=tuple(problems))
        table = {(cell.problem, cell.method): cell for cell in table1.run(experiment)}
        row(
            label,
            *(within(table, experiment.starts, margin) for margin in (0.25, 0.1)),
            *(f"{ratio(table, name, problems).value:.2f}" for name in RATIOS),
            table["S215", "classical"].minimizations / experiment.starts,
            sum(cell.failures for cell in table.values()),
        )
