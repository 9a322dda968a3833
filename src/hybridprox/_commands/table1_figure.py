"""What `reproduce-paper --plot` draws."""

import math
from typing import Any

from .._papers.table1 import PAPER_METHODS, Experiment, history
from .._papers.table1_paper import PAPER, PAPER_STARTS, STAND_INS, Table, papers_row, ratio

RATIOS = ("time, hybrid / proximal", "time, hybrid / classical", "#min, hybrid / classical")


def figure(experiment: Experiment, table: Table) -> Any:
    """Every cell against the paper's, the headline ratios by problem, and the convergence."""
    from matplotlib.figure import Figure

    lines = math.ceil(len(experiment.problems) / 5)
    whole = Figure(figsize=(13, 7.5 + 1.9 * lines), layout="constrained")
    grid = whole.add_gridspec(3, height_ratios=(4.3, 3.2, 1.9 * lines))
    cells, ratios, histories = (whole.add_subfigure(grid[row]) for row in range(3))
    _draw_cells(cells, experiment, table)
    _draw_ratios(ratios, experiment, table)
    _draw_histories(histories, experiment, lines)
    return whole


def _draw_cells(panel: Any, experiment: Experiment, table: Table) -> None:
    panel.suptitle(
        f"Minimizations per start, protocol {experiment.protocol.name}. "
        "The band is 25%; a hollow point is an unconfirmed stand-in"
    )
    span = (1.5, 150)
    for axes, method in zip(panel.subplots(1, 3), PAPER_METHODS, strict=True):
        axes.fill_between(span, [0.75 * v for v in span], [1.25 * v for v in span], color="0.9")
        axes.plot(span, span, color="grey", linewidth=0.8)
        for problem in experiment.problems:
            ours, theirs = table.get((problem, method)), papers_row(problem, method)
            if ours and theirs:
                x, y = theirs.minimizations / PAPER_STARTS, ours.minimizations / experiment.starts
                axes.plot(x, y, "o", color="C0", mfc="none" if problem in STAND_INS else "C0")
                if abs(y / x - 1) > 0.1:
                    axes.annotate(problem, (x, y), (5, -3), textcoords="offset points", size=8)
        axes.set(title=method, xlabel="paper", ylabel="here", xscale="log", yscale="log")


def _draw_ratios(panel: Any, experiment: Experiment, table: Table) -> None:
    problems = experiment.problems
    for axes, headline in zip(panel.subplots(1, len(RATIOS)), RATIOS, strict=True):
        for source, label, marker in ((table, "here", "o"), (PAPER, "paper", "x")):
            found = (ratio(source, headline, [name]) for name in problems)
            axes.plot([one.value if one else math.nan for one in found], marker, label=label)
        axes.axhline(1, color="grey", linewidth=0.8)
        axes.set_xticks(range(len(problems)), problems, rotation=90)
        axes.set(title=headline, yscale="log", ylim=(0.05, 100))
        axes.legend()


def _draw_histories(panel: Any, experiment: Experiment, lines: int) -> None:
    panel.suptitle("Distance to x* by minimization, first start: a straight line is a linear rate")
    for index, problem in enumerate(experiment.problems, 1):
        axes = panel.add_subplot(lines, min(len(experiment.problems), 5), index, title=problem)
        for method in experiment.methods:
            axes.semilogy(history(problem, method, experiment), ".-", label=method)
    panel.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
